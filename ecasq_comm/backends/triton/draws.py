"""The counter-based generator of format/draws.py."""

from typing import NamedTuple

import triton.language as tl

from .constants import BLOCK, CONTEXT_BITS, CONTEXTS
from .launch import inline


class Noise(NamedTuple):
    low: tl.tensor
    high: tl.tensor
    flip: tl.tensor  # 0 or 1


@inline
def fresh(noise: Noise, salt: tl.tensor) -> Noise:
    """Draws that are independent of those of `noise`, unless `salt` is 0."""
    return Noise(noise.low, noise.high ^ salt, noise.flip)


@inline
def mix(word: tl.tensor) -> tl.tensor:
    x = word.to(tl.uint32, bitcast=True)
    x = (x ^ (x >> 16)) * 0x21F0AAAD
    x = (x ^ (x >> 15)) * 0x735A2D97
    return (x ^ (x >> 15)).to(tl.int32, bitcast=True)


@inline
def pick(word: tl.tensor, choices: tl.tensor) -> tl.tensor:
    """The hash of `word`, modulo `choices`."""
    return (mix(word).to(tl.uint32, bitcast=True) % choices.to(tl.uint32)).to(tl.int32)


@inline
def _draw(noise: Noise, counter: tl.tensor) -> tl.tensor:
    return mix(mix(counter + noise.low) ^ noise.high)


@inline
def uniform(noise: Noise, blocks: tl.tensor, places: tl.tensor) -> tl.tensor:
    """24 random bits."""
    counters = BLOCK + 2 * blocks
    words = (_draw(noise, places) ^ _draw(noise, counters)) + _draw(noise, counters + 1)
    return ((words ^ -noise.flip) >> 8) & 0xFFFFFF


@inline
def centred(noise: Noise, blocks: tl.tensor, places: tl.tensor) -> tl.tensor:
    """(u - ½) · 2^32, which is odd."""
    counters = BLOCK + 2 * blocks
    words = (_draw(noise, places) | 1) ^ (_draw(noise, counters) & -2)
    return (words + (_draw(noise, counters + 1) & -2)) * (1 - 2 * noise.flip)


@inline
def context_of(draws: tl.tensor) -> tl.tensor:
    """The row of frequencies that `centred` draws choose."""
    return (draws >> (32 - CONTEXT_BITS)) + CONTEXTS // 2
