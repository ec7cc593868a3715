"""Symbols, the levels that they stand for, and the word that tells rANS how to code one."""

import triton.language as tl

from ..constants import CELLS_PER_STEP, CORE, PRECISION, TOTAL
from ..launch import inline


@inline
def raw_bits(symbols: tl.tensor) -> tl.tensor:
    tokens = tl.abs(symbols) - (CORE + 1)
    return tl.where(tokens >= 0, (tokens >> 2) + 2, 0)


@inline
def level_of(symbols: tl.tensor, raw: tl.tensor) -> tl.tensor:
    """In cells."""
    tokens = tl.abs(symbols) - (CORE + 1)
    cells = (((4 + (tokens & 3)) << raw_bits(symbols)) + raw + 1) * CELLS_PER_STEP
    return tl.where(tokens >= 0, tl.where(symbols < 0, -cells, cells), symbols)


@inline
def tail_symbol(steps: tl.tensor) -> tl.tensor:
    """The symbol for a level of at least CORE cells: a float's exponent and two mantissa bits."""
    return ((steps - 1).to(tl.float32).to(tl.int32, bitcast=True) >> 21) - (4 * 131 - CORE - 1)


@inline
def recipe(frequency: tl.tensor, start: tl.tensor, top: tl.tensor) -> tl.tensor:
    """From the low bits up: TOTAL - frequency, start, and `top`. So 0 leaves a state as it is.

    The decoder has the symbol on top, and the encoder the number of its raw bits.
    """
    return (TOTAL - frequency) | (start << PRECISION) | (top << 2 * PRECISION)


@inline
def unpack_recipe(recipes: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    return recipes & (TOTAL - 1), (recipes >> PRECISION) & (TOTAL - 1), recipes >> 2 * PRECISION
