"""Large host tensors that are cheap to touch for the first time."""

import ctypes
import mmap
import sys
from collections.abc import Sequence

import torch

# From here on glibc maps fresh memory each time, whose page faults cost as much as decoding.
_FRESH_BYTES = 2**25


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device | str) -> torch.Tensor:
    """`torch.empty`, with a hint to Linux to use huge pages. It is free to ignore that."""
    tensor = torch.empty(shape, dtype=dtype, device=device)
    if sys.platform == "linux" and tensor.is_cpu and tensor.nbytes >= _FRESH_BYTES:
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        start, length = tensor.data_ptr() + skipped, tensor.nbytes - skipped
        advice = getattr(mmap, "MADV_HUGEPAGE", mmap.MADV_NORMAL)
        ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), advice)
    return tensor
