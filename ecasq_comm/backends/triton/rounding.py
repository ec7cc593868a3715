"""Stage 3: unbiased rounding, as in reference/rounding.py, and the lists of levels that it takes.

Symbols count a side's levels from zero. After the listed ones, levels go on in whole steps.
"""

from typing import NamedTuple

import triton.language as tl

from .arithmetic import clip, count_up_to, take
from .constants import CELLS_PER_STEP, CORE
from .histograms import signs
from .launch import inline
from .tiles import tiled
from .workspace import FINDER_CELLS


class Problem(NamedTuple):
    """Classes at a step each. All but the histogram are [problems, 1, 1]."""

    histogram: tl.tensor
    step: tl.tensor
    cell: tl.tensor  # in units of the scale
    peak: tl.tensor  # in cells
    samples: tl.tensor
    symbols: tl.tensor
    copies: tl.tensor  # of a table that are sent, for each time that the sampled values are
    table: tl.tensor  # where it is kept


@inline
def count_of(levels: tl.tensor) -> tl.tensor:
    """`levels` is [problems, 2, CORE]: each side's cells above zero, filled up with larger ones."""
    return tl.sum((levels <= CORE).to(tl.int32), 2, keep_dims=True)


@inline
def magnitudes(levels: tl.tensor, symbols: tl.tensor) -> tl.tensor:
    count = count_of(levels)
    listed = take(levels, clip(symbols, 1, count) - 1)
    return tl.where(symbols > 0, listed + CELLS_PER_STEP * tl.maximum(symbols - count, 0), 0)


@inline
def store_finders(problem: Problem, levels: tl.tensor, wanted: tl.tensor) -> None:
    """For each cell: the symbol at or below it, the cells from there, and that gap less one."""
    count = count_of(levels)
    cells = tl.arange(0, FINDER_CELLS)[None, None, :] + 0 * count
    past = cells - magnitudes(levels, count)
    below = tl.where(past >= 0, count + (past >> 2), count_up_to(levels, cells))
    lower, upper = magnitudes(levels, below), magnitudes(levels, below + 1)
    finders = below | ((cells - lower) << 7) | ((upper - lower - 1) << 11)
    tl.store(problem.table + signs() * FINDER_CELLS + cells, finders, wanted)


@inline
def to_listed(
    cells: tl.tensor, draws: tl.tensor, table: tl.tensor, wanted: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The magnitudes of the symbol and of the level. A small draw rounds up, whatever the sign."""
    negative, distance = cells < 0, tl.abs(cells)
    cell = distance.to(tl.int32)
    near = tl.minimum(cell, (cell & 3) + (FINDER_CELLS - CELLS_PER_STEP))
    finder = tl.load(tiled(table + tl.where(negative, FINDER_CELLS, 0) + near), wanted, 0).to(
        tl.int32
    )
    lower, gap = cell - ((finder >> 7) & 15), (finder >> 11) + 1
    u = ((tl.where(negative, -draws, draws) >> 8) + (1 << 23)).to(tl.float32) * 2.0**-24
    outward = (u * gap.to(tl.float32) < distance - lower.to(tl.float32)).to(tl.int32)
    return (finder & 127) + ((cell - near) >> 2) + outward, lower + gap * outward


@inline
def nearest(x: tl.tensor) -> tl.tensor:
    """The nearest integer, for magnitudes below 2^22: the sum leaves it in the low bits."""
    return (x + 1.5 * 2.0**23).to(tl.int32, bitcast=True) - 0x4B400000


@inline
def to_even(steps: tl.tensor, draws: tl.tensor) -> tl.tensor:
    return nearest(steps - draws.to(tl.float32) * 2.0**-32)
