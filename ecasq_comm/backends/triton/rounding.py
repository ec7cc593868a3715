"""Unbiased rounding to a table's levels, as in reference/rounding.py."""

import triton.language as tl

from .arithmetic import cell_size, cells_per_unit, floor, load_blocks, normalize, squared_unit
from .constants import BLOCK, CELLS_PER_STEP, CORE, FIRST_CLASS, SYMBOL_SLOTS
from .geometry import padded, takes_fine
from .launch import inline, kernel
from .noise import uniform
from .symbols import for_coder, raw_bits, symbol_of, tail_symbol
from .workspace import (
    ACTIVE,
    COARSE,
    CODING,
    EXPONENTS,
    FINE,
    STAGE,
    WEIGHT,
    Work,
    class_span,
    problem_of,
)


@kernel(warps=4)
def quantize(
    work: Work,
    x: tl.tensor,
    starts: tl.tensor,
    lengths: tl.tensor,
    key: tl.int32,
    lanes: tl.int32,
    low: tl.int32,
    high: tl.int32,
    flip: tl.int32,
    BLOCKS: tl.constexpr,
) -> None:
    """Round every value, and leave its recipe and its raw bits for the coder."""
    active = tl.load(work.state + ACTIVE)
    if (tl.load(work.state + STAGE) != CODING) | (tl.program_id(0) * BLOCKS >= active):
        return
    positions = tl.program_id(0) * BLOCKS + tl.arange(0, BLOCKS)
    live = positions < active
    blocks = tl.load(work.order + tl.minimum(positions, active - 1))
    index = tl.load(work.codes + blocks) - FIRST_CLASS
    first, members = class_span(work, index)
    fine = takes_fine(index, positions - first, members, tl.load(work.state + WEIGHT), key)
    rung = tl.load(work.state + tl.where(fine, FINE, COARSE) + index)
    exponent = tl.load(work.state + EXPONENTS + index)

    places, length = tl.arange(0, BLOCK)[None, :], tl.load(lengths + blocks)[:, None]
    values = load_blocks(x, tl.load(starts + blocks), places < length)
    cells = normalize(values, exponent[:, None]) * cells_per_unit(rung)[:, None]
    table = problem_of(index, rung)[:, None] * SYMBOL_SLOTS
    entries, raws, variances = _round(work, table, cells, uniform(blocks, low, high, flip))

    recipes, widths = for_coder(entries), raw_bits(symbol_of(entries))
    at = positions[:, None].to(tl.int64) * BLOCK + places
    tl.store(work.recipes + at, tl.where(places < padded(length, lanes), recipes, 0), live[:, None])
    tl.store(work.raws + at, raws & ((1 << widths) - 1), live[:, None] & (widths > 0))

    unit = squared_unit(cell_size(rung), exponent)
    tl.store(work.moments + 2 * positions, unit * tl.sum(variances, 1).to(tl.float64), live)
    tl.store(work.moments + 2 * positions + 1, unit * tl.sum(cells * cells, 1).to(tl.float64), live)


@inline
def _round(
    work: Work, table: tl.tensor, cells: tl.tensor, draws: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Round up where u · gap < the distance from the level below, whatever the sign."""
    u = draws.to(tl.float32) * 2.0**-24
    cell = floor(cells)
    far = tl.abs(cells) > CORE

    # Beyond CORE every step is a level, so the symbol follows from the rounding.
    far_distances = cells - (cell & -CELLS_PER_STEP).to(tl.float32)
    steps = tl.abs((cell >> 2) + (u * CELLS_PER_STEP < far_distances).to(tl.int32))
    symbols = tl.where(far, tl.where(cell < 0, -1, 1) * tail_symbol(steps), cell)

    found = tl.load(work.finders + table + (symbols + SYMBOL_SLOTS // 2)).to(tl.int32)
    below, above = tl.load(work.tables + table + found), tl.load(work.tables + table + found + 1)
    lower = symbol_of(below)
    gaps = tl.where(far, CELLS_PER_STEP, symbol_of(above) - lower).to(tl.float32)
    distances = tl.where(far, far_distances, cells - lower.to(tl.float32))
    entries = tl.where(~far & (u * gaps < distances), above, below)
    return entries, steps - 1, distances * (gaps - distances)
