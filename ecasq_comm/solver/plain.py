"""The solver's kernels in plain numpy: the specification of the native ones, and their fallback.

The recurrences are written as the paper states them, with no SMAWK and no Hirschberg. So here the
optimal program takes O(p³ s) time and O(p² s) space.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from .histogram import Floats, Histogram, Indices, information


def count_patterns(patterns: NDArray[np.uint16], counts: Indices) -> None:
    """Add to `counts` how often each 16-bit pattern occurs."""
    np.add.at(counts, patterns, 1)


def tally(
    values: NDArray[np.float32] | Floats,
    counts: Floats | None,
    scale: float,
    points: Floats,
    up: Floats,
    down: Floats,
) -> tuple[float, float]:
    """Round `values * scale` to `points`: fill `up` and `down`, return summed error and energy."""
    scaled = values.astype(np.float64) * scale
    weight = np.ones(len(scaled)) if counts is None else counts
    cell = np.maximum(points.searchsorted(scaled) - 1, 0)
    above, below = scaled - points[cell], points[cell + 1] - scaled
    width = points[cell + 1] - points[cell]
    up[:] = np.bincount(cell + 1, weight * above / width, len(points))
    down[:] = np.bincount(cell, weight * below / width, len(points))
    return float(weight @ (above * below)), float(weight @ (scaled * scaled))


def _intervals(h: Histogram, anchor: int, limit: int) -> tuple[Floats, Floats, Floats]:
    """For the intervals between `anchor` and each further point up to `limit`, in ascending order
    of that point: their error, the mass rounded to the anchor, and that rounded to the other end.
    """
    step = 1 if limit > anchor else -1
    own, arriving = (h.down, h.up) if step > 0 else (h.up, h.down)
    others = np.arange(anchor + step, limit + step, step)
    gap = np.abs(h.points[others] - h.points[others - step])
    width = np.abs(h.points[others] - h.points[anchor])
    mass = h.up[others] + h.down[others]
    inside = np.concatenate([[0.0], np.cumsum(mass[:-1])])
    moment = np.concatenate([[0.0], np.cumsum((mass * width)[:-1])])
    near = own[anchor] + np.cumsum(inside * gap) / width
    far = arriving[others] + moment / width
    return np.cumsum(moment * gap)[::step], near[::step], far[::step]


def round_to(histogram: Histogram, kept: list[int], up: Floats, down: Floats) -> float:
    """Round on to the points `kept`: fill their `up` and `down`, return the error this adds."""
    h, error = histogram, 0.0
    up[0], down[-1] = h.up[kept[0]], h.down[kept[-1]]
    for i, (a, b) in enumerate(pairwise(kept)):
        added, down[i], up[i + 1] = (sums[-1] for sums in _intervals(h, a, b))
        error += float(added)
    return error


class Approximate:
    """Shortest paths under error + λ · surrogate entropy."""

    def __init__(self, histogram: Histogram, cached: bool) -> None:
        self._h = histogram
        self._table = [self._terms(b) for b in range(1, len(histogram.points))] if cached else None

    def cheapest(self, lam: float, price: float) -> list[int]:
        """The best quantizer of any size when each level costs `price`."""
        h = self._h
        cost, previous = np.zeros(len(h.points)), np.zeros(len(h.points), dtype=np.int64)
        for b in range(h.first + 1, len(h.points)):
            total = cost[: min(b, h.last)] + self._into(b, lam)
            cost[b], previous[b] = total.min() + price, total.argmin()
        levels = [h.last + int(cost[h.last :].argmin())]
        while levels[-1] > h.first:
            levels.append(int(previous[levels[-1]]))
        return levels[::-1]

    def capped(self, lam: float, max_levels: int) -> list[int]:
        """The best quantizer of at most `max_levels` levels."""
        h = self._h
        # cost[i, b]: the least for reaching b in at most i intervals.
        cost = np.full((min(max_levels, len(h.points)), len(h.points)), np.inf)
        cost[:, : h.first + 1] = 0.0
        previous = np.zeros(cost.shape, dtype=np.int64)
        for b in range(h.first + 1, len(h.points)):
            total = cost[:-1, : min(b, h.last)] + self._into(b, lam)
            cost[1:, b], previous[1:, b] = total.min(axis=1), total.argmin(axis=1)
        levels = [h.last + int(cost[-1, h.last :].argmin())]
        while levels[-1] > h.first:
            levels.append(int(previous[-len(levels), levels[-1]]))
        return levels[::-1]

    def _terms(self, b: int) -> tuple[Floats, Floats]:
        """Error and surrogate entropy of the intervals (a, b), for all a < b."""
        error, up, down = _intervals(self._h, b, 0)
        down[: self._h.first + 1] += self._h.up[: min(b, self._h.first + 1)]
        return error, information(up) + information(down)

    def _into(self, b: int, lam: float) -> Floats:
        error, bits = self._terms(b) if self._table is None else self._table[b - 1]
        return (error + lam * bits)[: self._h.last]


def _optimal(
    h: Histogram, lam: float, price: float, reach: list[int], max_levels: int | None
) -> list[int]:
    """cost[i, l, j] is the least for a path that ends with the interval (l, j), less j's entropy.

    With `max_levels` the path has at most i + 1 intervals. Without, there is one layer for all.
    """
    size = len(h.points)
    layers, shift = (1, 0) if max_levels is None else (min(max_levels, size) - 1, 1)
    cost = np.full((layers, size, size), np.inf)
    previous = np.zeros(cost.shape, dtype=np.int64)
    up = np.zeros((size, size))
    for level in range(h.last):
        rights = slice(level + 1, reach[level] + 1)
        error, down, up[level, rights] = _intervals(h, level, reach[level])
        if level <= h.first:
            cost[:, level, rights] = error + lam * information(h.up[level] + down)
            cost[:, level, : h.first + 1] = np.inf
            continue
        nearest = int(np.searchsorted(reach, level))
        lefts = slice(nearest, level)
        entropy = lam * information(up[lefts, level, None] + down)
        for layer in range(shift, layers):
            total = cost[layer - shift, lefts, level, None] + entropy
            cost[layer, level, rights] = total.min(axis=0) + error + price
            previous[layer, level, rights] = nearest + total.argmin(axis=0)
    endings = cost[-1, :, h.last :] + lam * information(up[:, h.last :])
    left, right = np.unravel_index(endings.argmin(), endings.shape)
    levels, layer = [h.last + int(right), int(left)], layers - 1
    while levels[-1] > h.first:
        levels.append(int(previous[layer, levels[-1], levels[-2]]))
        layer -= shift
    return levels[::-1]


def optimal_cheapest(histogram: Histogram, lam: float, price: float, reach: list[int]) -> list[int]:
    """The least error + λ · entropy + price · levels; after a comes no level beyond reach[a]."""
    return _optimal(histogram, lam, price, reach, None)


def optimal_capped(
    histogram: Histogram, lam: float, max_levels: int, price: float, ceiling: float
) -> list[int]:
    """The least error + λ · entropy with at most `max_levels` levels.

    That cost, less the histogram's error and plus `price` for each inner level, must be at most
    `ceiling`. The native kernel prunes by this; the result does not depend on it.
    """
    size = len(histogram.points)
    return _optimal(histogram, lam, 0.0, [size - 1] * size, max_levels)


def move_levels(histogram: Histogram, lam: float, levels: list[int]) -> list[int]:
    """One three-colour round: each level goes to its best place between its neighbours.

    A move changes the mass of three levels, so moves three apart are independent.
    """
    h, levels, top = histogram, list(levels), len(levels) - 1
    for i in (i for colour in range(3) for i in range(colour, top + 1, 3)):
        if i == 0:
            places = np.arange(h.first + 1)
        elif i == top:
            places = np.arange(h.last, len(h.points))
        else:
            places = np.arange(max(levels[i - 1], h.first) + 1, min(levels[i + 1], h.last))
        left_cost, left_mass = _side(h, lam, levels[:i][::-1], places, h.up)
        right_cost, right_mass = _side(h, lam, levels[i + 1 :], places, h.down)
        cost = left_cost + right_cost + lam * information(left_mass + right_mass)
        if cost.min() < cost[levels[i] - places[0]]:
            levels[i] = int(places[cost.argmin()])
    return levels


def _side(
    h: Histogram, lam: float, outward: list[int], places: Indices, owned: Floats
) -> tuple[Floats, Floats]:
    """For a level at each of `places`, with the levels `outward` on one side: the interval's error
    plus the neighbour's entropy, and the mass that the level gets from that side.
    """
    if not outward:
        return np.zeros(len(places)), owned[places]
    neighbour = outward[0]
    limit, wanted, outermost = (
        (places[-1], slice(-len(places), None), 0)
        if neighbour < places[0]
        else (places[0], slice(len(places)), -1)
    )
    beyond = _intervals(h, neighbour, outward[1])[1][outermost] if outward[1:] else owned[neighbour]
    error, near, far = _intervals(h, neighbour, int(limit))
    return (error + lam * information(beyond + near))[wanted], far[wanted]
