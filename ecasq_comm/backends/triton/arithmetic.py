"""Exact floating-point helpers, and a search."""

import triton.language as tl

from .constants import MANTISSAS, MAX_EXPONENT_32, MAX_EXPONENT_64, STATS_EXPONENT, STEPS_PER_OCTAVE
from .launch import inline


@inline
def clip(x: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return tl.maximum(tl.minimum(x, high), low)


@inline
def any_of(found: tl.tensor) -> tl.tensor:
    return tl.max(found.to(tl.int32)) != 0


@inline
def ceil(x: tl.tensor) -> tl.tensor:
    """fp32 to int32. On CUDA, `tl.ceil` takes subnormals for zero."""
    whole = x.to(tl.int32)
    return whole + (x > whole.to(tl.float32)).to(tl.int32)


@inline
def bit_length(x: tl.tensor) -> tl.tensor:
    """Of integers from 0 to 2^24, read off a float's exponent."""
    return tl.maximum((x.to(tl.float32).to(tl.int32, bitcast=True) >> 23) - 126, 0)


@inline
def before(counts: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    """The sum of all earlier ones."""
    return tl.cumsum(counts, axis) - counts


@inline
def as_double(bits: tl.tensor) -> tl.tensor:
    """Undoes `launch.as_bits`."""
    return bits.to(tl.int64).to(tl.float64, bitcast=True)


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
    """The polynomial of reference/solver.py."""
    bits = x.to(tl.int32, bitcast=True)
    t = ((bits & 0x7FFFFF) | 0x3F800000).to(tl.float32, bitcast=True) - 1
    bend = ((t * -0.04453 + 0.14787) * t - 0.26715) * t + 0.44195
    return ((bits >> 23) - 127).to(tl.float32) + (t + t * (1 - t) * bend)


@inline
def mantissa(step: tl.tensor) -> tl.tensor:
    found, within = tl.full(step.shape, 1, tl.float32), step & 7
    for index in tl.static_range(1, STEPS_PER_OCTAVE):
        found = tl.where(within == index, MANTISSAS[index], found)
    return found


@inline
def step_size(step: tl.tensor) -> tl.tensor:
    return mantissa(step) * power_of_two(step >> 3, tl.float32)


@inline
def reciprocal(step: tl.tensor) -> tl.tensor:
    return tl.div_rn(tl.full(step.shape, 1, tl.float32), step_size(step))


@inline
def squared_unit(step: tl.tensor) -> tl.tensor:
    """What turns squared steps into the units of the running sums."""
    scale = power_of_two(clip(step >> 3, -STATS_EXPONENT, STATS_EXPONENT), tl.float64)
    unit = mantissa(step).to(tl.float64) * scale
    return unit * unit


@inline
def restore(levels: tl.tensor, factor: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    """levels · factor · 2^exponent, in the two roundings of format/sums.py."""
    first, second = halves(exponent, levels.dtype)
    return levels * (factor.to(levels.dtype) * first) * second


@inline
def dithered(levels: tl.tensor, draws: tl.tensor, dither: tl.tensor) -> tl.tensor:
    """level + dither · (u - ½), from `centred` draws and a dither in quarters."""
    return levels + draws.to(levels.dtype) * (dither.to(levels.dtype) * 2.0**-34)


@inline
def out_of_range(exponent: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    return tl.abs(exponent) > (MAX_EXPONENT_64 if dtype == tl.float64 else MAX_EXPONENT_32)


@inline
def nan_like(like: tl.tensor) -> tl.tensor:
    return tl.full(like.shape, -1, tl.int32).to(tl.float32, bitcast=True).to(like.dtype)


@inline
def take(side: tl.tensor, places: tl.tensor) -> tl.tensor:
    """Along the last of three axes. Triton 3.4 cannot gather twice as many as there are."""
    if places.shape[2] > side.shape[2]:
        twice = tl.broadcast_to(side[:, :, None, :], (side.shape[0], 2, 2, side.shape[2]))
        return tl.gather(tl.reshape(twice, places.shape), places, 2)
    else:
        return tl.gather(side, places, 2)


@inline
def count_up_to(rising: tl.tensor, keys: tl.tensor) -> tl.tensor:
    """How many of `rising`, its last one aside, are at most each key. Up to 256, as for `take`."""
    found = tl.zeros_like(keys)
    for bit in tl.static_range(7, -1, -1):
        if 1 << bit < rising.shape[2]:
            probe = take(rising, found + ((1 << bit) - 1))
            found = tl.where(probe <= keys, found | (1 << bit), found)
    return found
