"""The mode that suits each block of a group, and the bits that the group then takes."""

from typing import NamedTuple

import triton.language as tl

from ..arithmetic import bit_length, clip
from ..constants import (
    EMPTY,
    ESCAPE,
    ESCAPE_BITS,
    HEAD_BYTES,
    INF,
    MAX_K,
    NAN,
    NONZERO,
    PLAIN,
    QUADS,
    RICE_HEADER,
    TABLE_BYTES,
)
from ..frames import Frame
from ..launch import inline
from ..tiles import (
    block_sums,
    group_max,
    group_min,
    group_sum,
    places_in_runs,
    run_sums,
    within_run,
)
from .steps import Steps, Values


class Head(NamedTuple):
    """The fields of a group's head that say how to read the rest."""

    choice_bits: tl.tensor
    least: tl.tensor
    mode_bits: tl.tensor
    dither: tl.tensor
    rest_bits: tl.tensor


class Coding(NamedTuple):
    head: Head
    sent: tl.tensor  # by place, as 0 or 1
    numbers: tl.tensor  # by place: what is sent, or 0
    modes: tl.tensor  # this and the next two are by block
    counts: tl.tensor  # of the places that are sent
    bits: tl.tensor  # of its mask and its codes


@inline
def entry_bytes(frame: Frame) -> tl.tensor:
    return 2 + (frame.size > 1 << 16).to(tl.int32) + (frame.size > 1 << 24).to(tl.int32)


@inline
def entry_at(frame: Frame, tables: tl.tensor, group: tl.tensor) -> tl.tensor:
    """Where the directory has a group. The groups themselves follow the last entry."""
    return RICE_HEADER + TABLE_BYTES * tables + group * entry_bytes(frame)


@inline
def in_bytes(bits: tl.tensor) -> tl.tensor:
    return (bits + 7) & -8


@inline
def descriptor_bits(head: Head) -> tl.tensor:
    return head.choice_bits + head.mode_bits + (head.dither >> 1)


@inline
def head_bits(head: Head, lengths: tl.tensor) -> tl.tensor:
    """With the descriptors."""
    return 8 * HEAD_BYTES + in_bytes(group_sum((lengths > 0).to(tl.int32)) * descriptor_bits(head))


@inline
def is_masked(modes: tl.tensor) -> tl.tensor:
    """Whether there is a mask of single values."""
    return (modes >= NONZERO) & (modes < NAN)


@inline
def is_plain(modes: tl.tensor) -> tl.tensor:
    return (modes >= PLAIN) & (modes < NONZERO)


@inline
def low_bits(modes: tl.tensor) -> tl.tensor:
    return tl.where(is_masked(modes), modes - NONZERO, tl.where(is_plain(modes), modes - PLAIN, 0))


@inline
def mask_marks(modes: tl.tensor, lengths: tl.tensor) -> tl.tensor:
    return tl.where(is_masked(modes), lengths, tl.where(modes == QUADS, (lengths + 3) >> 2, 0))


@inline
def _better_k(numbers: tl.tensor, count: tl.tensor, k: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Of k and k + 1 for `count` numbers, and the bits that they then take."""
    high = numbers >> k
    both = tl.where(high < ESCAPE, high, ESCAPE + ESCAPE_BITS)
    both |= tl.where(high < 2 * ESCAPE, high >> 1, ESCAPE + ESCAPE_BITS) << 16
    sums = block_sums(both)
    first, second = sums & 0xFFFF, (sums >> 16) + in_bytes(count)
    bits = tl.minimum(first, second) + k * in_bytes(count) + count
    return k + (second < first).to(tl.int32), bits


@inline
def code(values: Values, steps: Steps, codes: tl.tensor) -> Coding:
    lengths, places = values.lengths, places_in_runs(codes.shape[2])
    nonzero = (codes > 0).to(tl.int32)
    within = within_run(codes.shape[2])
    quads = ((run_sums(nonzero << within) >> (within & -4)) & 15 != 0).to(tl.int32)

    # The mean logarithm, in eighths, says what k suits, and outliers hardly move it.
    logarithms = ((codes + 1).to(tl.float32).to(tl.int32, bitcast=True) >> 20) - 8 * 127
    sums = block_sums((logarithms << 16) | nonzero)
    total, marked, in_quads = sums >> 16, sums & 0xFFFF, block_sums(quads)
    guess = clip((total // tl.maximum(lengths, 1) - 1) >> 3, 0, MAX_K - 1)
    k, bits = _better_k(codes, lengths, guess)
    guess = clip((total // tl.maximum(marked, 1) - 2) >> 3, 0, MAX_K - 2)
    masked_k, masked_bits = _better_k(codes - nonzero, marked, guess)

    # A mask must save enough to pay for wider descriptors.
    saving = lengths - in_quads - in_bytes((lengths + 3) >> 2)
    saving = tl.where((k == 0) & (saving > 4), saving, 0)
    modes = tl.where(saving > 0, QUADS, PLAIN + k)
    masked = masked_bits + in_bytes(lengths) + 16 < bits - saving
    modes = tl.where(marked > 0, tl.where(masked, NONZERO + masked_k, modes), EMPTY)
    modes = tl.where(values.scales.peaks < INF, modes, NAN)

    masked, k = is_masked(modes), low_bits(modes)
    sent = tl.where(is_plain(modes), (places < lengths).to(tl.int32), quads)
    sent, numbers = tl.where(masked, nonzero, sent), tl.where(masked, codes - nonzero, codes)
    counts = tl.where(masked, marked, tl.where(is_plain(modes), lengths, in_quads))
    high = numbers >> k
    rest_bits = bit_length(tl.maximum(group_max(high) - ESCAPE, 0))
    bits = block_sums(tl.where(high < ESCAPE, high, ESCAPE + rest_bits))
    bits += counts + k * in_bytes(counts) + in_bytes(mask_marks(modes, lengths))

    live = lengths > 0
    least = group_min(tl.where(live, modes, NAN))
    dither = tl.where(
        group_min(tl.where(live, steps.dithered, 1)) == 1, 1, 2 * group_max(steps.dithered)
    )
    choice_bits, mode_bits = (
        bit_length(group_max(steps.choices)),
        bit_length(group_max(modes) - least),
    )
    head = Head(choice_bits, least, mode_bits, dither, rest_bits)
    return Coding(head, sent, numbers, modes, counts, bits)
