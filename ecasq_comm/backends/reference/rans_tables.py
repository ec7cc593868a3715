"""The rANS table of a class's levels, and its price."""

import math

import torch

from ...format.base import CELLS_PER_STEP
from ...format.rans import CONTEXTS, CORE, PRECISION, TOTAL, Table, level_of, raw_bits, tail_symbol
from ..interface import Policy
from ..margins import CONTEXT_GAIN, CONTEXTS_FROM, UNSEEN_LOSS
from .histograms import ScaleClass, in_order
from .levels import Levels, Price, peak_cells
from .solver import log2


def price(scale_class: ScaleClass, levels: Levels, policy: Policy) -> Price:
    return tabulate(scale_class, levels, policy)[1]


def tabulate(scale_class: ScaleClass, levels: Levels, policy: Policy) -> tuple[Table, Price]:
    """With a row of frequencies for each quarter of the draws, if that pays."""
    symbols, masses = _masses(scale_class, levels)
    unseen = max(scale_class.symbols / scale_class.samples - 1, 0)
    entry = (16 * policy.table_copies + UNSEEN_LOSS * unseen) / scale_class.symbols

    def with_rows(rows: torch.Tensor) -> tuple[Table, Price]:
        frequencies, bits = _apportion(rows * (1 / scale_class.samples), symbols)
        table = Table(levels.step, symbols, frequencies, levels.dither)
        return table, Price(bits, 16 * rows.numel(), bits + entry * rows.numel())

    one = with_rows(masses.cumsum(0)[-1:] / CONTEXTS)
    if levels.step < CONTEXTS_FROM:
        return one
    several = with_rows(masses)
    return several if several[1].total + CONTEXT_GAIN < one[1].total else one


def _masses(scale_class: ScaleClass, levels: Levels) -> tuple[torch.Tensor, torch.Tensor]:
    """The symbols, and [CONTEXTS, symbols]: how many samples would round to each.

    A draw in the j-th quarter takes a value up if that lies beyond the j-th quarter of its gap.
    """
    peak = peak_cells(scale_class, levels.step)
    steps = torch.tensor(max(math.ceil(peak / CELLS_PER_STEP), CORE // CELLS_PER_STEP))
    tail = torch.arange(CORE + 1, int(tail_symbol(steps)) + 1)
    sides, reaches = [], []
    for sign, core in enumerate(levels.sides):
        upper = torch.cat([core[1:], level_of(tail, 0)])
        lower = torch.cat([core[:-1], level_of(tail, 0) - CELLS_PER_STEP])
        quarter = (upper - lower).double() / CONTEXTS
        points = (lower + torch.arange(CONTEXTS + 1)[:, None] * quarter) * levels.cell
        reach = -scale_class.beyond(points)[1][sign].diff(dim=0) * (1 / (quarter * levels.cell))
        sides.append(torch.cat([core[1:], tail]))
        reaches.append(reach.flip(0) if sign else reach)  # below zero, outward is down
    positive, negative = (r - torch.nn.functional.pad(r[:, 1:], (0, 1)) for r in reaches)
    zero = (scale_class.samples - reaches[0][:, :1]) - reaches[1][:, :1]
    symbols = torch.cat([-sides[1].flip(0), torch.zeros(1, dtype=torch.int64), sides[0]])
    return symbols, torch.cat([negative.flip(1), zero, positive], 1).clamp(min=0)


def _apportion(shares: torch.Tensor, symbols: torch.Tensor) -> tuple[torch.Tensor, float]:
    """Every symbol gets one slot. The rest go by running sums, which always add up."""
    claims = ((shares * TOTAL - 1).clamp(min=0) * 256).long().cumsum(1)
    slots = claims * (TOTAL - len(symbols)) // claims[:, -1:]
    frequencies = 1 + slots.diff(prepend=slots.new_zeros(len(slots), 1))
    lengths = (PRECISION + raw_bits(symbols)) - log2(frequencies.float()).double()
    return frequencies, in_order((shares * lengths).flatten()) / len(shares)
