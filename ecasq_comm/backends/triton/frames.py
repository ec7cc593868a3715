"""How a program finds its frame and its group of blocks, among all those of a launch.

The groups of all frames are numbered through. Scratch arrays by block have GROUP entries for each.
"""

from typing import NamedTuple

import torch
import triton.language as tl

from .constants import FORMAT_VERSION, GROUP, RICE, STRIP, TWO_LEVELS
from .launch import constant, inline
from .tiles import (
    all_blocks,
    tiled,
)

_COLUMNS = constant(7)


class Index(NamedTuple):
    frames: torch.Tensor  # int64, a row for each; see `frame_of`
    owners: torch.Tensor  # by group: its frame
    earlier: torch.Tensor  # by group: the values of all groups before it
    starts: torch.Tensor  # these two are by block, layout after layout
    lengths: torch.Tensor


class Frame(NamedTuple):
    number: tl.tensor
    data: tl.tensor  # bytes, aligned to 4
    size: tl.tensor
    blocks: tl.tensor
    numel: tl.tensor
    fingerprint: tl.tensor
    first_block: tl.tensor
    first_group: tl.tensor


class Group(NamedTuple):
    """From `blocks` on they are by block."""

    number: tl.tensor  # in its frame, as `earlier` and `blocks` are
    earlier: tl.tensor  # values
    blocks: tl.tensor
    starts: tl.tensor
    lengths: tl.tensor  # 0 beyond the frame's last block


@inline
def frame_of(index: Index, buffer: tl.tensor, number: tl.tensor) -> Frame:
    row = index.frames + number * _COLUMNS
    return Frame(
        number,
        buffer + tl.load(row),
        load32(row + 1),
        load32(row + 2),
        load32(row + 3),
        load32(row + 4),
        load32(row + 5),
        load32(row + 6),
    )


@inline
def group_of(index: Index, frame: Frame, number: tl.tensor) -> Group:
    blocks = GROUP * number + all_blocks()
    at, live = frame.first_block + blocks, blocks < frame.blocks
    starts, lengths = tl.load(index.starts + at, live, 0), tl.load(index.lengths + at, live, 0)
    counts = index.earlier + frame.first_group
    earlier = (tl.load(counts + number) - tl.load(counts)).to(tl.int32)
    return Group(number, earlier, blocks, starts, lengths)


@inline
def locate(index: Index, buffer: tl.tensor) -> tuple[Frame, Group]:
    """For a launch with a program for each group."""
    frame = frame_of(index, buffer, tl.load(index.owners + tl.program_id(0)))
    return frame, group_of(index, frame, tl.program_id(0) - frame.first_group)


@inline
def load32(at: tl.tensor) -> tl.tensor:
    return tl.load(at).to(tl.int32)


@inline
def read(frame: Frame, at: tl.tensor, wanted: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """The fields at the byte offsets `at`, as int32; 0 where not `wanted`, or past the end."""
    fields = (frame.data + at).to(tl.pointer_type(dtype))
    return tl.load(tiled(fields), (frame.size > at) & wanted, 0).to(tl.int32)


@inline
def mode_of(frame: Frame) -> tl.tensor:
    """Or -1, where `identify` in format/base.py would raise."""
    word = read(frame, 0, True, tl.int32)
    version, mode = word & 255, (word >> 8) & 255
    ours = (version == FORMAT_VERSION) & ((word >> 16) & 0xFFFF == frame.fingerprint)
    return tl.where((ours & (mode <= TWO_LEVELS)) | ((version == 1) & (mode < RICE)), mode, -1)


@inline
def write(
    frame: Frame, at: tl.tensor, fields: tl.tensor, wanted: tl.tensor, dtype: tl.constexpr
) -> None:
    tl.store((frame.data + at).to(tl.pointer_type(dtype)), fields.to(dtype), wanted)


@inline
def write_prefix(frame: Frame, mode: tl.tensor, key: tl.tensor) -> None:
    write(frame, 0, (frame.fingerprint << 16) | (mode << 8) | FORMAT_VERSION, True, tl.int32)
    write(frame, 4, key, True, tl.int32)


@inline
def clear(frame: Frame, part: tl.tensor, parts: tl.tensor) -> None:
    """Fill one of so many equal parts of the frame with zeros."""
    share = tl.cdiv(frame.size >> 2, parts)
    end = tl.minimum(share * (part + 1), frame.size >> 2)
    for strip in range(share * part, end, STRIP):
        words = strip + tl.arange(0, STRIP)
        tl.store(frame.data.to(tl.pointer_type(tl.int32)) + words, 0, words < end)
