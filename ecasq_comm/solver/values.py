"""The caller's tensor as checked, weighted values."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from . import kernels
from .histogram import Floats

_PATTERNS = 1 << 16
# 2 ** 1000 is finite, and lifts the smallest subnormal far enough to be squared.
_MAX_EXPONENT = 1000


@dataclass(frozen=True)
class Values:
    """Finite numbers, unordered; `entries[i]` occurs `counts[i]` times, or once without counts."""

    entries: NDArray[np.float32] | Floats
    counts: Floats | None
    low: float
    high: float

    @staticmethod
    def of(x: torch.Tensor, name: str = "x") -> "Values":
        """Read a real tensor of any dtype, shape and device. Errors call it `name`."""
        flat = _flatten(x, name)
        entries, counts = (
            _count_patterns(flat) if flat.element_size() == 2 else (flat.numpy(), None)
        )
        low, high = float(entries.min()), float(entries.max())
        if not (math.isfinite(low) and math.isfinite(high)):
            raise ValueError(f"{name} must be finite, but holds NaN or inf")
        return Values(entries, counts, low, high)

    @property
    def total(self) -> float:
        return float(len(self.entries) if self.counts is None else self.counts.sum())

    @property
    def scale(self) -> float:
        """A power of two that brings the largest magnitude near 1, where squares are safe."""
        exponent = math.frexp(max(-self.low, self.high))[1]
        return math.ldexp(1.0, -min(max(exponent, -_MAX_EXPONENT), _MAX_EXPONENT))

    def distinct(self) -> tuple[Floats, Floats]:
        """The distinct values in ascending order, and how often each occurs."""
        if self.counts is None:
            entries, counts = np.unique(self.entries, return_counts=True)
            return entries.astype(np.float64), counts.astype(np.float64)
        entries, slots = np.unique(self.entries, return_inverse=True)
        return entries.astype(np.float64), np.bincount(slots, self.counts).astype(np.float64)


def _flatten(x: torch.Tensor, name: str) -> torch.Tensor:
    """A contiguous CPU vector of 16, 32 or 64-bit floats."""
    if not isinstance(x, torch.Tensor):
        try:
            x = torch.from_numpy(np.array(x))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a tensor of numbers: {error}") from None
    if x.is_complex():
        raise ValueError(f"{name} must be real, not {x.dtype}")
    if x.numel() == 0:
        raise ValueError(f"{name} is empty: it has no values")
    flat = x.detach().cpu().to_dense().resolve_neg().reshape(-1).contiguous()
    if not flat.is_floating_point():
        return flat.double()
    return flat.bfloat16() if flat.element_size() == 1 else flat


def _count_patterns(flat: torch.Tensor) -> tuple[NDArray[np.float32], Floats]:
    """The values of a 16-bit vector with their counts, in one pass and without sorting."""
    patterns = flat.view(torch.int16).numpy().view(np.uint16)
    counts = np.zeros(_PATTERNS, dtype=np.int64)
    kernels.active.count_patterns(patterns, counts)
    seen = np.flatnonzero(counts > 0)
    entries = torch.from_numpy(seen.astype(np.int16)).view(flat.dtype).float().numpy()
    return entries, counts[seen].astype(np.float64)
