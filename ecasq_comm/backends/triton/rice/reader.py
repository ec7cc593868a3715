"""The terms of one group of a Rice body, as `parse_group` in format/rice.py reads it.

Nothing in a frame is trusted. Bits past its end read as zeros, and make the group unsound.
"""

from typing import NamedTuple

import triton.language as tl

from ..arithmetic import dithered, mantissa, nan_like, out_of_range, restore
from ..constants import (
    CELLS_PER_STEP,
    EMPTY,
    ESCAPE,
    GROUP,
    HEAD_BYTES,
    LISTED,
    MAX_CODE,
    MAX_ESCAPE_BITS,
    NAN,
    OFFSET_BIAS,
    QUADS,
    RICE_HEADER,
    STEPS_PER_OCTAVE,
    TABLE_BYTES,
    TOP_BIAS,
)
from ..draws import Noise, centred
from ..frames import Frame, Group, read
from ..launch import inline
from ..tiles import (
    all_blocks,
    all_places,
    earlier_blocks,
    group_any,
    group_max,
    group_sum,
    ranks_in_blocks,
    tiled,
)
from .modes import (
    Head,
    descriptor_bits,
    entry_at,
    entry_bytes,
    head_bits,
    in_bytes,
    is_masked,
    is_plain,
    low_bits,
    mask_marks,
)


class Stream(NamedTuple):
    """The bits of a frame, from the word in which a group starts."""

    words: tl.tensor
    end: tl.tensor


@inline
def _from(stream: Stream, at: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """The bits from `at` to the end of its word."""
    word = tl.load(tiled(stream.words + (at >> 5)), (at < stream.end) & wanted, 0)
    return (word >> (at & 31).to(tl.uint32)).to(tl.int32)


@inline
def _field(stream: Stream, at: tl.tensor, width: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """Of up to 30 bits."""
    rest = (_from(stream, (at | 31) + 1, wanted) << 1) << (~at & 31)
    return (_from(stream, at, wanted) | rest) & ((1 << width) - 1)


@inline
def _ranks(going: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Each value's place among those of the group that are `going`, and their number."""
    ranks, counts = ranks_in_blocks(going)
    return ranks + earlier_blocks(counts), group_sum(counts)


@inline
def _codes(
    stream: Stream, at: tl.tensor, modes: tl.tensor, lengths: tl.tensor, rest_bits: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """And whether they end as they must."""
    places, marks = all_places(), mask_marks(modes, lengths)
    mark = tl.where(modes == QUADS, places >> 2, places)
    going = _from(stream, at + earlier_blocks(in_bytes(marks)) + mark, mark < marks) & 1
    going |= (is_plain(modes) & (places < lengths)).to(tl.int32)
    at += group_sum(in_bytes(marks))

    planes, counts = ranks_in_blocks(going)
    ks, pitch = low_bits(modes), in_bytes(counts)
    codes = tl.where(is_masked(modes), going, 0)
    planes += at + earlier_blocks(ks * pitch)
    for bit in range(group_max(ks)):
        codes += (_from(stream, planes + bit * pitch, (going != 0) & (bit < ks)) & 1) << bit
    at += group_sum(ks * pitch)

    plane = 0
    while plane <= ESCAPE:
        ranks, count = _ranks(going)
        if (plane == ESCAPE) & (count > 0):
            codes += _field(stream, at + count + ranks * rest_bits, rest_bits, going != 0) << ks
        going = _from(stream, at + ranks, going != 0) & 1
        codes += going << ks
        at += count * tl.where(plane == ESCAPE, 1 + rest_bits, 1)
        plane = tl.where(count > 0, plane + 1, ESCAPE + 1)
    return codes & MAX_CODE, (at <= stream.end) & (group_max(going) == 0)


@inline
def terms(
    frame: Frame, group: Group, weight: tl.tensor, like: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """And whether the group is sound."""
    tables, places = read(frame, 20, True, tl.uint8), tl.arange(0, 4)
    entry = read(frame, entry_at(frame, tables, group.number) + places, True, tl.uint8)
    place = tl.sum(tl.where(places < entry_bytes(frame), entry << (8 * places), 0), 0)
    # A group of zeros has no place. With no bits to read, it comes out as empty blocks.
    left = tl.where(place > 0, tl.maximum(frame.size - (place & -4), 0), 0)
    words = frame.data.to(tl.pointer_type(tl.uint32)) + (place >> 2)
    stream, at = Stream(words, 8 * tl.minimum(left, 1 << 20)), 8 * (place & 3)

    first, second = _field(stream, at, 30, True), _field(stream, at + 30, 10, True)
    offset, top = (first & 511) - OFFSET_BIAS, ((first >> 9) & 4095) - TOP_BIAS
    head = Head((first >> 21) & 15, first >> 25, second & 7, (second >> 3) & 3, second >> 5)
    live, width = group.lengths > 0, descriptor_bits(head)
    fields = _field(stream, at + 8 * HEAD_BYTES + all_blocks() * width, width, live)
    choices, fields = fields & ((1 << head.choice_bits) - 1), fields >> head.choice_bits
    modes = tl.where(live, head.least + (fields & ((1 << head.mode_bits) - 1)), EMPTY)
    flags = live & ((head.dither == 1) | (fields >> head.mode_bits != 0))

    at += head_bits(head, group.lengths)
    rest_bits = tl.minimum(head.rest_bits, MAX_ESCAPE_BITS)
    codes, sound = _codes(stream, at, modes, group.lengths, rest_bits)
    sound = (sound | (place == 0)) & (head.rest_bits <= MAX_ESCAPE_BITS) & (group_max(modes) <= NAN)
    sound &= entry_at(frame, tables, tl.cdiv(frame.blocks, GROUP)) <= frame.size

    flip = (read(frame, 19, True, tl.uint8) != 0).to(tl.int32)
    noise = Noise(read(frame, 8, True, tl.int32), read(frame, 12, True, tl.int32), flip)
    draws = centred(noise, group.blocks, all_places())
    levels = (codes >> 1) ^ -(codes & 1)
    levels = tl.where(draws < 0, -levels, levels)

    units = STEPS_PER_OCTAVE * (top + 1 + tables - choices) + read(frame, 18, True, tl.uint8)
    units = offset + tl.where(choices == 0, read(frame, 16, True, tl.int16), units)
    dither, listed = 4 + 0 * units, (choices > 0) & (choices <= tables)
    if group_any(listed):
        table, symbols = RICE_HEADER + TABLE_BYTES * (choices - 1), tl.abs(levels)
        units = tl.where(listed, read(frame, table, listed, tl.int16), units)
        dither = tl.where(listed, read(frame, table + 2, listed, tl.uint8), dither)
        near = table + 3 + tl.where(levels < 0, LISTED, 0) + tl.minimum(symbols, LISTED)
        cells = read(frame, near, listed & (symbols > 0), tl.uint8)
        cells += CELLS_PER_STEP * tl.maximum(symbols - LISTED, 0)
        levels = tl.where(listed, tl.where(levels < 0, -cells, cells), levels)

    used = (modes != NAN) & ((modes != EMPTY) | flags)
    sound &= ~group_any(used & out_of_range(units >> 3, like.dtype))
    found = dithered(levels.to(like.dtype), draws, tl.where(flags, dither, 0))
    found = restore(found, mantissa(units).to(tl.float64) * weight, units >> 3)
    return tl.where(used, found, tl.where(modes == NAN, nan_like(like), 0.0)), sound
