"""Lays out a coded frame, as `serialize` in reference/body.py does. The frame starts as zeros."""

import triton.language as tl

from .constants import (
    BLOCK,
    CLASS_BYTES,
    CLASS_SLOTS,
    CODED,
    ENERGY,
    ERROR,
    FORMAT_VERSION,
    HEADER_BYTES,
    OVERRUNS,
    PRECISION,
    STRIP,
    SYMBOL_SLOTS,
    TOTAL,
)
from .geometry import code_width, code_words, codes_at, ends_at, tables_at, write
from .launch import inline, kernel
from .rans import SPILLED
from .rate import ladder_of, retreat
from .symbols import symbol_of
from .workspace import (
    ACTIVE,
    CLASSES,
    COARSE,
    CODING,
    ENTRIES,
    EXPONENTS,
    FINE,
    FITTED,
    LISTED,
    PACKING,
    STAGE,
    WEIGHT,
    Work,
    problem_of,
)


@inline
def _planned(work: Work, tables: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The rung, the problem and the length of each table; two for a class, and 0 long if unused."""
    index, fine = tables >> 1, tables & 1 == 1
    rungs = tl.load(work.state + tl.where(fine, FINE, COARSE) + index)
    used = ~fine | (rungs != tl.load(work.state + COARSE + index))
    problems = problem_of(index, rungs)
    return tl.where(used, rungs, 0), problems, tl.load(work.state + ENTRIES + problems, used, 0)


@kernel(warps=8)
def review(
    work: Work,
    frame: tl.tensor,
    totals: tl.tensor,
    key: tl.int32,
    last: tl.int32,
    size: tl.int32,
    count: tl.int32,
    chunk_blocks: tl.int32,
    lanes: tl.int32,
    cap: tl.int32,
    time_share: tl.int32,
) -> None:
    """If the coded chunks fit, begin the frame. If not, plan another attempt, unless `last`."""
    if tl.load(work.state + STAGE) != CODING:
        return
    classes = tl.load(work.state + CLASSES)
    chunks = tl.cdiv(tl.load(work.state + ACTIVE), chunk_blocks)
    words = tl.zeros_like(chunks).to(tl.int64)
    for strip in range(0, chunks, STRIP):
        chunk = strip + tl.arange(0, STRIP)
        lengths = tl.load(work.rests + chunk * chunk_blocks, chunk < chunks, 0) + 2 * lanes
        lengths = tl.where(chunk < chunks, lengths, 0).to(tl.int64)
        tl.store(work.ends + chunk, words + tl.cumsum(lengths, 0), chunk < chunks)
        words += tl.sum(lengths, 0)
    entries = tl.sum(_planned(work, tl.arange(0, 2 * CLASS_SLOTS))[2], 0)
    needed = ends_at(classes, entries, count) + 4 * chunks + 2 * words

    tl.debug_barrier()
    if needed <= size:
        _write_header(work, frame, key, chunk_blocks, lanes)
        _write_tables(work, frame)
        _add_moments(work, totals)
        tl.store(work.state + LISTED, entries)
        tl.store(work.state + STAGE, FITTED)
    else:
        tl.atomic_add(totals + OVERRUNS, 1.0, sem="relaxed")
        if last:
            tl.store(work.state + STAGE, PACKING)
        else:
            retreat(
                work, ladder_of(work, count, chunk_blocks, lanes, cap), size, needed, time_share
            )


@inline
def _write_header(
    work: Work, frame: tl.tensor, key: tl.tensor, chunk_blocks: tl.tensor, lanes: tl.tensor
) -> None:
    classes = tl.load(work.state + CLASSES)
    header = frame.to(tl.pointer_type(tl.int32))
    tl.store(header, FORMAT_VERSION | (CODED << 8) | (classes << 16) | (lanes << 24))
    tl.store(header + 1, key)
    tl.store(header + 2, tl.load(work.state + WEIGHT) | (chunk_blocks << 16))

    tables = tl.arange(0, 2 * CLASS_SLOTS)
    index, fine = tables >> 1, tables & 1
    rungs, problems, lengths = _planned(work, tables)
    lowest = symbol_of(tl.load(work.tables + problems * SYMBOL_SLOTS, lengths > 0, 0))
    at, live = HEADER_BYTES + CLASS_BYTES * index, index < classes
    write(frame, at, tl.load(work.state + EXPONENTS + index), live & (fine == 0), tl.int16)
    write(frame, at + 2 + 3 * fine, rungs, live, tl.int8)
    write(frame, at + 3 + 3 * fine, lowest, live, tl.int8)
    write(frame, at + 4 + 3 * fine, lengths, live, tl.uint8)


@inline
def _write_tables(work: Work, frame: tl.tensor) -> None:
    classes = tl.load(work.state + CLASSES)
    at, entries = tables_at(classes), tl.arange(0, SYMBOL_SLOTS)[None, :]
    for first in range(0, 2 * classes, 8):
        _, problems, lengths = _planned(work, first + tl.arange(0, 8))
        listed = entries < lengths[:, None]
        table = work.tables + problems[:, None] * SYMBOL_SLOTS + entries
        recipes, previous = tl.load(table, listed, 0), tl.load(table - 1, listed & (entries > 0), 0)
        gaps = tl.where(entries > 0, symbol_of(recipes) - symbol_of(previous), 1)
        fields = (TOTAL - (recipes & (TOTAL - 1))) | ((gaps - 1) << PRECISION)
        places = (tl.cumsum(lengths, 0) - lengths)[:, None] + entries
        write(frame, at + 2 * places, fields, listed, tl.uint16)
        at += 2 * tl.sum(lengths, 0)


@inline
def _add_moments(work: Work, totals: tl.tensor) -> None:
    active, which = tl.load(work.state + ACTIVE), tl.arange(0, 2)
    sums = tl.zeros((STRIP, 2), tl.float64)
    for strip in range(0, active, STRIP):
        positions = strip + tl.arange(0, STRIP)[:, None]
        sums += tl.load(work.moments + 2 * positions + which[None, :], positions < active, 0.0)
    tl.atomic_add(totals + tl.where(which == 0, ERROR, ENERGY), tl.sum(sums, 0), sem="relaxed")


@kernel(warps=4)
def emit(
    work: Work,
    frame: tl.tensor,
    count: tl.int32,
    chunk_blocks: tl.int32,
    WIDTH: tl.constexpr,
    BLOCKS: tl.constexpr,
) -> None:
    """Finish a frame that fits. A program writes BLOCKS each of code words, heads and blocks."""
    if tl.load(work.state + STAGE) != FITTED:
        return
    mine = tl.program_id(0) * BLOCKS + tl.arange(0, BLOCKS)
    classes, entries = tl.load(work.state + CLASSES), tl.load(work.state + LISTED)
    active = tl.load(work.state + ACTIVE)
    chunks, ends = tl.cdiv(active, chunk_blocks), ends_at(classes, entries, count)
    words = (frame + ends + 4 * chunks).to(tl.pointer_type(tl.int16))

    if tl.program_id(0) * BLOCKS < code_words(count, classes):
        width, slots = code_width(classes), tl.arange(0, 32)[None, :]
        blocks = mine[:, None] * (32 // width) + slots
        codes = tl.load(work.codes + blocks, (slots < 32 // width) & (blocks < count), 0)
        fields = tl.sum(codes << (slots * width & 31), 1)
        at = codes_at(classes, entries) + 4 * mine
        write(frame, at, fields, mine < code_words(count, classes), tl.int32)

    if tl.program_id(0) * BLOCKS < chunks:
        live, lanes = mine < chunks, tl.arange(0, WIDTH)[None, :]
        write(frame, ends + 4 * mine, tl.load(work.ends + mine, live), live, tl.int32)
        heads = words + tl.load(work.ends + mine - 1, live & (mine > 0), 0)[:, None] + 2 * lanes
        states = tl.load(work.heads + mine[:, None] * WIDTH + lanes, live[:, None])
        tl.store(heads, states.to(tl.int16), live[:, None])
        tl.store(heads + 1, (states >> 16).to(tl.int16), live[:, None])

    end = tl.load(work.ends + mine // chunk_blocks, mine < active, 0)
    _write_words(
        work, words + end - tl.load(work.rests + mine, mine < active, 0), mine, active, WIDTH
    )


@inline
def _write_words(
    work: Work, words: tl.tensor, positions: tl.tensor, active: tl.tensor, WIDTH: tl.constexpr
) -> None:
    """Close up each block's words: row by row, those of its symbols and then of its raw bits."""
    places = tl.arange(0, BLOCK // WIDTH)[:, None] * WIDTH + tl.arange(0, WIDTH)[None, :]
    at = positions[:, None, None].to(tl.int64) * BLOCK + places[None, :, :]
    spills = tl.load(work.recipes + at, positions[:, None, None] < active, 0)
    first, second = spills & SPILLED != 0, spills < 0
    both = first.to(tl.int32) | (second.to(tl.int32) << 16)  # one scan counts the two kinds
    taken, in_row = tl.cumsum(both, 2) - both, tl.sum(both, 2)
    lengths = (in_row & 0xFFFF) + (in_row >> 16)
    rows = words[:, None] + (tl.cumsum(lengths, 1) - lengths)
    tl.store(rows[:, :, None] + (taken & 0xFFFF), spills.to(tl.int16), first)
    rows += in_row & 0xFFFF
    tl.store(rows[:, :, None] + (taken >> 16), tl.load(work.raws + at, second), second)
