"""The quantizers that ECASQ is compared with, each from its definition."""

import torch

from . import lattice
from .values import Values


def lattice_vnmse(x: torch.Tensor, bits: float) -> float:
    """Expected vNMSE of unbiased rounding to the multiples of one step, tuned to `bits` of entropy.

    The lattice passes through zero and has as many levels as it needs, free of charge.
    """
    if not bits > 0:
        raise ValueError(f"bits must be positive, not {bits!r}")
    values = Values.of(x)
    entries, counts = values.distinct()
    points, mass = entries * values.scale, counts / values.total
    energy = float(mass @ (points * points))
    return lattice.tuned(points, mass, bits).error / energy if energy else 0.0
