"""From all senders' frames to their sum in one pass, bit for bit as in format/sums.py."""

import sys

import torch
import triton.language as tl

from . import packed
from .arithmetic import as_double, nan_like
from .constants import DOWNCAST_KEY, GROUP, INF, RANS, RICE
from .draws import Noise, uniform
from .frames import Index, frame_of, locate, mode_of, read
from .launch import constant, inline, kernel
from .rans import reader as rans
from .rans.inbox import Inbox
from .rice import reader as rice
from .tiles import (
    RUN,
    RUNS,
    all_places,
    tiled,
)

_FP64_MAX = constant(sys.float_info.max)
_FP32_MAX, _BF16_MAX, _FP16_MAX = (
    constant(torch.finfo(dtype).max) for dtype in (torch.float32, torch.bfloat16, torch.float16)
)


@kernel(warps=16)
def add_up(
    index: Index,
    inbox: Inbox | None,
    buffer: tl.tensor,
    out: tl.tensor,
    fault: tl.tensor,
    senders: tl.int32,
    weight_bits: tl.int64,
    saturate: tl.int32,
) -> None:
    """A group's sum stays in registers, and is written once. Damage makes it NaN, and sets `fault`.

    Without an `inbox`, a rANS frame counts as damaged.
    """
    first, group = locate(index, buffer)
    weight = as_double(weight_bits)
    total = tl.zeros(
        (RUNS, GROUP, RUN), tl.float64 if out.dtype.element_ty == tl.float64 else tl.float32
    )
    for sender in range(senders):
        frame = frame_of(index, buffer, first.number + sender)
        mode = mode_of(frame)
        terms, sound = tl.zeros_like(total), mode != mode
        if mode == RICE:
            terms, sound = rice.terms(frame, group, weight, total)
        elif mode > RANS:
            terms, sound = packed.terms(frame, group, mode, weight, total)
        elif inbox is not None:  # noqa: SIM102, as only this test is made by the compiler
            if mode == RANS:
                terms, sound = rans.terms(inbox, frame, group, weight, total)
        tl.atomic_max(fault, 1, ~sound, sem="relaxed")
        total = _saturate(total + tl.where(sound, terms, nan_like(total)), saturate)

    # One bit pattern for NaN.
    if out.dtype.element_ty == tl.float64:
        bits = tl.where(total != total, (1 << 63) - 1, total.to(tl.int64, bitcast=True))
    elif out.dtype.element_ty == tl.float32:
        bits = tl.where(total != total, (1 << 31) - 1, total.to(tl.int32, bitcast=True))
    else:
        key = read(first, 4, True, tl.int32)
        draws = uniform(Noise(key, 0 * key + DOWNCAST_KEY, 0 * key), group.blocks, all_places())
        bits = _downcast(total, draws, saturate, out.dtype.element_ty)
    targets = out.to(tl.pointer_type(bits.dtype)) + group.starts + all_places()
    tl.store(tiled(targets), bits, all_places() < group.lengths)


@inline
def _saturate(total: tl.tensor, saturate: tl.tensor) -> tl.tensor:
    """A level may lie beyond the largest number although its value did not. NaN stays."""
    limit = tl.full((1, 1), _FP64_MAX if total.dtype == tl.float64 else _FP32_MAX, total.dtype)
    limit = tl.where(saturate != 0, limit, INF)
    return tl.where(total > limit, limit, tl.where(total < -limit, -limit, total))


@inline
def _downcast(
    total: tl.tensor, draws: tl.tensor, saturate: tl.tensor, dtype: tl.constexpr
) -> tl.tensor:
    """The bits of fp16 or bf16, rounded without bias by adding random bits below the last kept."""
    if dtype == tl.bfloat16:
        magnitudes = tl.minimum(tl.abs(total), tl.where(saturate != 0, _BF16_MAX, INF))
        rounded = (magnitudes.to(tl.int32, bitcast=True) + (draws >> 8)) >> 16
    else:
        # The power of two above the largest number has the bits of infinity.
        magnitudes = tl.minimum(tl.abs(total), tl.where(saturate != 0, _FP16_MAX, 2.0**16))
        # Adding 2^23 rounds to the nearest integer, and leaves that in the low bits.
        subnormal = (magnitudes * 2.0**37 + 2.0**23).to(tl.int32, bitcast=True) - (150 << 23)
        normal = magnitudes.to(tl.int32, bitcast=True) - (112 << 23)
        rounded = (tl.where(magnitudes < 2.0**-14, subnormal, normal) + (draws >> 11)) >> 13
    signed = tl.where(total < 0, rounded | 0x8000, rounded)
    return tl.where(total != total, 0x7FFF, signed).to(tl.int16)
