"""The permitted levels: the paper's P."""

from typing import Literal

import numpy as np
import torch

from .checks import check_grid_size
from .histogram import Floats
from .values import Values

Candidates = int | Literal["distinct"] | torch.Tensor


def resolve(candidates: Candidates, values: Values) -> Floats:
    """The permitted values in ascending order, without repeats."""
    if isinstance(candidates, str):
        if candidates != "distinct":
            raise ValueError(
                f"candidates must be a count, a tensor or 'distinct', not {candidates!r}"
            )
        return values.distinct()[0]
    if isinstance(candidates, int | float | np.number):
        return uniform_grid(values, check_grid_size(candidates, "candidates"))
    return Values.of(candidates, "candidates").distinct()[0]


def uniform_grid(values: Values, count: int) -> Floats:
    """`count` points from the least value to the greatest; fewer if float64 cannot part them."""
    scale = values.scale  # the range itself may overflow
    grid = np.linspace(values.low * scale, values.high * scale, count)[:-1] / scale
    grid[:1] = values.low
    return np.unique(np.append(grid.clip(values.low, values.high), values.high))


def quantiles(x: torch.Tensor, count: int = 256) -> torch.Tensor:
    """Candidates at `count` evenly spaced ranks of `x`, extremes included and repeats removed."""
    count = check_grid_size(count, "count", least=2)
    entries, counts = Values.of(x).distinct()
    ranks = np.cumsum(counts)
    chosen = ranks.searchsorted(np.linspace(1, ranks[-1], count).round())
    return torch.from_numpy(entries[np.unique(chosen)])
