"""The rANS table of a class's levels, and its price, as in reference/rans_tables.py.

Along a side, place p has the p-th symbol from zero. Zero itself counts on the positive side.
"""

from typing import NamedTuple

import triton.language as tl

from ..arithmetic import ceil, log2
from ..constants import (
    CELLS_PER_STEP,
    CONTEXT_GAIN,
    CONTEXTS,
    CONTEXTS_FROM,
    CORE,
    PRECISION,
    SYMBOL_SLOTS,
    TOTAL,
    UNSEEN_LOSS,
)
from ..histograms import reach_of, signs
from ..launch import constant, inline
from ..rounding import Problem, count_of, magnitudes
from ..workspace import CODER_TABLE
from .symbols import level_of, raw_bits, tail_symbol

# A row has the slot at which each entry starts, and then a zero. In the first row, the gap from the
# symbol before stands above that, as in a frame. These four facts end the first row.
LENGTH = constant(int(CODER_TABLE) + int(CONTEXTS) * int(SYMBOL_SLOTS))
LOWEST, ENTRIES, ZERO_ENTRY, ROWS = (
    constant(int(CODER_TABLE) + int(SYMBOL_SLOTS) - back) for back in range(1, 5)
)
_SIDE = constant(int(SYMBOL_SLOTS) // 2)


class _Symbols(NamedTuple):
    listed: tl.tensor
    magnitudes: tl.tensor
    lower: tl.tensor  # the gap below the symbol, in cells
    upper: tl.tensor
    entries: tl.tensor
    count: tl.tensor  # of both sides


@inline
def _both(tile: tl.tensor) -> tl.tensor:
    return tl.sum(tl.sum(tile, 2, keep_dims=True), 1, keep_dims=True)


@inline
def _places(levels: tl.tensor) -> tl.tensor:
    return tl.broadcast_to(tl.arange(0, _SIDE)[None, None, :], (levels.shape[0], 2, _SIDE))


@inline
def _symbol_at(levels: tl.tensor, places: tl.tensor) -> tl.tensor:
    count = count_of(levels)
    return tl.where(places > count, places - count + CORE, magnitudes(levels, places))


@inline
def tabulate(
    problem: Problem, levels: tl.tensor, keep: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The bits of a symbol and of the table, and those of a symbol with its share of all tables."""
    steps = tl.maximum(ceil(problem.peak * (1 / CELLS_PER_STEP)), CORE // CELLS_PER_STEP)
    places, last = _places(levels), count_of(levels) + (tail_symbol(steps) - CORE)
    zero, count = _both(last * signs()), _both(last) + 1
    found, inner = _symbol_at(levels, tl.minimum(places, last)), _symbol_at(levels, places - 1)
    upper = level_of(found, 0)
    lower = tl.where((found > CORE) | (places > last), upper - 1, inner)
    lower = tl.where(found > CORE, upper - CELLS_PER_STEP, lower)
    entries = zero + tl.where(signs() == 1, -places, places)
    symbols = _Symbols((places >= signs()) & (places <= last), found, lower, upper, entries, count)
    # The first entry has no symbol before it.
    gaps = tl.where(signs() == 1, _symbol_at(levels, places + 1) - found, found - inner)
    gaps = tl.where(places == 0, _both(tl.where(places == 1, found * signs(), 0)), gaps)
    gaps = tl.where(entries == 0, 0, gaps - 1) << PRECISION

    unseen = tl.maximum(problem.symbols / problem.samples - 1, 0.0)
    cost = count * (16 * problem.copies + UNSEEN_LOSS * unseen) / problem.symbols
    bits, rows = tl.zeros_like(cost), tl.zeros_like(count) + CONTEXTS
    for turn in range(CONTEXTS + 1):  # a row for each quarter of the draws, and then one for all
        starts, length = _row(problem, symbols, turn)
        wanted = keep
        if turn == CONTEXTS:
            several = bits + CONTEXTS * cost + CONTEXT_GAIN < length + cost
            several &= problem.step >= CONTEXTS_FROM
            bits, rows = tl.where(several, bits, length), tl.where(several, rows, 1)
            wanted = keep & ~several
            tl.debug_barrier()
        else:
            bits += length * (1 / CONTEXTS)
        row = problem.table + CODER_TABLE + turn % CONTEXTS * SYMBOL_SLOTS
        starts |= tl.where(turn % CONTEXTS == 0, gaps, 0)
        tl.store(row + entries, starts, wanted & symbols.listed)
        tl.store(row + count, 0, wanted)

    tl.store(problem.table + LOWEST, -_both(tl.where(entries == 0, found, 0)), keep)
    tl.store(problem.table + ENTRIES, count, keep)
    tl.store(problem.table + ZERO_ENTRY, zero, keep)
    tl.store(problem.table + ROWS, rows, keep)
    return bits, (16 * rows * count).to(tl.float64), bits + cost * rows


@inline
def _row(problem: Problem, symbols: _Symbols, turn: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Each entry's first slot, and the bits of a symbol."""
    places, whole = _places(symbols.lower), turn == CONTEXTS
    width = (symbols.upper - symbols.lower).to(tl.float64) * tl.where(whole, 1.0, 1 / CONTEXTS)
    quarter = tl.where(signs() == 1, CONTEXTS - 1 - turn, turn)  # below zero, outward is down
    low = symbols.lower + tl.where(whole, 0, quarter) * width
    reach = reach_of(problem.histogram, low * problem.cell, (low + width) * problem.cell)
    reach = tl.where(symbols.listed & (places > 0), reach, 0.0)
    masses = reach - tl.gather(reach, tl.minimum(places + 1, _SIDE - 1), 2)
    masses = tl.where(
        places > 0, masses, problem.samples - _both(tl.where(places == 1, reach, 0.0))
    )
    shares = tl.where(symbols.listed, tl.maximum(masses, 0.0), 0.0) / problem.samples

    # Every symbol gets one slot. The rest go by running sums, which always add up.
    claims = (tl.maximum(shares * TOTAL - 1, 0.0) * 256).to(tl.int32)
    outward, below = tl.cumsum(claims, 2), _both(claims * signs())
    earlier = (below + tl.where(signs() == 1, -outward, outward - claims)).to(tl.int64)
    spare, claimed = TOTAL - symbols.count, _both(claims)
    first = (earlier * spare // claimed).to(tl.int32)
    frequencies = 1 + ((earlier + claims) * spare // claimed).to(tl.int32) - first
    lengths = (PRECISION + raw_bits(symbols.magnitudes)) - log2(frequencies.to(tl.float32))
    return symbols.entries + first, _both(shares * lengths)
