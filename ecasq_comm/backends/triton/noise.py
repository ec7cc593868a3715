"""The counter-based generator of reference/noise.py."""

import triton.language as tl

from ..wire import Noise
from .constants import BLOCK
from .launch import inline


def signed(word: int) -> int:
    """A 32-bit word as a kernel argument."""
    return word - (word >> 31 << 32)


def keys(noise: Noise, attempt: int = 0) -> tuple[int, int, int]:
    """`low`, `high` and `flip` for a kernel. Each attempt at a frame takes fresh draws."""
    return signed(noise.low), signed(noise.high ^ attempt), -noise.flip


@inline
def mix(word: tl.tensor) -> tl.tensor:
    """int32 or uint32 to uint32."""
    x = word.to(tl.uint32, bitcast=True)
    x = (x ^ (x >> 16)) * 0x21F0AAAD
    x = (x ^ (x >> 15)) * 0x735A2D97
    return x ^ (x >> 15)


@inline
def pick(word: tl.tensor, choices: tl.tensor) -> tl.tensor:
    """The hash of `word`, modulo `choices`."""
    return (mix(word) % choices.to(tl.uint32)).to(tl.int32)


@inline
def _draw(counter: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return mix(mix(counter + low).to(tl.int32, bitcast=True) ^ high).to(tl.int32, bitcast=True)


@inline
def uniform(blocks: tl.tensor, low: tl.tensor, high: tl.tensor, flip: tl.tensor) -> tl.tensor:
    """int32[blocks, BLOCK]: 24 random bits for each place of the numbered blocks."""
    places = _draw(tl.arange(0, BLOCK), low, high)[None, :]
    counters = BLOCK + 2 * blocks[:, None]
    words = (places ^ _draw(counters, low, high)) + _draw(counters + 1, low, high)
    return ((words ^ flip) >> 8) & 0xFFFFFF
