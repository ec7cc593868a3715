"""Meeting the cap on levels by putting a price on each.

Without the cap a program needs one pass, where with it it needs one a level. A quantizer that is
cheapest at some price and has exactly `max_levels` levels is also best among all with no more, and
so is one with fewer at no price. Such a price nearly always exists.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .histogram import Histogram, Indices

# The search is only a shortcut, so it may not cost more than a constant number of passes.
_MAX_PASSES = 24
_MAX_PRICE = 1e250


@dataclass(frozen=True)
class Priced:
    levels: Indices | None  # the largest quantizer found within the cap
    price: float
    proven: bool  # whether it is the best within the cap


def fit(
    histogram: Histogram,
    cheapest: Callable[[float], list[int]],
    cost: Callable[[Indices], float],
    max_levels: int,
    price: float = 0.0,
) -> Priced:
    """Search from `price` on. `cheapest(price)` minimises `cost` plus the price of its levels."""
    over = under = None
    factor = 1 + 6 / max_levels  # about two levels more or fewer; it squares with each step
    costs: dict[int, float] = {}  # by number of levels
    for _ in range(_MAX_PASSES):
        levels = np.array(cheapest(price))
        count = len(levels)
        if count == max_levels or (count < max_levels and price == 0):
            return Priced(levels, price, True)
        if over is not None and under is not None and not len(under) < count < len(over):
            break
        over, under = (levels, under) if count > max_levels else (over, levels)
        if over is not None and under is not None:  # the price at which the two cost the same
            costs.update({len(end): cost(end) for end in (under, over) if len(end) not in costs})
            price = max(0.0, (costs[len(under)] - costs[len(over)]) / (len(over) - len(under)))
        elif price == 0:
            price = _first_price(histogram, max_levels)
        elif over is not None:
            price, factor = min(price * factor, _MAX_PRICE), factor * factor
        else:
            price, factor = price / factor if factor < 3 else 0.0, factor * factor
    return Priced(under, price, False)


def _first_price(histogram: Histogram, max_levels: int) -> float:
    """What the last of `max_levels` levels saves on evenly spread values, and more than on most."""
    width = float(histogram.points[histogram.last] - histogram.points[histogram.first])
    return width * width / (3 * (max_levels - 1) ** 3)
