"""From values to what the rANS coder needs of each: its recipe and its raw bits."""

import triton.language as tl

from ..arithmetic import dithered, normalize, reciprocal, squared_unit
from ..constants import (
    BLOCK,
    CELL,
    CORE,
    FEW_LANES,
    FIRST_CLASS,
    GROUP,
    STEPS_PER_OCTAVE,
    SYMBOL_SLOTS,
    TOTAL,
)
from ..draws import centred, context_of, fresh
from ..frames import Index, clear, frame_of, load32
from ..histograms import padded
from ..launch import inline, kernel
from ..rounding import to_listed
from ..tiles import (
    all_blocks,
    all_places,
    block_sums,
    group_sum,
    load_values,
    tiled,
)
from ..workspace import (
    CODER_TABLE,
    CODING,
    DITHER,
    EXPONENT,
    STEP,
    Work,
    bucket_of,
    class_of,
    estimated,
    key_of,
    noise_of,
    owner_of,
    problem_of,
    record_of,
)
from .geometry import takes_fine
from .planning import COARSE, CODED_BLOCKS, FIRST, MEMBERS, NUMBER, WEIGHT, Chunks, block_codes
from .symbols import raw_bits, recipe, tail_symbol
from .tables import LENGTH, ROWS, ZERO_ENTRY


@kernel(warps=16)
def quantize(
    index: Index, work: Work, chunks: Chunks, x: tl.tensor, buffer: tl.tensor, attempt: tl.int32
) -> None:
    """Round the blocks at GROUP positions. Also clear the frame."""
    frame = frame_of(index, buffer, tl.load(index.owners + tl.program_id(0)))
    record, number = record_of(work, frame), tl.program_id(0) - frame.first_group
    if tl.load(record) != CODING:
        return
    clear(frame, number, tl.cdiv(frame.blocks, GROUP))
    active = load32(record + CODED_BLOCKS)
    if GROUP * number >= active:
        return
    bucket = bucket_of(work, owner_of(work, frame))
    positions = GROUP * number + all_blocks()
    live, positions = positions < active, tl.minimum(positions, active - 1)
    blocks = tl.load(chunks.order + GROUP * frame.first_group + positions)
    own = tl.load(block_codes(work, bucket, frame) + blocks) - FIRST_CLASS
    fine = takes_fine(
        load32(record + NUMBER + own),
        positions - load32(record + FIRST + own),
        load32(record + MEMBERS + own),
        load32(record + WEIGHT),
        key_of(work, frame.number),
    )
    problems = problem_of(bucket, own, load32(record + COARSE + 2 * own + fine.to(tl.int32)))
    cell = estimated(work, problems, STEP, live).to(tl.int32) + CELL
    exponent = load32(class_of(work, bucket, own) + EXPONENT)

    at, places = frame.first_block + blocks, all_places()
    lengths = tl.load(index.lengths + at, live, 0)
    values = load_values(x + tl.load(index.starts + at) + places, places < lengths)
    cells = normalize(values, exponent) * reciprocal(cell)
    # Draws that have overrun are no longer uniform, so each attempt takes fresh ones.
    draws = centred(fresh(noise_of(work, frame), attempt), blocks, places)
    recipes, raws, levels = _round(work.tables + problems * LENGTH, cells, draws, live)
    at = (GROUP * frame.first_group + positions).to(tl.int64) * BLOCK + places
    tl.store(
        tiled(chunks.recipes + at), tl.where(places < padded(lengths, FEW_LANES), recipes, 0), live
    )
    tl.store(tiled(chunks.raws + at), raws, live & (levels > CORE))

    levels, dither = tl.where(cells < 0, -levels, levels), estimated(work, problems, DITHER, live)
    errors = tl.where(places < lengths, dithered(levels.to(tl.float32), draws, dither) - cells, 0.0)
    units = squared_unit(STEPS_PER_OCTAVE * exponent + cell)
    moments = chunks.moments + 2 * tl.program_id(0)
    tl.store(moments, group_sum(units * block_sums(errors * errors)))
    tl.store(moments + 1, group_sum(units * block_sums(cells * cells)))


@inline
def _round(
    table: tl.tensor, cells: tl.tensor, draws: tl.tensor, live: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The recipes, the raw bits and the magnitudes of the levels."""
    counted, levels = to_listed(cells, draws, table, live)
    # Beyond CORE every step is a level, and a symbol stands for several.
    steps = tl.maximum(levels, CORE) >> 2
    symbols = tail_symbol(steps)
    counted += (symbols - CORE) - (steps - (CORE >> 2))
    entries = load32(table + ZERO_ENTRY) + tl.where(cells < 0, -counted, counted)
    row = table + CODER_TABLE + (context_of(draws) & (load32(table + ROWS) - 1)) * SYMBOL_SLOTS
    start, end = load32(tiled(row + entries)), load32(tiled(row + (entries + 1)))
    widths = raw_bits(symbols)
    recipes = recipe((end - start) & (TOTAL - 1), start & (TOTAL - 1), widths)
    return recipes, (steps - 1) & ((1 << widths) - 1), levels
