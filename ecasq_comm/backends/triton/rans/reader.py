"""All of a rANS body of either version but its chunks, as `parse` in format/rans.py reads it.

Nothing in a frame is trusted: no load goes past its end, and one with a fault is read no further.
"""

from typing import NamedTuple

import triton.language as tl

from ..arithmetic import any_of, before, dithered, mantissa, nan_like, restore
from ..constants import (
    BLOCK,
    CELL,
    CONTEXTS,
    FEW_LANES,
    FIRST_CLASS,
    GROUP,
    MANY_LANES,
    MAX_CLASSES,
    MAX_STEP,
    MAX_SYMBOL,
    MIN_STEP,
    NAN_BLOCK,
    PRECISION,
    RANS,
    RANS_HEADER,
    STEPS_PER_OCTAVE,
    STRIP,
    SYMBOL_SLOTS,
    TOTAL,
)
from ..draws import Noise, centred
from ..frames import Frame, Group, Index, frame_of, mode_of, read
from ..launch import constant, inline, kernel
from ..tiles import (
    all_places,
    group_max,
    tiled,
)
from .geometry import arrange, code_width, code_words, codes_after, codes_of, takes_fine
from .inbox import (
    CODED_BLOCKS,
    CODES_AT,
    DITHERS,
    FAULT,
    LATE_FAULT,
    ROW_MASKS,
    TABLE_SLOTS,
    UNITS,
    Inbox,
    facts_of,
    first_row,
)
from .symbols import recipe, unpack_recipe

_HEADER_V1 = constant(12)


class Header(NamedTuple):
    size: tl.tensor
    head_bytes: tl.tensor  # of a table's head
    classes: tl.tensor
    lanes: tl.tensor
    weight: tl.tensor
    chunk_blocks: tl.tensor


@inline
def header_of(frame: Frame) -> Header:
    old = read(frame, 0, True, tl.uint8) == 1
    counts, sharing = tl.where(old, 2, 20), tl.where(old, 8, 16)
    return Header(
        tl.where(old, _HEADER_V1, RANS_HEADER),
        tl.where(old, 3, 4),
        read(frame, counts, True, tl.uint8),
        read(frame, counts + 1, True, tl.uint8),
        read(frame, sharing, True, tl.uint16),
        read(frame, sharing + 2, True, tl.uint16),
    )


@inline
def noise_in(frame: Frame) -> Noise:
    """Version 1 has neither dither nor contexts, so it does not matter what is read there."""
    flip = (read(frame, 22, True, tl.uint8) != 0).to(tl.int32)
    return Noise(read(frame, 8, True, tl.int32), read(frame, 12, True, tl.int32), flip)


@inline
def _class_at(header: Header, number: tl.tensor) -> tl.tensor:
    return header.size + (2 + 2 * header.head_bytes) * number


@inline
def _field(
    frame: Frame, header: Header, tables: tl.tensor, which: tl.constexpr, dtype: tl.constexpr
) -> tl.tensor:
    """Of the tables' heads: step, first symbol, entries or dither; 0 where there is none."""
    at = _class_at(header, tables >> 1) + header.head_bytes * (tables & 1) + (2 + which)
    return read(frame, at, (tables >> 1 < header.classes) & (header.head_bytes > which), dtype)


@inline
def _rows(frame: Frame, header: Header, tables: tl.tensor) -> tl.tensor:
    return tl.where(_field(frame, header, tables, 3, tl.uint8) >= 128, CONTEXTS, 1)


@kernel(warps=16)
def parse(
    index: Index, inbox: Inbox, buffer: tl.tensor, max_exponent: tl.int32, TILE: tl.constexpr
) -> None:
    """Check and expand the tables, and order the blocks. The grid is tiles of classes by frames."""
    frame = frame_of(index, buffer, tl.program_id(1))
    header, facts = header_of(frame), facts_of(inbox, frame)
    if (mode_of(frame) != RANS) | (TILE * tl.program_id(0) > header.classes):
        return
    every = tl.arange(0, TABLE_SLOTS)[None, :]
    sizes = _field(frame, header, every, 2, tl.uint8) * _rows(frame, header, every)
    tables_at = _class_at(header, header.classes)
    codes_at = codes_after(tables_at, tl.sum(sizes))
    odd = (header.lanes != FEW_LANES) & (header.lanes != MANY_LANES)
    odd |= (header.classes > MAX_CLASSES) | (header.chunk_blocks == 0)
    if odd | (codes_at + 4 * code_words(frame, header.classes) > frame.size):
        tl.atomic_max(facts + FAULT, 1, sem="relaxed")
        return

    classes = TILE * tl.program_id(0) + tl.arange(0, TILE)[:, None]
    for fine in range(2):
        tables = 2 * classes + fine
        at = tables_at + 2 * tl.sum(tl.where(every < tables, sizes, 0), 1, keep_dims=True)
        odd |= _read_tables(inbox, frame, header, tables, at, max_exponent)
    tl.atomic_max(facts + FAULT, 1, odd, sem="relaxed")

    words, width = (frame.data + codes_at).to(tl.pointer_type(tl.int32)), code_width(header.classes)
    order = inbox.order + GROUP * frame.first_group
    first, members, _ = arrange(index, frame, words, width, classes, order)
    tl.store(facts + CODED_BLOCKS + 0 * classes, first, classes == header.classes)
    tl.store(facts + CODES_AT, codes_at, tl.program_id(0) == 0)
    tl.debug_barrier()
    key = read(frame, 4, True, tl.int32)
    weights = tl.where(_field(frame, header, 2 * classes + 1, 2, tl.uint8) > 0, header.weight, 0)
    for strip in range(0, tl.max(members), STRIP):
        member = strip + tl.arange(0, STRIP)[None, :]
        blocks = tl.load(order + first + member, member < members, 0)
        chosen = 2 * classes + takes_fine(classes, member, members, weights, key).to(tl.int32)
        tl.store(inbox.tables + GROUP * frame.first_group + blocks, chosen, member < members)


@inline
def _read_tables(
    inbox: Inbox,
    frame: Frame,
    header: Header,
    tables: tl.tensor,
    at: tl.tensor,
    max_exponent: tl.tensor,
) -> tl.tensor:
    """Expand a column of tables whose entries start `at` these offsets. True if one is damaged."""
    counts, rows = _field(frame, header, tables, 2, tl.uint8), _rows(frame, header, tables)
    used = (tables >> 1 < header.classes) & ((tables & 1 == 0) | (counts > 0))
    exponents = read(frame, _class_at(header, tables >> 1), used, tl.int16)
    steps, facts = _field(frame, header, tables, 0, tl.int8), facts_of(inbox, frame)
    tl.store(facts + UNITS + tables, STEPS_PER_OCTAVE * exponents + steps + CELL)
    tl.store(facts + DITHERS + tables, _field(frame, header, tables, 3, tl.uint8) & 127)
    tl.store(facts + ROW_MASKS + tables, rows - 1)

    entries = tl.arange(0, SYMBOL_SLOTS)[None, :]
    listed = entries < counts
    gaps = (read(frame, at + 2 * entries, listed, tl.uint16) >> PRECISION) + 1
    symbols = _field(frame, header, tables, 1, tl.int8) - 1 + tl.cumsum(gaps, 1)
    odd = any_of(
        used & ((tl.abs(exponents) > max_exponent) | (steps < MIN_STEP) | (steps > MAX_STEP))
    )
    odd |= any_of(listed & (tl.abs(symbols) > MAX_SYMBOL))
    for row in range(tl.max(tl.where(used, rows, 0))):
        wanted, number = used & (row < rows), first_row(frame, tables) + row
        frequencies = read(frame, at + 2 * (row * counts + entries), listed, tl.uint16) & (
            TOTAL - 1
        )
        incomplete = tl.sum(frequencies, 1, keep_dims=True) != TOTAL
        odd |= any_of(wanted & (incomplete | (listed & (frequencies == 0))))
        recipes = recipe(frequencies, before(frequencies, 1) & (TOTAL - 1), symbols)
        tl.store(inbox.recipes + number * SYMBOL_SLOTS + entries, recipes, wanted & listed)
        tl.debug_barrier()
        _spread(inbox, number, tl.where(wanted, counts, 0))
    return odd


@inline
def _spread(inbox: Inbox, rows: tl.tensor, counts: tl.tensor) -> None:
    """Give each slot the last entry that starts at it or before."""
    slots, recipes = tl.arange(0, TOTAL)[None, :], inbox.recipes + rows * SYMBOL_SLOTS
    owners = tl.zeros((rows.shape[0], TOTAL), tl.int32)
    for halving in range(1, 9):
        probes = owners | (SYMBOL_SLOTS >> halving)
        starts = unpack_recipe(tl.load(recipes + probes, probes < counts, 0))[1]
        owners = tl.where((probes < counts) & (starts <= slots), probes, owners)
    tl.store(inbox.entries + rows * TOTAL + slots, owners, counts > 0)


@inline
def terms(
    inbox: Inbox, frame: Frame, group: Group, weight: tl.tensor, like: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Of a group whose chunks have been decoded, and whether it is sound."""
    facts, classes = facts_of(inbox, frame), header_of(frame).classes
    sound = (tl.load(facts + FAULT) | tl.load(facts + LATE_FAULT)) == 0
    words = (frame.data + tl.load(facts + CODES_AT)).to(tl.pointer_type(tl.int32))
    codes = codes_of(words, code_width(classes), group.blocks, (group.lengths > 0) & sound)
    sound &= group_max(codes) < FIRST_CLASS + classes
    coded, blocks = (codes >= FIRST_CLASS) & sound, GROUP * frame.first_group + group.blocks
    tables, places = tl.load(inbox.tables + blocks, coded, 0), all_places()
    at = inbox.levels + blocks.to(tl.int64) * BLOCK + places
    levels = tl.load(tiled(at), coded & (places < group.lengths), 0).to(like.dtype)
    draws, units = centred(noise_in(frame), group.blocks, places), tl.load(facts + UNITS + tables)
    found = dithered(levels, draws, tl.load(facts + DITHERS + tables))
    found = restore(found, mantissa(units).to(tl.float64) * weight, units >> 3)
    return tl.where(coded, found, tl.where(codes == NAN_BLOCK, nan_like(like), 0.0)), sound
