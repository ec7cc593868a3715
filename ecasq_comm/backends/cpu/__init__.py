"""The native kernels: the codec's in `_codec`, the paper's solvers in `_solver`."""
