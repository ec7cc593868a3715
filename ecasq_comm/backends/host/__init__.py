"""The back end on the host: rate control, and the choice of coder, over `HostKernels`."""

from .backend import HostBackend

__all__ = ["HostBackend"]
