"""The back end for CUDA and ROCm: every stage is a Triton kernel (see docs/gpu.md).

histograms.py -> levels.py (with solver.py and rate.py) -> rice/ or rans/, as encoding.py launches
them. decoding.py launches summation.py, which has the readers of rice/, rans/ and packed.py in it.

Three rules keep a GPU's behaviour that of the interpreter, which runs one program at a time. No
program reads what another program of the same launch writes. Within a program, a barrier stands
between a load and a store of one address, as its warps do not run in step. And a sum that two
kernels must agree on is of integers, as each kernel adds in an order of its own.
"""

from .backend import TritonBackend

__all__ = ["TritonBackend"]
