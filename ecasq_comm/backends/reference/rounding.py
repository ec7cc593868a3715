"""Unbiased rounding to a table's levels."""

from dataclasses import dataclass

import torch

from ..wire import CELLS_PER_STEP, CORE
from .tables import Table, raw_bits, tail_symbol


@dataclass(frozen=True)
class Rounded:
    entries: torch.Tensor  # indices into the table
    raws: torch.Tensor
    variances: torch.Tensor  # in cells²


def round_to(table: Table, cells: torch.Tensor, draws: torch.Tensor) -> Rounded:
    """Round up where u · gap < the distance from the level below, whatever the sign.

    Ranks that pair u with 1 - u rely on "up" meaning the same for both.
    """
    far = cells.abs() > CORE
    core = table.symbols[table.symbols.abs() <= CORE]
    below = (torch.searchsorted(core.float(), cells, right=True) - 1).clamp(min=0)
    gaps = core.diff(append=core[-1:] + 1)[below].masked_fill(far, CELLS_PER_STEP)
    lower = torch.where(far, (cells / CELLS_PER_STEP).floor().long() * CELLS_PER_STEP, core[below])
    distances = cells - lower.float()
    levels = lower + gaps * (draws.float() * 2.0**-24 * gaps.float() < distances)

    steps = levels.abs() // CELLS_PER_STEP
    symbols = torch.where(far, levels.sign() * tail_symbol(steps), levels)
    raws = (steps - 1) & ((1 << raw_bits(symbols)) - 1)
    entries = torch.searchsorted(table.symbols, symbols)
    return Rounded(entries, raws, distances * (gaps - distances))
