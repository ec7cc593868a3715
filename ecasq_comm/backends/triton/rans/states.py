"""Interleaved rANS, as in reference/rans_states.py.

A lane's state passes from row to row, so these two kernels wait on latency, not on memory. Their
loops hold that chain and little else: rounding, laying out words and adding are done by kernels
that take all blocks at once. Tiles are [chunks, lanes], and grids are tiles of chunks by frames.
"""

import triton.language as tl

from ..constants import (
    BLOCK,
    CHUNK_BLOCKS,
    CORE,
    FEW_LANES,
    GROUP,
    MANY_LANES,
    PRECISION,
    RANS,
    STATE_FLOOR,
    SYMBOL_SLOTS,
    TOTAL,
)
from ..draws import centred, context_of
from ..frames import Frame, Index, frame_of, load32, mode_of, read
from ..histograms import padded
from ..launch import constant, inline, kernel
from ..workspace import CODING, Work, record_of
from . import planning
from .geometry import code_words
from .inbox import CODED_BLOCKS, CODES_AT, FAULT, LATE_FAULT, ROW_MASKS, Inbox, facts_of, first_row
from .planning import Chunks
from .reader import header_of, noise_in
from .symbols import level_of, raw_bits, unpack_recipe

SPILLED = constant(0x7FFFFFFF)  # not zero in a coded place whose symbol spilled a word
RAW_SPILLED = constant(-(1 << 31))  # set in one whose raw bits did


@kernel(warps=1)
def encode(index: Index, work: Work, chunks: Chunks, buffer: tl.tensor, TILE: tl.constexpr) -> None:
    """Code chunks from their last row to their first. Each word stays at the place it came from."""
    frame = frame_of(index, buffer, tl.program_id(1))
    record = record_of(work, frame)
    if tl.load(record) != CODING:
        return
    numbers = tl.program_id(0) * TILE + tl.arange(0, TILE)[:, None]
    lanes = tl.arange(0, FEW_LANES)[None, :]
    length = load32(record + planning.CODED_BLOCKS) - numbers * CHUNK_BLOCKS
    length = tl.maximum(tl.minimum(length, CHUNK_BLOCKS), 0)
    first = GROUP * frame.first_group + numbers * CHUNK_BLOCKS
    recipes = chunks.recipes + first.to(tl.int64) * BLOCK + lanes
    raws = chunks.raws + first.to(tl.int64) * BLOCK + lanes

    # Recipes are loaded four rows ahead, so that the chain does not wait for memory.
    states = tl.full((TILE, FEW_LANES), STATE_FLOOR, tl.int32)
    words, at = tl.zeros_like(states), tl.max(length) * BLOCK - 4 * FEW_LANES
    ahead = _four_rows(recipes, at, length)
    while at >= 0:
        rows, live = ahead, at < length * BLOCK
        ahead = _four_rows(recipes, at - 4 * FEW_LANES, length)
        for row in tl.static_range(3, -1, -1):
            place = at + row * FEW_LANES
            states, words = _encode_row(
                states, words, rows[row], recipes + place, raws + place, live
            )
        if at & (BLOCK - 1) == 0:
            tl.store(chunks.rests + first + at // BLOCK, tl.sum(words, 1, keep_dims=True), live)
        at -= 4 * FEW_LANES
    tl.store(chunks.heads + (frame.first_group + numbers) * FEW_LANES + lanes, states, length > 0)


@inline
def _four_rows(recipes: tl.tensor, at: tl.tensor, length: tl.tensor) -> tuple[tl.tensor, ...]:
    rows, live = recipes + at, at < tl.where(at >= 0, length * BLOCK, at)
    return (
        tl.load(rows, live, 0),
        tl.load(rows + FEW_LANES, live, 0),
        tl.load(rows + 2 * FEW_LANES, live, 0),
        tl.load(rows + 3 * FEW_LANES, live, 0),
    )


@inline
def _encode_row(
    states: tl.tensor,
    words: tl.tensor,
    recipes: tl.tensor,
    spills: tl.tensor,
    raws: tl.tensor,
    live: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """A program is one warp, and a spill depends on the recipe that it replaces."""
    slack, start, width = unpack_recipe(recipes)
    marks = tl.zeros_like(states)
    if tl.max(width) > 0:
        raw = tl.load(raws, width > 0, 0).to(tl.int32)
        full = states >> (31 - width) != 0
        tl.debug_barrier()
        tl.store(raws, states.to(tl.int16), full)
        states = (tl.where(full, states >> 16, states) << width) | raw
        marks = tl.where(full, RAW_SPILLED, 0)
        words += full.to(tl.int32)

    frequency = TOTAL - slack
    full = states >> (31 - PRECISION) >= frequency
    tl.store(spills, tl.where(full, states | marks, marks), live)
    states = tl.where(full, states >> 16, states)
    return states + states // frequency * slack + start, words + full.to(tl.int32)


@inline
def _refill(
    states: tl.tensor, words: tl.tensor, cursor: tl.tensor, last: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Give each low state a word, in lane order. `cursor` is the last word taken."""
    low = states < STATE_FLOOR
    taken = low.to(tl.int32)
    fresh = tl.load(words + tl.minimum(cursor + tl.cumsum(taken, 1), last), low).to(tl.int32)
    return tl.where(low, (states << 16) | fresh, states), cursor + tl.sum(taken, 1, keep_dims=True)


@kernel(warps=1, registers=128)
def decode(index: Index, inbox: Inbox, buffer: tl.tensor, TILE: tl.constexpr) -> None:
    """Take the levels out of the chunks. A sender may have cut more of them than the grid has."""
    frame = frame_of(index, buffer, tl.program_id(1))
    facts = facts_of(inbox, frame)
    if (mode_of(frame) != RANS) | (tl.load(facts + FAULT) != 0):
        return
    header, active = header_of(frame), tl.load(facts + CODED_BLOCKS)
    chunks = tl.cdiv(active, header.chunk_blocks)
    ends_at = tl.load(facts + CODES_AT) + 4 * code_words(frame, header.classes)
    words_at = ends_at + 4 * chunks
    words = (frame.data + words_at).to(tl.pointer_type(tl.uint16))
    for tile in range(tl.program_id(0) * TILE, chunks, tl.num_programs(0) * TILE):
        chunk = tile + tl.arange(0, TILE)[:, None]
        live, first = chunk < chunks, chunk * header.chunk_blocks
        start = read(frame, ends_at + 4 * (chunk - 1), live & (chunk > 0), tl.int32)
        end = read(frame, ends_at + 4 * chunk, live, tl.int32)
        inside = (start >= 0) & (start < end) & (end - start >= 2 * header.lanes)
        inside &= live & (end <= (frame.size - words_at) >> 1)
        length = tl.where(inside, tl.minimum(active - first, header.chunk_blocks), 0)
        intact = _decode_chunks(index, inbox, frame, first, length, header.lanes, words, start, end)
        tl.atomic_max(facts + LATE_FAULT + 0 * chunk, 1, live & ~(inside & intact), sem="relaxed")


@inline
def _decode_chunks(
    index: Index,
    inbox: Inbox,
    frame: Frame,
    first: tl.tensor,
    length: tl.tensor,
    width: tl.tensor,
    words: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
) -> tl.tensor:
    """Decode `length` blocks of each, and say whether it began and ended as a chunk must."""
    lanes, noise = tl.arange(0, MANY_LANES)[None, :], noise_in(frame)
    used = (lanes < width) & (length > 0)
    heads = words + start + 2 * lanes
    states = tl.load(heads, used, STATE_FLOOR).to(tl.int32)
    states |= tl.load(heads + 1, used, 0).to(tl.int32) << 16
    began = states >= STATE_FLOOR
    states = tl.maximum(states, STATE_FLOOR)
    cursor, last, base = start + 2 * width - 1, end - 1, GROUP * frame.first_group

    for step in range(tl.max(length)):
        block = tl.load(inbox.order + base + first + step, step < length, 0)
        table = tl.load(inbox.tables + base + block, step < length, 0)
        span = padded(tl.load(index.lengths + frame.first_block + block, step < length, 0), width)
        rows, mask = first_row(frame, table), tl.load(facts_of(inbox, frame) + ROW_MASKS + table)
        levels = inbox.levels + (base + block).to(tl.int64) * BLOCK
        places, several = tl.where(used, lanes, BLOCK), tl.max(mask) > 0
        for _ in range(tl.max(span // width)):
            live, row = places < span, rows + 0 * places
            if several:
                row += context_of(centred(noise, block, places)) & mask
            entry = tl.load(inbox.entries + row * TOTAL + (states & (TOTAL - 1)), live, 0)
            recipes = tl.load(inbox.recipes + row * SYMBOL_SLOTS + entry.to(tl.int32), live, 0)
            slack, begin, level = unpack_recipe(recipes)
            states -= slack * (states >> PRECISION) + begin
            states, cursor = _refill(states, words, cursor, last)
            if tl.max(tl.abs(level)) > CORE:
                bits = raw_bits(level)
                level = level_of(level, states & ((1 << bits) - 1))
                states, cursor = _refill(states >> bits, words, cursor, last)
            tl.store(levels + places, level, live)
            places += width
    settled = (began & (states == STATE_FLOOR)).to(tl.int32)
    return (tl.min(settled, 1, keep_dims=True) == 1) & (cursor == last)
