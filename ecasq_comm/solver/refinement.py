"""Local search on the true objective, from any quantizer.

The paper's three-colour step moves each level between its neighbours. It cannot change how many
there are, nor shift a run of them together. So each round goes on to reselect: from a shortlist of
the levels and a few points in each gap, it takes the best quantizer that never skips more than a
few of the present levels. That adds, drops and shifts levels in one step, in O(p + s) time.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from . import kernels, pricing
from .evaluation import evaluate, restrict
from .histogram import Histogram, Indices, Solution

_MAX_ROUNDS = 10
_MIN_PARTS = 4
_MAX_SKIPPED = 2


@dataclass(frozen=True)
class Effort:
    shortlist: int  # each gap is cut into equal parts, enough to list about so many points
    settled: float  # a round that saves less than this share of the cost is the last


QUICK = Effort(shortlist=96, settled=1e-3)
THOROUGH = Effort(shortlist=512, settled=1e-5)


def rounds(
    histogram: Histogram,
    lam: float,
    max_levels: int,
    best: Solution,
    price: float = 0.0,
    effort: Effort = QUICK,
) -> Iterator[Solution]:
    """Yield the solution after each round, as long as it costs less than the one before.

    `price` is a guess at what a level is worth where `max_levels` binds; it only saves time.
    """
    for _ in range(_MAX_ROUNDS):
        found = move(histogram, lam, best)
        shortlist = _shortlist(found.levels, len(histogram.points), effort.shortlist)
        reselected = _reselect(histogram, lam, max_levels, found.levels, shortlist, price)
        if reselected.levels is not None:
            found = min(found, evaluate(histogram, reselected.levels), key=lambda s: s.cost(lam))
        if not found.cost(lam) < best.cost(lam):
            return
        yield found
        if found.cost(lam) > best.cost(lam) * (1 - effort.settled):
            return
        best, price = found, reselected.price


def move(histogram: Histogram, lam: float, solution: Solution) -> Solution:
    """One round of the paper's refinement."""
    moved = kernels.active.move_levels(histogram, lam, solution.levels.tolist())
    return evaluate(histogram, np.array(moved))


def _reselect(
    histogram: Histogram,
    lam: float,
    max_levels: int,
    levels: Indices,
    shortlist: Indices,
    price: float,
) -> pricing.Priced:
    coarse = restrict(histogram, shortlist)
    # The level after a point may be as far as the first present level that it may not skip.
    places = shortlist.searchsorted(levels)
    blocker = levels.searchsorted(shortlist, side="right") + _MAX_SKIPPED
    reach = np.append(places[:-1], len(shortlist) - 1).take(blocker, mode="clip").tolist()
    found = pricing.fit(
        coarse,
        lambda price: kernels.active.optimal_cheapest(coarse, lam, price, reach),
        lambda chosen: evaluate(coarse, chosen).cost(lam),
        max_levels,
        price,
    )
    chosen = None if found.levels is None else shortlist[found.levels]
    return pricing.Priced(chosen, found.price, False)


def _shortlist(levels: Indices, size: int, wanted: int) -> Indices:
    fences = np.concatenate([[0], levels, [size - 1]])
    parts = max(wanted // max(len(levels), 4), _MIN_PARTS)
    cuts = fences[:-1, None] + (np.diff(fences)[:, None] * np.arange(parts) + parts // 2) // parts
    listed = np.zeros(size, dtype=bool)
    listed[cuts] = listed[-1] = True
    return np.flatnonzero(listed)
