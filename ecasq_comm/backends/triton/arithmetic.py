"""Exact floating-point helpers, and a search. They mirror reference/scaling.py."""

import triton.language as tl

from .constants import BLOCK, MANTISSAS, RUNGS_PER_OCTAVE, STATS_EXPONENT
from .launch import inline


@inline
def clip(x: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return tl.maximum(tl.minimum(x, high), low)


@inline
def floor(x: tl.tensor) -> tl.tensor:
    """fp32 to int32. On CUDA, `tl.floor` takes subnormals for zero."""
    whole = x.to(tl.int32)
    return whole - (x < whole.to(tl.float32)).to(tl.int32)


@inline
def power_of_two(exponent: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    if dtype == tl.float64:
        return ((exponent + 1023).to(tl.int64) << 52).to(dtype, bitcast=True)
    else:
        return ((exponent + 127) << 23).to(dtype, bitcast=True)


@inline
def halves(exponent: tl.tensor, dtype: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """2^exponent as two factors, each a normal number even where the whole is not."""
    return power_of_two(exponent >> 1, dtype), power_of_two(exponent - (exponent >> 1), dtype)


@inline
def normalize(x: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    """x / 2^exponent in fp32."""
    first, second = halves(-exponent, x.dtype)
    return (x * first * second).to(tl.float32)


@inline
def frexp(x: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Of positive fp64, subnormal or not."""
    tiny = x.to(tl.int64, bitcast=True) >> 52 == 0
    bits = tl.where(tiny, x * 2.0**64, x).to(tl.int64, bitcast=True)
    fraction = ((bits & ((1 << 52) - 1)) | (1022 << 52)).to(tl.float64, bitcast=True)
    return fraction, (bits >> 52).to(tl.int32) - tl.where(tiny, 1022 + 64, 1022)


@inline
def log2(x: tl.tensor) -> tl.tensor:
    """The polynomial of reference/levels.py."""
    bits = x.to(tl.int32, bitcast=True)
    t = ((bits & 0x7FFFFF) | 0x3F800000).to(tl.float32, bitcast=True) - 1
    bend = ((t * -0.04453 + 0.14787) * t - 0.26715) * t + 0.44195
    return ((bits >> 23) - 127).to(tl.float32) + (t + t * (1 - t) * bend)


@inline
def mantissa(rung: tl.tensor) -> tl.tensor:
    found = tl.zeros_like(rung).to(tl.float32)
    for index in tl.static_range(RUNGS_PER_OCTAVE):
        found = tl.where(rung & 7 == index, MANTISSAS[index], found)
    return found


@inline
def cell_size(rung: tl.tensor) -> tl.tensor:
    return mantissa(rung) * power_of_two((rung >> 3) - 2, tl.float32)


@inline
def cells_per_unit(rung: tl.tensor) -> tl.tensor:
    return tl.div_rn(tl.full(rung.shape, 1, tl.float32), cell_size(rung))


@inline
def squared_unit(size: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    """(size · 2^exponent)² in fp64, which turns cells² into the units of the running sums."""
    scale = power_of_two(clip(exponent, -STATS_EXPONENT, STATS_EXPONENT), tl.float64)
    unit = size.to(tl.float64) * scale
    return unit * unit


@inline
def load_blocks(x: tl.tensor, starts: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """[blocks, BLOCK] in fp32, or in fp64 from fp64, with zeros at the places not `wanted`."""
    values = tl.load(x + starts[:, None] + tl.arange(0, BLOCK)[None, :], wanted, 0.0)
    if values.dtype == tl.bfloat16:  # the interpreter's own conversion loses subnormals
        values = (values.to(tl.int16, bitcast=True).to(tl.int32) << 16).to(tl.float32, bitcast=True)
    elif values.dtype == tl.float16:
        values = values.to(tl.float32)
    return values


@inline
def count_up_to(rising: tl.tensor, keys: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    """How many of `rising`, its last one aside, are at most each key. Up to 256 along `axis`."""
    found = tl.zeros_like(keys)
    for bit in tl.static_range(7, -1, -1):
        if 1 << bit < rising.shape[axis]:
            probe = tl.gather(rising, found + ((1 << bit) - 1), axis)
            found = tl.where(probe <= keys, found | (1 << bit), found)
    return found
