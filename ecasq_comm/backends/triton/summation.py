"""From all frames' symbols to their sum in one pass, bit for bit as in reference/scaling.py."""

import sys

import torch
import triton.language as tl

from .constants import BLOCK, CODED, NAN_BLOCK, PACKED, PRECISION, TOTAL
from .geometry import read
from .inbox import FACTS, FAULT, LATE_FAULT, TABLE_SLOTS, Inbox, scheduled
from .launch import constant, inline, kernel
from .noise import uniform
from .packed import unpack
from .symbols import level_of

_FP64_MAX = constant(sys.float_info.max)
_FP32_MAX, _BF16_MAX, _FP16_MAX = (
    constant(torch.finfo(dtype).max) for dtype in (torch.float32, torch.bfloat16, torch.float16)
)


@kernel(warps=4)
def add_up(
    inbox: Inbox,
    frames: tl.tensor,
    pitch: tl.int64,
    senders: tl.int32,
    out: tl.tensor,
    starts: tl.tensor,
    lengths: tl.tensor,
    offsets: tl.tensor,
    count: tl.int32,
    stride: tl.int32,
    width: tl.int32,
    high: tl.int32,
    BLOCKS: tl.constexpr,
) -> None:
    """The sum stays in registers, and `out` is written once. A damaged frame makes it NaN."""
    blocks = tl.program_id(0) * BLOCKS + tl.arange(0, BLOCKS)
    places, live = tl.arange(0, BLOCK)[None, :], blocks < count
    filled = places < tl.load(lengths + blocks, live, 0)[:, None]
    total = tl.zeros((BLOCKS, BLOCK), inbox.scales.dtype.element_ty)
    frame = frames
    for sender in range(senders):
        facts, mode = inbox.facts + sender * FACTS, read(frame, 1, True, tl.uint8)
        sound = (tl.load(facts + FAULT) | tl.load(facts + LATE_FAULT)) == 0
        if sound & (mode == CODED):
            total += _coded_terms(inbox, sender, blocks[:, None], count, filled)
        elif sound & (mode == PACKED):
            numbers = tl.load(offsets + blocks, live, 0).to(tl.int32)[:, None] + places
            levels = unpack(frame, numbers, filled, stride, width)
            total += _restore(inbox, sender * TABLE_SLOTS, levels)
        else:
            total += _nan(total)
        total = _saturate(total)
        frame += pitch

    if out.dtype.element_ty == tl.float64:
        bits = tl.where(total != total, (1 << 63) - 1, total.to(tl.int64, bitcast=True))
    elif out.dtype.element_ty == tl.float32:
        bits = tl.where(total != total, (1 << 31) - 1, total.to(tl.int32, bitcast=True))
    else:
        draws = uniform(blocks, read(frames, 4, True, tl.int32), high, 0)
        bits = _narrow(total, draws, out.dtype.element_ty)
    targets = out.to(tl.pointer_type(bits.dtype)) + tl.load(starts + blocks, live, 0)[:, None]
    tl.store(targets + places, bits, filled)


@inline
def _nan(like: tl.tensor) -> tl.tensor:
    return tl.full(like.shape, -1, tl.int32).to(tl.float32, bitcast=True).to(like.dtype)


@inline
def _restore(inbox: Inbox, tables: tl.tensor, levels: tl.tensor) -> tl.tensor:
    first, second = tl.load(inbox.scales + 2 * tables), tl.load(inbox.scales + 2 * tables + 1)
    return levels.to(first.dtype) * first * second


@inline
def _coded_terms(
    inbox: Inbox, sender: tl.tensor, blocks: tl.tensor, count: tl.tensor, filled: tl.tensor
) -> tl.tensor:
    row = count.to(tl.int64) * sender
    positions = tl.load(inbox.positions + row + blocks, blocks < count, -1)
    coded = positions >= 0
    tables = sender * TABLE_SLOTS + scheduled(inbox, row + positions, coded)[0]
    places = (row + positions) * BLOCK + tl.arange(0, BLOCK)[None, :]
    found = tl.load(inbox.found + places, filled & coded, 0)
    slots = tables.to(tl.int64) * TOTAL + (found & (TOTAL - 1))
    symbols = tl.load(inbox.symbols + slots, filled & coded, 0).to(tl.int32)
    terms = _restore(inbox, tables, level_of(symbols, found >> PRECISION))
    return tl.where(positions == -1 - NAN_BLOCK, _nan(terms), tl.where(coded, terms, 0.0))


@inline
def _saturate(total: tl.tensor) -> tl.tensor:
    """A level may lie beyond the largest number although its value did not. NaN stays."""
    limit = tl.full((1, 1), _FP64_MAX if total.dtype == tl.float64 else _FP32_MAX, total.dtype)
    return tl.where(total > limit, limit, tl.where(total < -limit, -limit, total))


@inline
def _narrow(total: tl.tensor, draws: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """The bits of fp16 or bf16, rounded without bias by adding random bits below the last kept."""
    magnitudes = tl.minimum(tl.abs(total), _BF16_MAX if dtype == tl.bfloat16 else _FP16_MAX)
    bits = magnitudes.to(tl.int32, bitcast=True)
    if dtype == tl.bfloat16:
        rounded = (bits + (draws >> 8)) >> 16
    else:
        # Adding 2^23 rounds to the nearest integer, and leaves that in the low bits.
        subnormal = (magnitudes * 2.0**37 + 2.0**23).to(tl.int32, bitcast=True) - (150 << 23)
        bits = tl.where(magnitudes < 2.0**-14, subnormal, bits - (112 << 23))
        rounded = (bits + (draws >> 11)) >> 13
    signed = tl.where(total < 0, rounded | 0x8000, rounded)
    return tl.where(total != total, 0x7FFF, signed).to(tl.int16)
