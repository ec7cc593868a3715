"""From values and candidates to a histogram, and from its solutions back to quantizers."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from . import kernels
from .histogram import Floats, Histogram, Solution
from .results import Quantizer
from .values import Values

# Candidates further out than this many times the data would overflow a sum of errors.
_FARTHEST = 2.0**200


@dataclass(frozen=True)
class Problem:
    """`histogram` and `energy` are scaled by a power of two, and `candidates` are not."""

    histogram: Histogram
    candidates: Floats
    energy: float  # the values' mean square

    @staticmethod
    def of(values: Values, candidates: Floats) -> "Problem":
        """Tally weighted or unweighted values on ascending candidates."""
        if candidates[0] > values.low or candidates[-1] < values.high:
            raise ValueError(
                f"candidates from {float(candidates[0])!r} to {float(candidates[-1])!r} do not "
                f"span the data, which runs from {values.low!r} to {values.high!r}"
            )
        candidates, points = _usable(values, candidates)
        first = int(candidates.searchsorted(values.low, side="right")) - 1
        last = int(candidates.searchsorted(values.high))
        up, down = np.zeros(len(points)), np.zeros(len(points))
        total = values.total
        if first == last:
            up[first], error, energy = total, 0.0, total * float(points[first]) ** 2
        else:
            error, energy = kernels.active.tally(
                values.entries, values.counts, values.scale, points, up, down
            )
        histogram = Histogram(points, up / total, down / total, first, last, error / total)
        return Problem(histogram, candidates, energy / total)

    def quantizer(self, solution: Solution) -> Quantizer:
        levels = torch.from_numpy(self.candidates[solution.levels])
        return Quantizer(levels, self.vnmse(solution.error), solution.entropy)

    def vnmse(self, error: float) -> float:
        if self.energy == 0:  # an all-zero vector, which only a level at zero keeps exact
            return math.inf if error > 0 else 0.0
        return error / self.energy


def _usable(values: Values, candidates: Floats) -> tuple[Floats, Floats]:
    """The candidates that stay finite and apart when scaled, and their scaled values."""
    with np.errstate(over="ignore", under="ignore"):
        points = candidates * values.scale
    near = np.abs(points) <= _FARTHEST
    candidates, points = candidates[near], points[near]
    if not len(points) or candidates[0] > values.low or candidates[-1] < values.high:
        raise ValueError(
            f"the candidates that span the data are over {_FARTHEST:.0e} times as large as it is"
        )
    # Only candidates near zero can merge, by underflow. Of those, keep one that spans the data.
    apart = points[1:] > points[:-1]
    kept = np.append(apart, True) if values.high < -values.low else np.append(True, apart)
    return candidates[kept], points[kept]
