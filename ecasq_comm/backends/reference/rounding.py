"""Stage 3: unbiased rounding.

A value goes up where u · gap < its distance from the level below, whatever its sign. Ranks that
pair u with 1 - u rely on "up" meaning the same for both. `draws` are `centred` ones.
"""

import torch

from ...format.base import CELLS_PER_STEP
from ...format.draws import top_bits
from ...format.rans import CORE


def to_even(steps: torch.Tensor, draws: torch.Tensor) -> torch.Tensor:
    """By arithmetic: the whole number nearest to steps - (u - ½)."""
    return (steps - draws.float() * 2.0**-32).round().long()


def to_listed(cells: torch.Tensor, draws: torch.Tensor, listed: torch.Tensor) -> torch.Tensor:
    """To the ascending `listed` levels, or beyond CORE to whole steps. In cells."""
    far = cells.abs() > CORE
    below = (torch.searchsorted(listed.float(), cells, right=True) - 1).clamp(min=0)
    gaps = listed.diff(append=listed[-1:] + 1)[below].masked_fill(far, CELLS_PER_STEP)
    lower = torch.where(
        far, (cells / CELLS_PER_STEP).floor().long() * CELLS_PER_STEP, listed[below]
    )
    return lower + gaps * goes_up(cells - lower.float(), gaps, draws)


def goes_up(distances: torch.Tensor, gaps: torch.Tensor, draws: torch.Tensor) -> torch.Tensor:
    return top_bits(draws, 24).float() * 2.0**-24 * gaps.float() < distances
