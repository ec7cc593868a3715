"""Reads and checks all that stands before a frame's chunks, as `parse` in reference/body.py does.

Nothing in a frame is trusted: no load goes past its end, and one with a fault is read no further.
"""

import triton.language as tl

from .arithmetic import halves, mantissa
from .constants import (
    CLASS_BYTES,
    CODED,
    FEW_LANES,
    FIRST_CLASS,
    FORMAT_VERSION,
    HEADER_BYTES,
    MANY_LANES,
    MAX_CLASSES,
    MAX_RUNG,
    MAX_SYMBOL,
    MIN_RUNG,
    PACKED_NAN,
    PRECISION,
    STRIP,
    SYMBOL_SLOTS,
    TOTAL,
)
from .geometry import code_width, codes_at, ends_at, padded, read, tables_at, takes_fine
from .inbox import (
    BAD_HEADER,
    BAD_SCALE,
    BAD_TABLE,
    CHUNK_BLOCKS,
    CODED_BLOCKS,
    ENDS_AT,
    ENDS_EARLY,
    FACTS,
    FAULT,
    LANES,
    NO_CLASS,
    TABLE_SLOTS,
    Inbox,
)
from .launch import inline, kernel
from .symbols import for_coder, recipe, symbol_of


@inline
def _report(inbox: Inbox, fault: tl.constexpr, found: tl.tensor) -> None:
    tl.atomic_max(inbox.facts + tl.program_id(0) * FACTS + FAULT, fault, found, sem="relaxed")


@inline
def _any(found: tl.tensor) -> tl.tensor:
    return tl.max(found.to(tl.int32)) != 0


@inline
def _store_scales(inbox: Inbox, tables: tl.tensor, factor: tl.tensor, exponent: tl.tensor) -> None:
    scales = inbox.scales + 2 * (tl.program_id(0) * TABLE_SLOTS + tables)
    first, second = halves(exponent, inbox.scales.dtype.element_ty)
    tl.store(scales, factor.to(first.dtype) * first)
    tl.store(scales + 1, second)


@kernel(warps=16)
def parse(
    inbox: Inbox,
    frames: tl.tensor,
    pitch: tl.int64,
    size: tl.int32,
    lengths: tl.tensor,
    count: tl.int32,
    weight_bits: tl.int64,
    packed_weight_bits: tl.int64,
    max_exponent: tl.int32,
    TILE: tl.constexpr,
) -> None:
    """The grid is frames by tiles of classes. A frame's first program also does the rest of it."""
    frame, leads = frames + tl.program_id(0).to(tl.int64) * pitch, tl.program_id(1) == 0
    weight = weight_bits.to(tl.int64).to(tl.float64, bitcast=True)
    mode, classes = read(frame, 1, True, tl.uint8), read(frame, 2, True, tl.uint8)
    if ~leads & ((mode != CODED) | (tl.program_id(1) * TILE >= classes)):
        return
    lanes, chunk_blocks = read(frame, 3, True, tl.uint8), read(frame, 10, True, tl.uint16)
    odd = (classes > MAX_CLASSES) | ((lanes != FEW_LANES) & (lanes != MANY_LANES))
    odd = tl.where(mode == CODED, odd | (chunk_blocks == 0), mode > PACKED_NAN)
    odd |= read(frame, 0, True, tl.uint8) != FORMAT_VERSION
    _report(inbox, BAD_HEADER, odd)
    if odd:
        return

    if mode != CODED:
        exponent = read(frame, 10, True, tl.int16)
        _report(inbox, BAD_SCALE, tl.abs(exponent) > max_exponent)
        share = packed_weight_bits.to(tl.int64).to(tl.float64, bitcast=True)
        _store_scales(inbox, 0, read(frame, 8, True, tl.uint16).to(tl.float64) * share, exponent)
        return

    entries = tl.sum(_field(frame, size, tl.arange(0, TABLE_SLOTS), 2, tl.uint8), 0)
    ends = ends_at(classes, entries, count)
    _report(inbox, ENDS_EARLY, ends > size)
    if ends > size:
        return
    _read_tables(inbox, frame, size, weight, max_exponent, TILE)
    active = _schedule(inbox, frame, size, frame + codes_at(classes, entries), lengths, count, TILE)
    _report(inbox, ENDS_EARLY, ends + 4 * tl.cdiv(active, chunk_blocks) > size)
    facts = inbox.facts + tl.program_id(0) * FACTS
    tl.store(facts + CODED_BLOCKS, active, leads)
    tl.store(facts + LANES, lanes, leads)
    tl.store(facts + CHUNK_BLOCKS, chunk_blocks, leads)
    tl.store(facts + ENDS_AT, ends, leads)


@inline
def _field(
    frame: tl.tensor, size: tl.tensor, tables: tl.tensor, which: tl.constexpr, dtype: tl.constexpr
) -> tl.tensor:
    """Each table's rung, first symbol or length, which are fields 0 to 2; 0 beyond the classes."""
    at = HEADER_BYTES + CLASS_BYTES * (tables >> 1) + 3 * (tables & 1) + (2 + which)
    return read(frame, at, (tables >> 1 < read(frame, 2, True, tl.uint8)) & (at < size), dtype)


@inline
def _read_tables(
    inbox: Inbox,
    frame: tl.tensor,
    size: tl.tensor,
    weight: tl.tensor,
    max_exponent: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """Check both tables of each class, and expand them."""
    classes = read(frame, 2, True, tl.uint8)
    tables = 2 * TILE * tl.program_id(1) + tl.arange(0, 2 * TILE)[:, None]
    lengths, rungs = (
        _field(frame, size, tables, 2, tl.uint8),
        _field(frame, size, tables, 0, tl.int8),
    )
    used = (tables >> 1 < classes) & ((tables & 1 == 0) | (lengths > 0))
    exponents = read(frame, HEADER_BYTES + CLASS_BYTES * (tables >> 1), used, tl.int16)
    wild = (tl.abs(exponents) > max_exponent) | (rungs < MIN_RUNG) | (rungs > MAX_RUNG)
    _report(inbox, BAD_SCALE, _any(used & wild))
    factors = mantissa(rungs).to(tl.float64) * weight
    _store_scales(inbox, tables, factors, exponents + (rungs >> 3) - 2)

    others = tl.arange(0, TABLE_SLOTS)[None, :]
    before = tl.where(others < tables, _field(frame, size, others, 2, tl.uint8), 0)
    entries = tl.arange(0, SYMBOL_SLOTS)[None, :]
    listed = entries < lengths
    at = tables_at(classes) + 2 * (tl.sum(before, 1, keep_dims=True) + entries)
    fields = read(frame, at, listed, tl.uint16)
    frequencies = fields & (TOTAL - 1)
    symbols = _field(frame, size, tables, 1, tl.int8) - 1 + tl.cumsum((fields >> PRECISION) + 1, 1)
    odd = listed & ((frequencies == 0) | (tl.abs(symbols) > MAX_SYMBOL))
    _report(inbox, BAD_TABLE, _any(odd | used & (tl.sum(frequencies, 1, keep_dims=True) != TOTAL)))

    table = tl.program_id(0).to(tl.int64) * TABLE_SLOTS + tables
    starts = tl.cumsum(frequencies, 1) - frequencies
    recipes = recipe(frequencies, starts & (TOTAL - 1), symbols)
    tl.store(inbox.entries + table * SYMBOL_SLOTS + entries, recipes, listed)
    tl.debug_barrier()
    _spread(inbox, table, lengths)


@inline
def _spread(inbox: Inbox, table: tl.tensor, lengths: tl.tensor) -> None:
    """Give each slot the last entry that starts at it or before."""
    entries, used = inbox.entries + table * SYMBOL_SLOTS, lengths > 0
    for strip in range(0, TOTAL, STRIP):
        slots = strip + tl.arange(0, STRIP)[None, :]
        owners = tl.zeros((table.shape[0], STRIP), tl.int32)
        for halving in range(1, 9):
            probes = owners | (SYMBOL_SLOTS >> halving)
            starts = (tl.load(entries + probes, probes < lengths, 0) >> PRECISION) & (TOTAL - 1)
            owners = tl.where((probes < lengths) & (starts <= slots), probes, owners)
        recipes = tl.load(entries + owners, used)
        tl.store(inbox.recipes + table * TOTAL + slots, for_coder(recipes), used)
        tl.store(inbox.symbols + table * TOTAL + slots, symbol_of(recipes), used)


@inline
def _codes(words: tl.tensor, blocks: tl.tensor, count: tl.tensor, width: tl.tensor) -> tl.tensor:
    word = blocks // (32 // width)
    shifts = (blocks - word * (32 // width)) * width
    return (read(words, 4 * word, blocks < count, tl.int32) >> shifts) & ((1 << width) - 1)


@inline
def _schedule(
    inbox: Inbox,
    frame: tl.tensor,
    size: tl.tensor,
    words: tl.tensor,
    lengths: tl.tensor,
    count: tl.tensor,
    TILE: tl.constexpr,
) -> tl.tensor:
    """Give the classes' blocks their positions and tables. Returns how many all classes have."""
    classes, lanes = read(frame, 2, True, tl.uint8), read(frame, 3, True, tl.uint8)
    key, weight = read(frame, 4, True, tl.int32), read(frame, 8, True, tl.uint16)
    index = TILE * tl.program_id(1) + tl.arange(0, TILE)[:, None]
    width, row = code_width(classes), tl.program_id(0).to(tl.int64) * count

    first, members, active, highest = tl.zeros_like(index), tl.zeros_like(index), 0, 0
    for strip in range(0, count, STRIP):
        blocks = strip + tl.arange(0, STRIP)[None, :]
        codes = _codes(words, blocks, count, width)
        coded = codes >= FIRST_CLASS
        first += tl.sum((coded & (codes < FIRST_CLASS + index)).to(tl.int32), 1, keep_dims=True)
        members += tl.sum((codes == FIRST_CLASS + index).to(tl.int32), 1, keep_dims=True)
        active += tl.sum(coded.to(tl.int32))
        highest = tl.maximum(highest, tl.max(codes))
        idle = ~coded & (blocks < tl.where(tl.program_id(1) == 0, count, 0))
        tl.store(inbox.positions + row + blocks, -1 - codes, idle)
    _report(inbox, NO_CLASS, highest >= FIRST_CLASS + classes)

    shared, seen = _field(frame, size, 2 * index + 1, 2, tl.uint8) > 0, tl.zeros_like(index)
    for strip in range(0, count, STRIP):
        blocks = strip + tl.arange(0, STRIP)[None, :]
        mine = _codes(words, blocks, count, width) == FIRST_CLASS + index
        member = seen + tl.cumsum(mine.to(tl.int32), 1) - 1
        tables = 2 * index + (shared & takes_fine(index, member, members, weight, key)).to(tl.int32)
        spans = padded(tl.load(lengths + blocks, blocks < count, 0), lanes)
        tl.store(inbox.schedule + row + (first + member), tables | (spans << 8), mine)
        places = tl.broadcast_to(blocks, mine.shape)
        tl.store(inbox.positions + row + places, first + member, mine)
        seen += tl.sum(mine.to(tl.int32), 1, keep_dims=True)
    return active
