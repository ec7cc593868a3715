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

from .values import Floats, Indices


def information(mass: Floats) -> Floats:
    """The paper's h: -m log2 m of each mass, and 0 at 0."""
    return -mass * np.log2(np.maximum(mass, np.finfo(np.float64).tiny))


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

    def restrict(self, kept: Indices) -> "Histogram":
        """The histogram of the same values on the points `kept`, which must span them."""
        ends = self.points[kept]
        passed = np.arange(kept[0], kept[-1])
        interval = kept.searchsorted(passed, side="right") - 1
        mass = self.up[passed] + self.down[passed]
        mass[kept[:-1] - kept[0]] = 0.0
        points, low, high = self.points[passed], ends[interval], ends[interval + 1]
        above, below, width = points - low, high - points, high - low
        up = self.up[kept] + np.bincount(interval + 1, mass * (above / width), len(kept))
        down = self.down[kept] + np.bincount(interval, mass * (below / width), len(kept))
        first = int(kept.searchsorted(self.first, side="right")) - 1
        last = int(kept.searchsorted(self.last))
        return Histogram(ends, up, down, first, last, self.error + float(mass @ (above * below)))

    def evaluate(self, levels: Indices) -> Solution:
        """The exact error and entropy of a quantizer. Inner levels that get no mass are dropped."""
        rounded = self.restrict(levels)
        mass = rounded.up + rounded.down
        used = mass > 0
        used[0] = used[-1] = True
        return Solution(levels[used], rounded.error, entropy(mass))

    def evaluate_surrogate(self, levels: Indices) -> Solution:
        """The same with the paper's H(I, B), the entropy of interval and rounding direction."""
        rounded = self.restrict(levels)
        up, down = rounded.up, rounded.down
        symbols = np.concatenate([up[:1] + down[:1], up[1:], down[1:]])
        return Solution(levels, rounded.error, entropy(symbols))
