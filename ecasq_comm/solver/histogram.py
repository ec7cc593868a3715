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

    @property
    def entropy(self) -> float:
        """Bits a value when every point is a level: the entropy of the output."""
        return max(0.0, float(information(self.up + self.down).sum()))

    @property
    def surrogate(self) -> float:
        """Bits for the interval and the direction of rounding: the paper's H(I, B)."""
        symbols = np.concatenate([self.up[:1] + self.down[:1], self.up[1:], self.down[1:]])
        return max(0.0, float(information(symbols).sum()))
