"""All that the solvers need to know of a vector: its mass on the candidates.

Rounding without bias to the candidates and then to a subset of them is the same as rounding to
the subset at once, and the two variances add. So a vector of any length comes down to the mass
that each candidate would receive, and the error that even all of them would leave.

    paper   here          paper     here
    P       points        C[a, b]   an interval's error
    Q       levels        U[a, b]   an interval's up: mass rounded up to b
    s       max_levels    D[a, b]   an interval's down: mass rounded down to a
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

_TINY = np.finfo(np.float64).tiny


def information(mass: Floats) -> Floats:
    """The paper's h: -m log2 m of each mass, and 0 at 0."""
    return -mass * np.log2(np.maximum(mass, _TINY))


def entropy(mass: Floats) -> float:
    return max(0.0, float(information(mass).sum()))


@dataclass(frozen=True)
class Solution:
    """A quantizer as indices into a histogram's points, with its mean squared error and entropy."""

    levels: Indices
    error: float
    entropy: float

    def cost(self, lam: float) -> float:
        return self.error + lam * self.entropy


@dataclass(frozen=True)
class Histogram:
    """Masses are shares of all values, and `error` is a mean.

    A quantizer is an ascending array of indices into `points`. It starts at or below `first`, ends
    at or above `last`, and has its other levels strictly between: any more would get no mass.
    """

    points: Floats
    up: Floats  # mass from (previous point, this point]
    down: Floats  # mass from (this point, next point)
    first: int  # the last point that no value is below
    last: int  # the first point that no value is above
    error: float  # squared error of rounding to all points
