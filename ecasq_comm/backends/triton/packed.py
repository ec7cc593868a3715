"""Frames of fixed-length codes, as in codec/packed.py."""

import triton.language as tl

from .arithmetic import frexp, load_blocks, normalize, squared_unit
from .constants import BLOCK, ENERGY, ERROR, FORMAT_VERSION, HEADER_BYTES, INF, PACKED, PACKED_NAN
from .geometry import read
from .launch import inline, kernel
from .noise import mix, pick, uniform
from .workspace import PACKING, PEAK, STAGE, Work


@inline
def top_of(width: tl.tensor) -> tl.tensor:
    """Codes 0 to 2·top stand for the levels -top to top."""
    return (1 << (width - 1)) - 1


@inline
def _locate(
    values: tl.tensor, key: tl.tensor, stride: tl.tensor, width: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Whether each of the numbered values is sent, the offset of its word, and its shift there."""
    groups = values // stride
    sent = values - groups * stride == pick(mix(groups + key).to(tl.int32) ^ key, stride)
    words = groups // (32 // width)
    return sent, HEADER_BYTES + 4 * words, (groups - words * (32 // width)) * width


@kernel(warps=4)
def pack(
    work: Work,
    x: tl.tensor,
    starts: tl.tensor,
    lengths: tl.tensor,
    count: tl.int32,
    offsets: tl.tensor,
    frame: tl.tensor,
    totals: tl.tensor,
    key: tl.int32,
    stride: tl.int32,
    width: tl.int32,
    low: tl.int32,
    high: tl.int32,
    flip: tl.int32,
    BLOCKS: tl.constexpr,
) -> None:
    """Write the frame, which is still all zeros, if nothing else has."""
    if tl.load(work.state + STAGE) != PACKING:
        return
    header, leads = frame.to(tl.pointer_type(tl.int32)), tl.program_id(0) == 0
    peak = tl.load((work.state + PEAK).to(tl.pointer_type(tl.float64)))
    if peak == INF:
        tl.store(header, FORMAT_VERSION | (PACKED_NAN << 8), leads)
        tl.store(header + 1, key, leads)
        return
    key = mix(key ^ high ^ (flip & 1)).to(tl.int32)
    fraction, exponent = frexp(peak)
    mantissa = tl.where(peak > 0, tl.ceil(fraction * 32768), 1.0)
    exponent = tl.where(peak > 0, exponent, 0)
    tl.store(header, FORMAT_VERSION | (PACKED << 8), leads)
    tl.store(header + 1, key, leads)
    tl.store(header + 2, mantissa.to(tl.int32) | (exponent << 16), leads)

    blocks = tl.program_id(0) * BLOCKS + tl.arange(0, BLOCKS)
    places, live, top = tl.arange(0, BLOCK)[None, :], blocks < count, top_of(width)
    filled = places < tl.load(lengths + blocks, live, 0)[:, None]
    values = normalize(load_blocks(x, tl.load(starts + blocks, live, 0), filled), exponent)
    cells = values.to(tl.float64) * (32768 * top).to(tl.float64) / mantissa
    distances = cells - tl.floor(cells)
    up = uniform(blocks, low, high, flip).to(tl.float64) < distances * 2**24
    codes = tl.floor(cells).to(tl.int32) + up.to(tl.int32) + top

    numbers = tl.load(offsets + blocks, live, 0).to(tl.int32)[:, None] + places
    sent, at, shifts = _locate(numbers, key, stride, width)
    tl.atomic_or(header + (at >> 2), codes << shifts, filled & sent, sem="relaxed")

    unit = squared_unit(mantissa / 32768 / top.to(tl.float64), exponent)
    energy, variance = tl.sum(cells * cells), tl.sum(distances * (1 - distances))
    error = stride.to(tl.float64) * (variance + energy) - energy
    tl.atomic_add(totals + ERROR, unit * error, sem="relaxed")
    tl.atomic_add(totals + ENERGY, unit * energy, sem="relaxed")


@inline
def unpack(
    frame: tl.tensor, values: tl.tensor, wanted: tl.tensor, stride: tl.tensor, width: tl.tensor
) -> tl.tensor:
    """The levels of the numbered values."""
    sent, at, shifts = _locate(values, read(frame, 4, True, tl.int32), stride, width)
    codes = (read(frame, at, wanted & sent, tl.int32) >> shifts) & ((1 << width) - 1)
    return tl.where(sent, codes - top_of(width), 0)
