"""Unbiased rounding to the multiples of a step, and the search for the step that meets a budget."""

import math
from dataclasses import dataclass

import numpy as np

from .histogram import Floats, entropy

# Steps are sought as powers of two within these, for magnitudes near 1. The finest keeps every
# quotient and squared step finite; the coarsest leaves no measurable entropy.
_FINEST, _COARSEST = -400.0, 60.0
_TOLERANCE = 1e-6  # bits, and octaves of the step
_SKETCH = 1 << 15
_PIECE = 1 << 16  # keeps the temporaries of a pass in cache


@dataclass(frozen=True)
class Lattice:
    """The outcome of rounding to multiples of one step. Only multiples with mass are listed."""

    multiples: Floats
    mass: Floats
    error: float

    @staticmethod
    def of(points: Floats, mass: Floats, step: float) -> "Lattice":
        """Round ascending `points`, whose masses sum to 1."""
        multiples, shares, error = [], [], 0.0
        for start in range(0, len(points), _PIECE):
            position, weight = points[start : start + _PIECE] / step, mass[start : start + _PIECE]
            cell = np.floor(position)
            up, down = weight * (position - cell), cell + 1 - position
            runs = np.flatnonzero(np.concatenate([[True], cell[1:] != cell[:-1]]))
            multiples += [cell[runs], cell[runs] + 1]
            shares += [np.add.reduceat(weight * down, runs), np.add.reduceat(up, runs)]
            error += float(up @ down)
        distinct, slots = np.unique(np.concatenate(multiples), return_inverse=True)
        total = np.bincount(slots, np.concatenate(shares)).astype(np.float64)
        return Lattice(distinct[total > 0], total[total > 0], error * step * step)

    @property
    def entropy(self) -> float:
        return entropy(self.mass)


def tuned(points: Floats, mass: Floats, bits: float) -> Lattice:
    """The lattice whose entropy is `bits`, or the finest one if even that takes fewer."""
    if len(points) <= _SKETCH:
        return _search(points, mass, bits, octave=0.0, stride=1.0)[1]
    # Evenly spaced quantiles have nearly the entropy of the whole, which saves most full passes.
    ranks = np.cumsum(mass).searchsorted((np.arange(_SKETCH) + 0.5) / _SKETCH)
    octave, _ = _search(points[ranks], np.full(_SKETCH, 1 / _SKETCH), bits, octave=0.0, stride=1.0)
    return _search(points, mass, bits, octave, stride=0.01)[1]


def _search(
    points: Floats, mass: Floats, bits: float, octave: float, stride: float
) -> tuple[float, Lattice]:
    """Stride from the step 2 ** `octave` until `bits` is bracketed; then regula falsi."""
    bracket: dict[bool, tuple[float, float]] = {}  # too fine? -> octave, excess bits
    was_fine = None
    while True:
        lattice = Lattice.of(points, mass, 2.0**octave)
        excess = lattice.entropy - bits
        too_fine = excess > 0
        if abs(excess) <= _TOLERANCE or octave == (_COARSEST if too_fine else _FINEST):
            return octave, lattice
        bracket[too_fine] = octave, excess
        if len(bracket) == 1:
            octave = min(max(octave + math.copysign(stride, excess), _FINEST), _COARSEST)
            stride *= 2
        else:
            other, other_excess = bracket[not too_fine]
            if abs(other - octave) <= _TOLERANCE and not too_fine:
                return octave, lattice
            if was_fine == too_fine:  # the Illinois rule: an end that stays put counts for less
                other_excess /= 2
                bracket[not too_fine] = other, other_excess
            octave += (other - octave) * excess / (excess - other_excess)
        was_fine = too_fine
