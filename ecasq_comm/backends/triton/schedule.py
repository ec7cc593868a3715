"""The launches of an encoding and of a decoding.

The host never learns how a frame is going, so it makes every launch that the frame might need.
Those that it does not need find so in its state, and return at once.
"""

import struct

import torch

from .. import wire
from ..interface import Blocks, Policy
from ..margins import CHUNK_BLOCKS
from ..wire import Noise
from . import packed, parser, rans, rounding, summation, survey, tables, writer
from .inbox import Inbox
from .launch import Tiles
from .noise import keys, signed
from .rate import bracket, choose
from .workspace import Work

ATTEMPTS = 2
_PACKED_ATTEMPT = 4  # the number that the host gives it, so that small frames are the same
_RUNGS = wire.MAX_RUNG - wire.MIN_RUNG + 1


def encode(
    tiles: Tiles,
    x: torch.Tensor,
    blocks: Blocks,
    policy: Policy,
    key: int,
    noise: Noise,
    rate: torch.Tensor,
    totals: torch.Tensor,
    frame: torch.Tensor,
) -> None:
    count, lanes, classes, size = blocks.blocks, policy.lanes, policy.max_classes, len(frame)
    chunks, key = _parts(count, CHUNK_BLOCKS), signed(key)
    whole = frame if _aligned(frame) else torch.empty_like(frame)
    whole.zero_()
    work = Work.new(count, classes, chunks, lanes, x.device)
    values, by_block = (x, blocks.starts, blocks.lengths), (_parts(count, tiles.blocks),)

    survey.measure(by_block, work, *values, count, tiles.blocks)
    if not policy.packed:
        survey.classify((1,), work, classes)
        survey.sample(by_block, work, *values, count, key, tiles.blocks)
        by_class = (_parts(classes, tiles.classes),)
        survey.collect(by_class, work, blocks.lengths, count, key, lanes, tiles.classes)

        bracket((1,), work, rate, policy.first_guess, policy.cap)
        terms = (size, count, CHUNK_BLOCKS, lanes, policy.cap, int(policy.time_share))
        by_problem = (_parts(classes * _RUNGS, tiles.problems),)
        for _ in ("the bracket", "the rest, if the bracket failed"):
            tables.solve(by_problem, work, int(policy.refine), tiles.problems)
            choose((1,), work, rate, totals, *terms)
        for attempt in range(ATTEMPTS):
            draws = keys(noise, attempt)
            rounding.quantize(by_block, work, *values, key, lanes, *draws, tiles.blocks)
            rans.encode((_parts(chunks, tiles.chunks),), work, CHUNK_BLOCKS, lanes, tiles.chunks)
            writer.review((1,), work, whole, totals, key, int(attempt == ATTEMPTS - 1), *terms)
        writer.emit(by_block, work, whole, count, CHUNK_BLOCKS, lanes, tiles.blocks)

    last_resort = (key, *_packed_shape(blocks, size), *keys(noise, _PACKED_ATTEMPT), tiles.blocks)
    packed.pack(by_block, work, *values, count, blocks.offsets, whole, totals, *last_resort)
    if whole is not frame:
        frame.copy_(whole)


def decode(
    tiles: Tiles, frames: torch.Tensor, blocks: Blocks, out: torch.Tensor, weight: float
) -> Inbox:
    if not _aligned(frames):
        frames = frames.clone(memory_format=torch.contiguous_format)
    (senders, size), count = frames.shape, blocks.blocks
    total = torch.promote_types(out.dtype, torch.float32)
    inbox = Inbox.new(senders, count, total, out.device)
    received, (stride, width) = (inbox, frames, frames.stride(0)), _packed_shape(blocks, size)

    # As bits, since a float argument would arrive in single precision.
    packed_weight = stride * weight / (32768 * (2 ** (width - 1) - 1))
    weights = struct.unpack("2q", struct.pack("2d", weight, packed_weight))
    scaling = (*weights, wire.MAX_EXPONENT[total.itemsize])
    by_class = (senders, _parts(wire.MAX_CLASSES, tiles.classes))
    parser.parse(by_class, *received, size, blocks.lengths, count, *scaling, tiles.classes)

    shares = _parts(count, CHUNK_BLOCKS)
    by_chunk = (_parts(senders * shares, tiles.chunks),)
    rans.decode(by_chunk, *received, size, senders, count, shares, tiles.chunks)

    targets = (out, blocks.starts, blocks.lengths, blocks.offsets, count)
    by_block, high = (_parts(count, tiles.blocks),), wire.narrowing_noise(0).high
    summation.add_up(by_block, *received, senders, *targets, stride, width, high, tiles.blocks)
    return inbox


def _parts(whole: int, part: int) -> int:
    return -(-whole // part)


def _packed_shape(blocks: Blocks, size: int) -> tuple[int, int]:
    return wire.packed_shape(blocks.numel, (size - wire.HEADER_BYTES) // 4)


def _aligned(frames: torch.Tensor) -> bool:
    """Kernels read and write 32-bit fields, and a misaligned one would end the CUDA context."""
    return all(step % 4 == 0 for step in (frames.data_ptr(), *frames.stride()[:-1]))
