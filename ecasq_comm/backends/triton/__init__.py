"""The back end for CUDA and ROCm: every stage is a Triton kernel (see docs/gpu.md).

Two rules keep a GPU's behaviour that of the interpreter, which runs one program at a time. No
program reads what another program of the same launch writes. Within a program, a barrier stands
between a load and a store of one address, as its warps do not run in step.
"""

from .backend import TritonBackend

__all__ = ["TritonBackend"]
