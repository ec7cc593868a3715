"""Convergence experiments: train one task with several gradient compressors, and compare."""
