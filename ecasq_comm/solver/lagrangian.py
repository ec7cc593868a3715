"""The three methods for one multiplier: least error + λ · entropy on a histogram."""

import math
from functools import cached_property
from typing import Literal

import numpy as np

from . import kernels, pricing, refinement
from .evaluation import evaluate, evaluate_surrogate
from .histogram import Histogram, Indices, Solution

Method = Literal["approx", "refined", "optimal"]

# Outweighs any error, and leaves room for sums and for the price of levels.
MAX_LAMBDA = 1e200
# The approximate program caches its intervals up to this many candidates: a table of 8 MiB.
_MAX_CACHED = 1024


class Lagrangian:
    """Solves one histogram for any number of multipliers, which are in the histogram's units."""

    def __init__(self, histogram: Histogram, max_levels: int) -> None:
        self._constant = histogram.first == histogram.last
        if max_levels < 2 and not self._constant:
            raise ValueError("max_levels must be at least 2: one level cannot span the data")
        self.histogram = histogram
        self._max_levels = min(max_levels, len(histogram.points))
        self._price = 0.0  # of a level in the last optimal solve; the next search starts there

    def solve(self, lam: float, method: Method) -> Solution:
        if self._constant:
            return evaluate(self.histogram, np.array([self.histogram.first]))
        if method == "optimal":
            return evaluate(self.histogram, self._optimal(lam))
        levels, price = self._approximate(lam)
        start = evaluate(self.histogram, levels)
        # Without the entropy term the surrogate is the true objective.
        if method == "approx" or lam == 0:
            return start
        return self.refine(lam, start, refinement.QUICK, price)

    def refine(
        self, lam: float, start: Solution, effort: refinement.Effort, price: float = 0.0
    ) -> Solution:
        rounds = refinement.rounds(self.histogram, lam, self._max_levels, start, price, effort)
        return [start, *rounds][-1]

    @cached_property
    def _program(self) -> "kernels.active.Approximate":
        return kernels.active.Approximate(self.histogram, len(self.histogram.points) <= _MAX_CACHED)

    def _approximate(self, lam: float) -> tuple[Indices, float]:
        found = pricing.fit(
            self.histogram,
            lambda price: self._program.cheapest(lam, price),
            lambda levels: evaluate_surrogate(self.histogram, levels).cost(lam),
            self._max_levels,
        )
        if found.proven and found.levels is not None:
            return found.levels, found.price
        return np.array(self._program.capped(lam, self._max_levels)), found.price

    def _optimal(self, lam: float) -> Indices:
        size = len(self.histogram.points)
        found = pricing.fit(
            self.histogram,
            lambda price: kernels.active.optimal_cheapest(
                self.histogram, lam, price, [size - 1] * size
            ),
            lambda levels: evaluate(self.histogram, levels).cost(lam),
            self._max_levels,
            self._price,
        )
        self._price = found.price if lam < MAX_LAMBDA else 0.0
        if found.proven and found.levels is not None:
            return found.levels
        ceiling = math.inf
        if found.levels is not None:  # the optimum costs no more than this, whatever the rounding
            known = evaluate(self.histogram, found.levels).cost(lam)
            known += found.price * (self._max_levels - 2)
            ceiling = known - self.histogram.error + 1e-9 * (known + lam) + 1e-300
        return np.array(
            kernels.active.optimal_capped(
                self.histogram, lam, self._max_levels, found.price, ceiling
            )
        )
