"""Writes a Rice body into a frame of zeros, as the serializers of format/rice.py do.

The bits that 32 neighbouring values have in a plane are closed up into one word by a prefix sum,
and the words are laid end to end by another. Groups share words, so all are written with `or`.
"""

import triton.language as tl

from ..arithmetic import as_double, before, dithered, squared_unit
from ..constants import (
    CELL,
    ENERGY,
    ERROR,
    ESCAPE,
    HEAD_BYTES,
    LISTED,
    OFFSET_BIAS,
    QUADS,
    RICE,
    RICE_HEADER,
    STEPS_PER_OCTAVE,
    TABLE_BYTES,
    TOP_BIAS,
)
from ..draws import centred
from ..frames import Frame, Index, load32, locate, write, write_prefix
from ..launch import inline, kernel
from ..rate import all_classes
from ..tiles import (
    RUN,
    RUNS,
    all_blocks,
    all_places,
    block_sums,
    earlier_blocks,
    group_max,
    group_sum,
    run_sums,
    tiled,
    within_run,
)
from ..workspace import (
    CAP,
    CODER_TABLE,
    EXPONENT,
    FITTED,
    MAIN_STEP,
    PICKS,
    TABLES,
    Bucket,
    Work,
    bucket_of,
    class_field,
    key_of,
    noise_of,
    owner_of,
    problem_of,
    record_of,
)
from .modes import (
    Coding,
    code,
    descriptor_bits,
    head_bits,
    in_bytes,
    is_masked,
    low_bits,
    mask_marks,
)
from .steps import Steps, quantize, steps_at, unpack_pick, values_of
from .tables import LENGTH


@inline
def write_header(work: Work, bucket: Bucket, frame: Frame) -> None:
    key, noise = key_of(work, frame.number), noise_of(work, frame)
    write_prefix(frame, tl.zeros_like(key) + RICE, key)
    write(frame, 8, noise.low, True, tl.int32)
    write(frame, 12, noise.high, True, tl.int32)
    step, phase = load32(bucket.found + MAIN_STEP), load32(bucket.found + CAP) & 7
    write(frame, 16, (step & 0xFFFF) | (phase << 16) | (noise.flip << 24), True, tl.int32)
    write(frame, 20, load32(bucket.found + TABLES), True, tl.int32)

    index, places = tl.trans(all_classes()), tl.arange(0, 2 * LISTED)[None, :]
    scales = STEPS_PER_OCTAVE * class_field(work, bucket, index, EXPONENT).to(tl.int32)
    for fine in range(2):
        picks = class_field(work, bucket, index, PICKS + fine).to(tl.int32)
        choices, slots, dither, steps = unpack_pick(picks)
        at, listed = RICE_HEADER + TABLE_BYTES * (choices - 1), choices > 0
        write(frame, at, ((scales + steps + CELL) & 0xFFFF) | (dither << 16), listed, tl.int32)
        table = work.tables + problem_of(bucket, index, slots) * LENGTH + CODER_TABLE
        write(frame, at + 4 + places, tl.load(table + places, listed), listed, tl.uint8)


@inline
def _put(words: tl.tensor, at: tl.tensor, fields: tl.tensor) -> None:
    """Fields of up to 32 bits, at any bit."""
    fields, shifts = fields.to(tl.uint32, bitcast=True), (at & 31).to(tl.uint32)
    low, high = fields << shifts, (fields >> 1) >> (shifts ^ 31)
    tl.atomic_or(tiled(words + (at >> 5)), low, low != 0, sem="relaxed")
    tl.atomic_or(tiled(words + ((at >> 5) + 1)), high, high != 0, sem="relaxed")


@inline
def _write_head(
    words: tl.tensor, at: tl.tensor, steps: Steps, coding: Coding, lengths: tl.tensor
) -> None:
    head = coding.head
    first = (steps.offset + OFFSET_BIAS) | ((steps.top + TOP_BIAS) << 9)
    _put(words, at, first | (head.choice_bits << 21) | (head.least << 25))
    _put(words, at + 30, head.mode_bits | (head.dither << 3) | (head.rest_bits << 5))
    fields = (coding.modes - head.least) | ((steps.dithered & (head.dither >> 1)) << head.mode_bits)
    fields = tl.where(lengths > 0, steps.choices | (fields << head.choice_bits), 0)
    _put(words, at + 8 * HEAD_BYTES + all_blocks() * descriptor_bits(head), fields)


@inline
def _write_codes(words: tl.tensor, at: tl.tensor, coding: Coding, lengths: tl.tensor) -> None:
    places, runs = within_run(RUN), tl.arange(0, RUNS)[:, None, None]
    quads, sizes = coding.modes == QUADS, in_bytes(mask_marks(coding.modes, lengths))
    marks = tl.where(quads & (places & 3 == 0), coding.sent << (places >> 2), 0)
    marks = run_sums(tl.where(is_masked(coding.modes), coding.sent << places, marks))
    _put(words, at + earlier_blocks(sizes) + runs * tl.where(quads, RUN // 4, RUN), marks)
    at += group_sum(sizes)

    ks, pitch, going = low_bits(coding.modes), in_bytes(coding.counts), coding.sent
    ranks, planes = before(going, 2), at + earlier_blocks(ks * pitch) + before(run_sums(going), 0)
    for bit in range(group_max(ks)):
        fields = run_sums(((coding.numbers >> bit) & 1) << ranks)
        _put(words, planes + bit * pitch, tl.where(bit < ks, fields, 0))
    at += group_sum(ks * pitch)

    # The last plane has a zero for each escape, and their rests follow it.
    high, plane = coding.numbers >> ks, 0
    while plane <= ESCAPE:
        counts, ranks = run_sums(going), before(going, 2)
        by_block = tl.sum(counts, 0, keep_dims=True)
        earlier, count = before(counts, 0) + earlier_blocks(by_block), group_sum(by_block)
        if plane < ESCAPE:
            going = (high > plane).to(tl.int32)
            _put(words, at + earlier, run_sums(going << ranks))
        else:
            rests = at + count + (earlier + ranks) * coding.head.rest_bits
            _put(words, rests, tl.maximum(high - ESCAPE, 0))
        at += count
        plane = tl.where(count > 0, plane + 1, ESCAPE + 1)


@kernel(warps=16)
def write_groups(
    index: Index,
    work: Work,
    x: tl.tensor,
    buffer: tl.tensor,
    places: tl.tensor,
    totals: tl.tensor,
    largest: tl.int64,
) -> None:
    """Code each group at its offset, with the draws that it was sized with, into its place."""
    frame, group = locate(index, buffer)
    if tl.load(record_of(work, frame)) != FITTED:
        return
    place, offset = (
        tl.load(places + 2 * tl.program_id(0)),
        tl.load(places + 2 * tl.program_id(0) + 1),
    )
    if place == 0:
        return
    bucket = bucket_of(work, owner_of(work, frame))
    values = values_of(
        work, bucket, x + group.starts, all_places(), group.lengths, as_double(largest)
    )
    steps = steps_at(values, offset)
    draws = centred(noise_of(work, frame), group.blocks, all_places())
    codes, levels = quantize(steps, draws)

    errors = dithered(levels.to(tl.float32), draws, steps.dither) - steps.y
    errors = block_sums(tl.where(all_places() < group.lengths, errors * errors, 0.0))
    energies, units = block_sums(steps.y * steps.y), squared_unit(steps.units)
    tl.atomic_add(totals + ERROR, group_sum(units * errors), sem="relaxed")
    tl.atomic_add(totals + ENERGY, group_sum(units * energies), sem="relaxed")

    coding = code(values, steps, codes)
    words, at = frame.data.to(tl.pointer_type(tl.uint32)) + (place >> 2), 8 * (place & 3)
    _write_head(words, at, steps, coding, group.lengths)
    _write_codes(words, at + head_bits(coding.head, group.lengths), coding, group.lengths)
