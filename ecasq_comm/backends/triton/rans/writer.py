"""Lays out a rANS body in a frame of zeros, as `serialize` in format/rans.py does."""

import triton.language as tl

from ..arithmetic import before
from ..constants import (
    BLOCK,
    CHUNK_BLOCKS,
    CLASS_BYTES,
    CLASS_SLOTS,
    CONTEXTS,
    ENERGY,
    ERROR,
    FEW_LANES,
    FIRST_CLASS,
    GROUP,
    OVERRUNS,
    RANS,
    RANS_HEADER,
    STRIP,
    SYMBOL_SLOTS,
    TOTAL,
)
from ..draws import fresh
from ..frames import Frame, Index, frame_of, load32, write, write_prefix
from ..launch import constant, inline, kernel
from ..workspace import (
    CLASSES,
    CODER_TABLE,
    CODING,
    DITHER,
    EXPONENT,
    FITTED,
    PACKING,
    STEP,
    Bucket,
    Work,
    bucket_of,
    class_field,
    estimated,
    key_of,
    noise_of,
    owner_of,
    problem_of,
    record_of,
)
from .geometry import code_width, code_words, codes_after
from .planning import (
    COARSE,
    CODED_BLOCKS,
    CODES_AT,
    LISTED_CLASSES,
    MEMBERS,
    NUMBER,
    WEIGHT,
    Chunks,
    block_codes,
    fill,
)
from .states import SPILLED
from .tables import ENTRIES, LENGTH, LOWEST, ROWS

ATTEMPTS = constant(2)


@inline
def _planned(
    work: Work, bucket: Bucket, frame: Frame, tables: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The problem, the entries and the rows of each table; two a class, and empty if unused."""
    record = record_of(work, frame)
    slots = load32(record + COARSE + tables)
    used = (tables & 1 == 0) | (slots != load32(record + COARSE + (tables & -2)))
    used &= load32(record + MEMBERS + (tables >> 1)) > 0
    problems = problem_of(bucket, tables >> 1, slots)
    entries = tl.load(work.tables + problems * LENGTH + ENTRIES, used, 0).to(tl.int32)
    return problems, entries, tl.load(work.tables + problems * LENGTH + ROWS, used, 0).to(tl.int32)


@kernel(warps=8)
def review(
    index: Index,
    work: Work,
    chunks: Chunks,
    buffer: tl.tensor,
    totals: tl.tensor,
    attempt: tl.int32,
    time_share: tl.int32,
) -> None:
    """If a frame's chunks fit, begin it. If not, plan another attempt or leave it to `pack`."""
    frame = frame_of(index, buffer, tl.program_id(0))
    record = record_of(work, frame)
    if tl.load(record) != CODING:
        return
    bucket, classes = bucket_of(work, owner_of(work, frame)), load32(record + LISTED_CLASSES)
    count = tl.cdiv(load32(record + CODED_BLOCKS), CHUNK_BLOCKS)
    words = tl.zeros_like(count).to(tl.int64)
    for strip in range(0, count, STRIP):
        chunk = strip + tl.arange(0, STRIP)
        rests = chunks.rests + GROUP * frame.first_group + chunk * CHUNK_BLOCKS
        lengths = (tl.load(rests, chunk < count, -2 * FEW_LANES) + 2 * FEW_LANES).to(tl.int64)
        tl.store(
            chunks.ends + frame.first_group + chunk, words + tl.cumsum(lengths, 0), chunk < count
        )
        words += tl.sum(lengths, 0)
    _, entries, rows = _planned(work, bucket, frame, tl.arange(0, 2 * CLASS_SLOTS))
    codes_at = codes_after(RANS_HEADER + CLASS_BYTES * classes, tl.sum(entries * rows, 0))
    overrun = codes_at + 4 * (code_words(frame, classes) + count) + 2 * words - frame.size

    tl.debug_barrier()
    if overrun <= 0:
        _write_header(work, bucket, frame, attempt)
        _write_tables(work, bucket, frame)
        tl.store(record + CODES_AT, codes_at)
        tl.store(record, FITTED)
    else:
        tl.atomic_add(totals + OVERRUNS, 1.0, sem="relaxed")
        if attempt == ATTEMPTS - 1:
            tl.store(record, PACKING)
        else:
            fill(work, bucket, frame, overrun, time_share)


@inline
def _write_header(work: Work, bucket: Bucket, frame: Frame, attempt: tl.tensor) -> None:
    record, key = record_of(work, frame), key_of(work, frame.number)
    noise = fresh(noise_of(work, frame), attempt)
    write_prefix(frame, tl.zeros_like(key) + RANS, key)
    write(frame, 8, noise.low, True, tl.int32)
    write(frame, 12, noise.high, True, tl.int32)
    write(frame, 16, load32(record + WEIGHT) | (CHUNK_BLOCKS << 16), True, tl.int32)
    counts = load32(record + LISTED_CLASSES) | (FEW_LANES << 8)
    write(frame, 20, counts | (noise.flip << 16), True, tl.int32)

    tables = tl.arange(0, 2 * CLASS_SLOTS)
    problems, entries, rows = _planned(work, bucket, frame, tables)
    at, used = RANS_HEADER + CLASS_BYTES * load32(record + NUMBER + (tables >> 1)), entries > 0
    exponents = class_field(work, bucket, tables >> 1, EXPONENT)
    write(frame, at, exponents, used & (tables & 1 == 0), tl.int16)
    at += 2 + 4 * (tables & 1)
    write(frame, at, estimated(work, problems, STEP, used).to(tl.int32), used, tl.int8)
    write(frame, at + 1, tl.load(work.tables + problems * LENGTH + LOWEST, used), used, tl.int8)
    write(frame, at + 2, entries, used, tl.uint8)
    dither = estimated(work, problems, DITHER, used).to(tl.int32)
    write(frame, at + 3, dither | tl.where(rows > 1, 128, 0), used, tl.uint8)


@inline
def _write_tables(work: Work, bucket: Bucket, frame: Frame) -> None:
    at = RANS_HEADER + CLASS_BYTES * load32(record_of(work, frame) + LISTED_CLASSES)
    places = tl.arange(0, CONTEXTS * SYMBOL_SLOTS)[None, :]
    row, entry = places // SYMBOL_SLOTS, places % SYMBOL_SLOTS
    for first in range(0, 2 * load32(bucket.found + CLASSES), 2):
        problems, entries, rows = _planned(work, bucket, frame, first + tl.arange(0, 2)[:, None])
        listed = (entry < entries) & (row < rows)
        table = work.tables + problems * LENGTH + CODER_TABLE + places
        start, end = tl.load(table, listed).to(tl.int32), tl.load(table + 1, listed).to(tl.int32)
        fields = ((end - start) & (TOTAL - 1)) | (start & -TOTAL)
        offsets = before(entries * rows, 0) + row * entries + entry
        write(frame, at + 2 * offsets, fields, listed, tl.uint16)
        at += 2 * tl.sum(entries * rows)


@kernel(warps=16)
def emit(index: Index, work: Work, chunks: Chunks, buffer: tl.tensor, totals: tl.tensor) -> None:
    """Finish the frames that fit. A program writes GROUP each of code words, heads and blocks."""
    frame = frame_of(index, buffer, tl.load(index.owners + tl.program_id(0)))
    record, first = record_of(work, frame), GROUP * (tl.program_id(0) - frame.first_group)
    if tl.load(record) != FITTED:
        return
    mine, classes = first + tl.arange(0, GROUP), load32(record + LISTED_CLASSES)
    active, codes_at = load32(record + CODED_BLOCKS), load32(record + CODES_AT)
    count, ends_at = tl.cdiv(active, CHUNK_BLOCKS), codes_at + 4 * code_words(frame, classes)
    words = (frame.data + ends_at + 4 * count).to(tl.pointer_type(tl.int16))
    ends = chunks.ends + frame.first_group

    if first < code_words(frame, classes):
        width, slots = code_width(classes), tl.arange(0, 32)[None, :]
        blocks = mine[:, None] * (32 // width) + slots
        found = block_codes(work, bucket_of(work, owner_of(work, frame)), frame) + blocks
        codes = tl.load(found, (slots < 32 // width) & (blocks < frame.blocks), 0)
        numbers = load32(record + NUMBER + tl.maximum(codes - FIRST_CLASS, 0))
        codes = tl.where(codes < FIRST_CLASS, codes, FIRST_CLASS + numbers)
        fields = tl.sum(codes << (slots * width & 31), 1)
        write(frame, codes_at + 4 * mine, fields, mine < code_words(frame, classes), tl.int32)

    if first < count:
        live, lanes = mine < count, tl.arange(0, FEW_LANES)[None, :]
        write(frame, ends_at + 4 * mine, tl.load(ends + mine, live), live, tl.int32)
        heads = words + tl.load(ends + mine - 1, live & (mine > 0), 0)[:, None] + 2 * lanes
        kept = chunks.heads + (frame.first_group + mine)[:, None] * FEW_LANES + lanes
        states = tl.load(kept, live[:, None])
        tl.store(heads, states.to(tl.int16), live[:, None])
        tl.store(heads + 1, (states >> 16).to(tl.int16), live[:, None])

    if first < active:
        live, positions = mine < active, GROUP * frame.first_group + mine
        starts = tl.load(ends + mine // CHUNK_BLOCKS, live, 0)
        _write_words(
            chunks, words + starts - tl.load(chunks.rests + positions, live, 0), positions, live
        )
        moments = chunks.moments + 2 * tl.program_id(0)
        tl.atomic_add(totals + ERROR, tl.load(moments), sem="relaxed")
        tl.atomic_add(totals + ENERGY, tl.load(moments + 1), sem="relaxed")


@inline
def _write_words(chunks: Chunks, words: tl.tensor, positions: tl.tensor, live: tl.tensor) -> None:
    """Close up each block's words: row by row, those of its symbols and then of its raw bits."""
    places = (
        tl.arange(0, BLOCK // FEW_LANES)[:, None] * FEW_LANES + tl.arange(0, FEW_LANES)[None, :]
    )
    at = positions[:, None, None].to(tl.int64) * BLOCK + places[None, :, :]
    spills = tl.load(chunks.recipes + at, live[:, None, None], 0)
    first, second = spills & SPILLED != 0, spills < 0
    both = first.to(tl.int32) | (second.to(tl.int32) << 16)  # one scan counts the two kinds
    taken, in_row = before(both, 2), tl.sum(both, 2)
    rows = words[:, None] + before((in_row & 0xFFFF) + (in_row >> 16), 1)
    tl.store(rows[:, :, None] + (taken & 0xFFFF), spills.to(tl.int16), first)
    rows += in_row & 0xFFFF
    tl.store(rows[:, :, None] + (taken >> 16), tl.load(chunks.raws + at, second), second)
