"""Interleaved rANS, as in reference/rans.py.

A lane's state passes from row to row, so these two kernels wait on latency, not on memory. Their
loops hold that chain and nothing else: rounding, laying out words and finding levels are done by
kernels that take all blocks at once. Tiles are [chunks, lanes].
"""

import triton.language as tl

from .constants import BLOCK, MANY_LANES, PRECISION, STATE_FLOOR, TOTAL
from .geometry import read
from .inbox import (
    CHUNK_BLOCKS,
    CHUNK_OUTSIDE,
    CHUNK_UNREADABLE,
    CODED_BLOCKS,
    ENDS_AT,
    FACTS,
    FAULT,
    LANES,
    LATE_FAULT,
    TABLE_SLOTS,
    Inbox,
    scheduled,
)
from .launch import constant, inline, kernel
from .workspace import ACTIVE, CODING, STAGE, Work

SPILLED = constant(0x7FFFFFFF)  # not zero in a coded place whose symbol spilled a word
RAW_SPILLED = constant(-(1 << 31))  # set in one whose raw bits did


@kernel(warps=1)
def encode(work: Work, chunk_blocks: tl.int32, WIDTH: tl.constexpr, TILE: tl.constexpr) -> None:
    """Code chunks from their last row to their first. Each word stays at the place it came from."""
    if tl.load(work.state + STAGE) != CODING:
        return
    chunks = tl.program_id(0) * TILE + tl.arange(0, TILE)[:, None]
    lanes = tl.arange(0, WIDTH)[None, :]
    first = chunks * chunk_blocks
    length = tl.minimum(tl.load(work.state + ACTIVE) - first, chunk_blocks)
    recipes = work.recipes + first.to(tl.int64) * BLOCK + lanes
    raws = work.raws + first.to(tl.int64) * BLOCK + lanes

    # Recipes are loaded four rows ahead, so that the chain does not wait for memory.
    states = tl.full((TILE, WIDTH), STATE_FLOOR, tl.int32)
    words, at = tl.zeros_like(states), tl.max(length) * BLOCK - 4 * WIDTH
    ahead = _four_rows(recipes, at, length, WIDTH)
    while at >= 0:
        rows, live = ahead, at < length * BLOCK
        ahead = _four_rows(recipes, at - 4 * WIDTH, length, WIDTH)
        for row in tl.static_range(3, -1, -1):
            place = at + row * WIDTH
            states, words = _encode_row(
                states, words, rows[row], recipes + place, raws, place, live
            )
        if at & (BLOCK - 1) == 0:
            tl.store(work.rests + first + at // BLOCK, tl.sum(words, 1, keep_dims=True), live)
        at -= 4 * WIDTH
    tl.store(work.heads + chunks * WIDTH + lanes, states, length > 0)


@inline
def _four_rows(
    recipes: tl.tensor, at: tl.tensor, length: tl.tensor, WIDTH: tl.constexpr
) -> tuple[tl.tensor, ...]:
    rows, live = recipes + at, at < tl.where(at >= 0, length * BLOCK, at)
    return (
        tl.load(rows, live, 0),
        tl.load(rows + WIDTH, live, 0),
        tl.load(rows + 2 * WIDTH, live, 0),
        tl.load(rows + 3 * WIDTH, live, 0),
    )


@inline
def _encode_row(
    states: tl.tensor,
    words: tl.tensor,
    recipe: tl.tensor,
    spills: tl.tensor,
    raws: tl.tensor,
    place: tl.tensor,
    live: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """A program is one warp, and a spill depends on the recipe that it replaces."""
    marks = recipe & 0
    if tl.max(recipe) >= 1 << 2 * PRECISION:
        width = recipe >> 2 * PRECISION
        raw = tl.load(raws + place, width > 0, 0).to(tl.int32)
        full = states >> (31 - width) != 0
        tl.debug_barrier()
        tl.store(raws + place, states.to(tl.int16), full)
        states = (tl.where(full, states >> 16, states) << width) | raw
        marks = tl.where(full, RAW_SPILLED, 0)
        words += full.to(tl.int32)

    slack = recipe & (TOTAL - 1)
    frequency = TOTAL - slack
    full = states >> (31 - PRECISION) >= frequency
    tl.store(spills, tl.where(full, states | marks, marks), live)
    states = tl.where(full, states >> 16, states)
    states += states // frequency * slack + ((recipe >> PRECISION) & (TOTAL - 1))
    return states, words + full.to(tl.int32)


@inline
def _refill(
    states: tl.tensor, words: tl.tensor, cursor: tl.tensor, last: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Give each low state a word, in lane order. `cursor` is the last word taken."""
    low = states < STATE_FLOOR
    taken = low.to(tl.int32)
    fresh = tl.load(words + tl.minimum(cursor + tl.cumsum(taken, 1), last), low).to(tl.int32)
    return tl.where(low, (states << 16) | fresh, states), cursor + tl.sum(taken, 1, keep_dims=True)


@kernel(warps=1)
def decode(
    inbox: Inbox,
    frames: tl.tensor,
    pitch: tl.int64,
    size: tl.int32,
    senders: tl.int32,
    count: tl.int32,
    shares: tl.int32,
    TILE: tl.constexpr,
) -> None:
    """Take the slots and raw bits out of all frames' chunks.

    The host does not know how a sender cut its frame, so each one's chunks are dealt into `shares`.
    """
    items = tl.program_id(0) * TILE + tl.arange(0, TILE)[:, None]
    sender, chunk = tl.minimum(items // shares, senders - 1), items % shares
    facts = inbox.facts + sender * FACTS
    sound = (items < senders * shares) & (tl.load(facts + FAULT) == 0)
    active = tl.load(facts + CODED_BLOCKS, sound, 0)
    chunk_blocks = tl.maximum(tl.load(facts + CHUNK_BLOCKS), 1)
    chunks = tl.cdiv(active, chunk_blocks)
    frame, ends_at = frames + sender * pitch, tl.load(facts + ENDS_AT)
    words_at = ends_at + 4 * chunks
    words = (frame + words_at).to(tl.pointer_type(tl.uint16))
    width = tl.maximum(tl.load(facts + LANES), 1)

    while tl.max(chunks - chunk) > 0:
        live = chunk < chunks
        start = read(frame, ends_at + 4 * (chunk - 1), live & (chunk > 0), tl.int32)
        end = read(frame, ends_at + 4 * chunk, live, tl.int32)
        inside = (start >= 0) & (start < end) & (end - start >= 2 * width)
        inside &= live & (end <= (size - words_at) >> 1)
        length = tl.where(inside, tl.minimum(active - chunk * chunk_blocks, chunk_blocks), 0)
        position = sender.to(tl.int64) * count + chunk * chunk_blocks
        intact = _decode_chunks(inbox, sender, position, length, width, words, start, end)
        fault = tl.where(inside, CHUNK_UNREADABLE, CHUNK_OUTSIDE)
        tl.atomic_max(facts + LATE_FAULT, fault, live & ~(inside & intact), sem="relaxed")
        chunk += shares


@inline
def _decode_chunks(
    inbox: Inbox,
    sender: tl.tensor,
    position: tl.tensor,
    length: tl.tensor,
    width: tl.tensor,
    words: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
) -> tl.tensor:
    """Decode `length` blocks of each, and say whether it began and ended as a chunk must."""
    lanes = tl.arange(0, MANY_LANES)[None, :]
    used = (lanes < width) & (length > 0)
    heads = words + start + 2 * lanes
    states = tl.load(heads, used, STATE_FLOOR).to(tl.int32)
    states |= tl.load(heads + 1, used, 0).to(tl.int32) << 16
    began = states >= STATE_FLOOR
    states = tl.maximum(states, STATE_FLOOR)
    cursor, last = start + 2 * width - 1, end - 1
    first_places = tl.where(used, lanes, BLOCK)

    for step in range(tl.max(length)):
        table, span = scheduled(inbox, position + step, step < length)
        recipes = inbox.recipes + (sender.to(tl.int64) * TABLE_SLOTS + table) * TOTAL
        found, places = inbox.found + (position + step) * BLOCK, first_places
        for _ in range(tl.max(span // width)):
            live, slots = places < span, states & (TOTAL - 1)
            recipe = tl.load(recipes + slots, live, 0)
            states -= (recipe & (TOTAL - 1)) * (states >> PRECISION)
            states -= (recipe >> PRECISION) & (TOTAL - 1)
            states, cursor = _refill(states, words, cursor, last)
            if tl.max(recipe) >= 1 << 2 * PRECISION:
                bits = recipe >> 2 * PRECISION
                slots |= (states & ((1 << bits) - 1)) << PRECISION
                states, cursor = _refill(states >> bits, words, cursor, last)
            tl.store(found + places, slots, live)
            places += width
    settled = (began & (states == STATE_FLOOR)).to(tl.int32)
    return (tl.min(settled, 1, keep_dims=True) == 1) & (cursor == last)
