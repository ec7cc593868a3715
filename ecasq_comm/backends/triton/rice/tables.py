"""The Rice table of a class's levels, and its price, as in reference/rice_modes.py."""

import triton.language as tl

from ..arithmetic import bit_length, clip
from ..constants import ESCAPE, ESCAPE_BITS, LISTED, MAX_K, TABLE_BYTES
from ..histograms import beyond, reach_of, signs
from ..launch import constant, inline
from ..rounding import Problem, count_of, magnitudes
from ..workspace import CODER_TABLE

LENGTH = constant(int(CODER_TABLE) + 2 * int(LISTED))  # the levels follow, as a frame lists them


@inline
def tabulate(
    problem: Problem, levels: tl.tensor, uneven: tl.tensor, keep: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The bits of a symbol and of the table, and those of a symbol with its share of all tables."""
    places = tl.arange(0, LISTED)[None, None, :]
    listed = magnitudes(levels, places + 1)
    tl.store(problem.table + CODER_TABLE + signs() * LISTED + places, listed, keep)
    too_many = tl.max(count_of(levels), 1, keep_dims=True) > LISTED
    bits = tl.where(too_many, 1e9, _bits(problem, levels))
    table = tl.zeros_like(bits) + tl.where(uneven, 8 * TABLE_BYTES, 0)
    return bits, table, bits + table * problem.copies / problem.symbols


@inline
def _bits(problem: Problem, levels: tl.tensor) -> tl.tensor:
    """As if all blocks of the class took the best of eight modes: four k, with a mask or without.

    Each has 16 places: the codes at which its unary part grows by a bit, and then the code 1.
    """
    total = tl.sum(beyond(problem.histogram, tl.zeros_like(problem.cell))[1], 1, keep_dims=True)
    mean = tl.minimum(total / (2 * problem.samples * problem.cell) + 0.25, 2.0**20)
    likely = bit_length(mean.to(tl.int32)) - 1

    places = tl.arange(0, 128)[None, None, :]
    unary, masked = (places & 15) + 1, places >> 6
    ks = clip(likely - 2 + ((places >> 4) & 3), 0, MAX_K - 1) + masked
    codes = tl.where(unary <= ESCAPE, (unary << ks) + masked, 1)
    # Folding by the draw cuts gaps in two.
    low = magnitudes(levels, (codes - 1) >> 1) + magnitudes(levels, codes >> 1)
    high = magnitudes(levels, (codes + 1) >> 1) + magnitudes(levels, (codes + 2) >> 1)
    shares = reach_of(problem.histogram, low * (problem.cell * 0.5), high * (problem.cell * 0.5))
    shares = tl.sum(shares, 1, keep_dims=True) / problem.samples

    zeros = 1 - shares
    quads = tl.where(ks == 0, tl.maximum(zeros * zeros * zeros * zeros - 0.25, 0.0), 0.0)
    fixed = tl.where(masked == 1, 1 + shares * (ks + 1), ks + 1 - quads)
    bits = tl.where(unary < ESCAPE, shares, tl.where(unary == 16, fixed, 0.0))
    bits = tl.where(unary == ESCAPE, shares * (1 + ESCAPE_BITS), bits)
    modes = tl.sum(tl.reshape(bits, (bits.shape[0], 8, 16)), 2, keep_dims=True)
    return tl.min(modes, 1, keep_dims=True)
