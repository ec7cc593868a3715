"""What rounding to some of a histogram's points gives."""

import numpy as np

from . import kernels
from .histogram import Histogram, Indices, Solution, entropy


def restrict(histogram: Histogram, kept: Indices) -> Histogram:
    """The histogram of the same values on the points `kept`, which must span them."""
    up, down = np.empty(len(kept)), np.empty(len(kept))
    error = histogram.error + kernels.active.round_to(histogram, kept.tolist(), up, down)
    first = int(kept.searchsorted(histogram.first, side="right")) - 1
    last = int(kept.searchsorted(histogram.last))
    return Histogram(histogram.points[kept], up, down, first, last, error)


def evaluate(histogram: Histogram, levels: Indices) -> Solution:
    """The exact error and entropy of a quantizer. Inner levels that get no mass are dropped."""
    if histogram.first == histogram.last:  # a constant that is a candidate
        return Solution(np.array([histogram.first]), 0.0, 0.0)
    rounded = restrict(histogram, levels)
    mass = rounded.up + rounded.down
    used = mass > 0
    used[0] = used[-1] = True
    return Solution(levels[used], rounded.error, entropy(mass))


def evaluate_surrogate(histogram: Histogram, levels: Indices) -> Solution:
    """The same with the paper's H(I, B), the entropy of interval and rounding direction."""
    rounded = restrict(histogram, levels)
    up, down = rounded.up, rounded.down
    symbols = np.concatenate([up[:1] + down[:1], up[1:], down[1:]])
    return Solution(levels, rounded.error, entropy(symbols))
