"""Frames of fixed-length codes: the writer of host/packed.py, and the reader of the format."""

from typing import NamedTuple

import triton.language as tl

from .arithmetic import (
    as_double,
    frexp,
    nan_like,
    normalize,
    out_of_range,
    power_of_two,
    restore,
    squared_unit,
)
from .constants import (
    ALL_NAN,
    ENERGY,
    ERROR,
    GROUP,
    INF,
    PACKED,
    PACKED_HEADER,
    STEPS_PER_OCTAVE,
    TWO_LEVELS,
    TWO_LEVELS_HEADER,
    TWO_LEVELS_UNIT,
)
from .draws import fresh, mix, pick, uniform
from .frames import (
    Frame,
    Group,
    Index,
    clear,
    frame_of,
    group_of,
    read,
    write,
    write_prefix,
)
from .launch import constant, inline, kernel
from .tiles import (
    all_places,
    earlier_blocks,
    group_max,
    group_min,
    group_sum,
    load_values,
    tiled,
)
from .workspace import PACKING, Work, key_of, noise_of, record_of

_FRESH = constant(4)  # sets its draws apart from those of the attempts that have failed


class Geometry(NamedTuple):
    """One value of every `stride` is sent, in `width` bits."""

    header: tl.tensor
    stride: tl.tensor
    width: tl.tensor
    top: tl.tensor  # codes 0 to 2·top stand for the levels -top to top, unless there are two


@inline
def _geometry(frame: Frame, two: tl.tensor) -> Geometry:
    header = tl.where(two, TWO_LEVELS_HEADER, PACKED_HEADER)
    words, last = tl.maximum((frame.size - header) >> 2, 1), frame.numel - 1
    stride = last // words // tl.where(two, 32, 16) + 1
    width = tl.where(two, 1, tl.minimum(32 // (last // words // stride + 1), 16))
    return Geometry(header, stride, width, (1 << (width - 1)) - 1)


@inline
def _locate(
    group: Group, geometry: Geometry, key: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Whether each value is sent, the offset of its word, and its shift there."""
    values = group.earlier + earlier_blocks(group.lengths) + all_places()
    runs, per_word = values // geometry.stride, 32 // geometry.width
    sent = values - runs * geometry.stride == pick(mix(runs + key) ^ key, geometry.stride)
    words = runs // per_word
    shifts = (runs - words * per_word) * geometry.width
    return sent & (all_places() < group.lengths), geometry.header + 4 * words, shifts


@inline
def terms(
    frame: Frame, group: Group, mode: tl.tensor, weight: tl.tensor, like: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Of a group, and whether the frame is sound."""
    two = mode == TWO_LEVELS
    geometry, exponent = _geometry(frame, two), read(frame, tl.where(two, 8, 10), True, tl.int16)
    sent, at, shifts = _locate(group, geometry, read(frame, 4, True, tl.int32))
    codes = (read(frame, at, sent, tl.int32) >> shifts) & ((1 << geometry.width) - 1)
    if two:
        base = read(frame, 10, True, tl.int16).to(tl.int64)
        low = base + geometry.stride * (read(frame, 12, True, tl.int16) - base)
        high = base + geometry.stride * (read(frame, 14, True, tl.int16) - base)
        levels = tl.where(codes == 0, low.to(like.dtype), high.to(like.dtype))
        levels, factor = tl.where(sent, levels, base.to(like.dtype)), weight / TWO_LEVELS_UNIT
    else:
        levels = tl.where(sent, codes - geometry.top, 0).to(like.dtype)
        factor = geometry.stride * weight / (32768 * geometry.top).to(tl.float64)
        factor *= read(frame, 8, True, tl.uint16).to(tl.float64)
    sound = ~out_of_range(exponent, like.dtype) & (frame.size > geometry.header)
    return tl.where(mode == ALL_NAN, nan_like(like), restore(levels, factor, exponent)), sound


@inline
def _extremes(index: Index, frame: Frame, x: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The least and the greatest value, which is inf with NaN, and whether any is zero."""
    least = tl.full((), INF, tl.float64)
    greatest, zeros = -least, 0
    for number in range(tl.cdiv(frame.blocks, GROUP)):
        group = group_of(index, frame, number)
        filled = all_places() < group.lengths
        values = load_values(x + group.starts + all_places(), filled)
        values = tl.where(tl.abs(values) < INF, values, INF)
        least = tl.minimum(least, group_min(tl.where(filled, values, INF)).to(tl.float64))
        greatest = tl.maximum(greatest, group_max(tl.where(filled, values, -INF)).to(tl.float64))
        zeros |= group_max((filled & (values == 0)).to(tl.int32))
    return least, greatest, zeros != 0


@kernel(warps=16)
def pack(
    index: Index, work: Work, x: tl.tensor, buffer: tl.tensor, totals: tl.tensor, largest: tl.int64
) -> None:
    """Write each frame that nothing else has. They are tiny or rare, so a program takes one."""
    frame = frame_of(index, buffer, tl.program_id(0))
    if tl.load(record_of(work, frame)) != PACKING:
        return
    clear(frame, 0, 1)
    tl.debug_barrier()
    least, greatest, zeros = _extremes(index, frame, x)
    key, noise = key_of(work, frame.number), fresh(noise_of(work, frame), _FRESH)
    if greatest == INF:
        write_prefix(frame, tl.zeros_like(key) + ALL_NAN, key)
        return
    peak = tl.maximum(-least, greatest)
    fraction, exponent = frexp(peak)
    mantissa = tl.where(peak > 0, tl.ceil(fraction * 32768), 1.0)
    exponent = tl.where(peak > 0, exponent, 0)

    # Two levels need less scaling up, and none around a constant. Zero must be one if a value is.
    low = tl.floor(normalize(least, exponent).to(tl.float64) * TWO_LEVELS_UNIT).to(tl.int32)
    high = tl.ceil(normalize(greatest, exponent).to(tl.float64) * TWO_LEVELS_UNIT).to(tl.int32)
    high = tl.maximum(high, low + 1)
    base = tl.where(zeros, 0, (low + high) >> 1)
    two = ~(zeros & (low != 0) & (high != 0)) & (frame.size > TWO_LEVELS_HEADER)
    stride = _geometry(frame, two).stride.to(tl.float64)
    reach = tl.maximum(tl.abs(base + stride * (low - base)), tl.abs(base + stride * (high - base)))
    even_reach = _geometry(frame, two & False).stride * mantissa / 32768
    room = as_double(largest) * 0.25 * power_of_two(2 - tl.maximum(exponent, 2), tl.float64)
    two &= (even_reach > room * (1 + 2.0**-12)) & (reach / TWO_LEVELS_UNIT < even_reach)

    # Ranks share their key, but should not all leave out the same values.
    key, geometry = mix(key ^ noise.high ^ noise.flip), _geometry(frame, two)
    write_prefix(frame, tl.where(two, TWO_LEVELS, PACKED), key)
    scale = mantissa.to(tl.int32) | (exponent << 16)
    write(frame, 8, tl.where(two, (exponent & 0xFFFF) | (base << 16), scale), True, tl.int32)
    write(frame, 12, (low & 0xFFFF) | (high << 16), two, tl.int32)
    tl.debug_barrier()
    start = tl.where(two, low.to(tl.float64) / TWO_LEVELS_UNIT, -mantissa / 32768)
    span = tl.where(two, (high - low).to(tl.float64) / TWO_LEVELS_UNIT, mantissa / 16384)
    gaps = tl.where(two, 1, 2 * geometry.top).to(tl.float64)
    rest = tl.where(two, base, 0).to(tl.float64) / TWO_LEVELS_UNIT

    error, energy = tl.zeros_like(span), tl.zeros_like(span)
    words = frame.data.to(tl.pointer_type(tl.int32))
    for number in range(tl.cdiv(frame.blocks, GROUP)):
        group = group_of(index, frame, number)
        filled = all_places() < group.lengths
        values = load_values(x + group.starts + all_places(), filled)
        values = normalize(values, exponent).to(tl.float64)
        cells = (values - start) * gaps / span
        distances = cells - tl.floor(cells)
        up = uniform(noise, group.blocks, all_places()).to(tl.float64) < distances * 2**24
        codes = tl.floor(cells).to(tl.int32) + up.to(tl.int32)
        sent, at, shifts = _locate(group, geometry, key)
        tl.atomic_or(tiled(words + (at >> 2)), codes << shifts, sent, sem="relaxed")
        errors = geometry.stride * distances * (1 - distances) * (span * span / (gaps * gaps))
        errors += (geometry.stride - 1) * (values - rest) * (values - rest)
        error += group_sum(tl.where(filled, errors, 0.0))
        energy += group_sum(values * values)
    unit = squared_unit(STEPS_PER_OCTAVE * exponent)
    tl.atomic_add(totals + ERROR, unit * error, sem="relaxed")
    tl.atomic_add(totals + ENERGY, unit * energy, sem="relaxed")
