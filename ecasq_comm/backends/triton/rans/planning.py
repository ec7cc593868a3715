"""Rate control for rANS frames, as in host/solutions.py: each class's tables, and a margin."""

from typing import NamedTuple

import torch
import triton.language as tl

from ..arithmetic import before
from ..constants import (
    BLOCK_VARIANCE,
    CHUNK_BLOCKS,
    CLASS_BYTES,
    CLASS_SLOTS,
    CODER_LOSS,
    FEW_LANES,
    GROUP,
    RANS_HEADER,
    ROUNDING_VARIANCE,
    SHARED_FROM,
    SIGMAS,
    UNSEEN_LOSS,
    VALUE_VARIANCE,
)
from ..frames import Frame, Index, frame_of, load32
from ..launch import fields, inline, kernel
from ..rate import Demand, all_classes, choose_step, costs, finer, remember, slots_at
from ..workspace import (
    CLASSES,
    CODING,
    PACKING,
    SAMPLES,
    STEP,
    SYMBOLS,
    TABLE_BITS,
    Bucket,
    Work,
    bucket_of,
    class_field,
    estimated,
    owner_of,
    problem_of,
    record_of,
)
from .geometry import arrange, code_words

# A frame's record
(
    _,  # its stage
    CODED_BLOCKS,
    LISTED_CLASSES,  # those of the bucket that have blocks in the frame
    WEIGHT,
    CODES_AT,
    FIRST,  # from here on by class: its first position
    MEMBERS,
    OWN_SYMBOLS,
    NUMBER,  # among the listed classes
    COARSE,  # a slot, and then that of the fine table, which is the same if it has none
    _,
) = fields(*[1] * 5, *[int(CLASS_SLOTS)] * 4, 2 * int(CLASS_SLOTS))


class Chunks(NamedTuple):
    """The encoder's scratch. A frame's part of each array begins at its first group."""

    order: torch.Tensor  # by position: the block
    recipes: torch.Tensor  # by position and place; later the word that its symbol spilled
    raws: torch.Tensor  # likewise, for raw bits
    rests: torch.Tensor  # by position: the words from there to the end of its chunk
    heads: torch.Tensor  # by chunk and lane: the last state
    ends: torch.Tensor  # by chunk
    moments: torch.Tensor  # by GROUP positions: their error and their energy


@inline
def block_codes(work: Work, bucket: Bucket, frame: Frame) -> tl.tensor:
    """With the numbers that the classes have in the bucket."""
    return work.codes + GROUP * bucket.first_tile + (frame.first_block - bucket.first_block)


@kernel(warps=8)
def collect(
    index: Index, work: Work, chunks: Chunks, buffer: tl.tensor, TILE: tl.constexpr
) -> None:
    """Put the blocks in the order of coding. The grid is tiles of classes by frames."""
    frame = frame_of(index, buffer, tl.program_id(1))
    if owner_of(work, frame) < 0:
        return
    bucket, record = bucket_of(work, owner_of(work, frame)), record_of(work, frame)
    if TILE * tl.program_id(0) < load32(bucket.found + CLASSES):
        classes = TILE * tl.program_id(0) + tl.arange(0, TILE)[:, None]
        codes, order = block_codes(work, bucket, frame), chunks.order + GROUP * frame.first_group
        first, members, symbols = arrange(index, frame, codes, 17, classes, order)  # one a word
        tl.store(record + FIRST + classes, first)
        tl.store(record + MEMBERS + classes, members)
        tl.store(record + OWN_SYMBOLS + classes, symbols)


@kernel(warps=8)
def plan_rans(
    index: Index,
    work: Work,
    buffer: tl.tensor,
    rates: tl.tensor,
    totals: tl.tensor,
    time_share: tl.int32,
) -> None:
    frame = frame_of(index, buffer, tl.program_id(0))
    if owner_of(work, frame) < 0:
        return
    bucket, record = bucket_of(work, owner_of(work, frame)), record_of(work, frame)
    members = load32(record + MEMBERS + all_classes())
    listed = (members > 0).to(tl.int32)
    tl.store(record + NUMBER + all_classes(), before(listed, 1))
    tl.store(record + LISTED_CLASSES, tl.sum(listed))
    tl.store(record + CODED_BLOCKS, tl.sum(members))
    tl.debug_barrier()
    step, fits = fill(work, bucket, frame, 0, time_share)
    if fits & (frame.number == bucket.leader):
        remember(work, bucket, step, rates, totals)


@inline
def _demand(work: Work, bucket: Bucket, frame: Frame) -> tuple[Demand, tl.tensor]:
    """And the margin in bits, as a frame's length is known only once it is coded."""
    mine = tl.load(record_of(work, frame) + OWN_SYMBOLS + all_classes()).to(tl.float64)
    share = mine / tl.maximum(class_field(work, bucket, all_classes(), SYMBOLS), 1)
    seen = tl.maximum(class_field(work, bucket, all_classes(), SAMPLES), 1)
    unseen = tl.maximum(mine / seen - share, 0.0)
    spread = tl.minimum(4 * frame.size.to(tl.float64) / frame.numel, 1.0)
    variances = VALUE_VARIANCE * (unseen + 1 - share) + ROUNDING_VARIANCE
    variances += BLOCK_VARIANCE * spread * spread * (1 - share)
    margin = SIGMAS * tl.sqrt(tl.sum(mine * variances))
    return Demand(mine, 1 + UNSEEN_LOSS / 16 * unseen), margin


@inline
def fill(
    work: Work, bucket: Bucket, frame: Frame, overrun: tl.tensor, time_share: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Take the finest step that fits, and spend the rest on the one below. Returns it, and if any.

    After an `overrun` of so many bytes there is one more attempt only, so it leaves twice the room.
    """
    record, index = record_of(work, frame), all_classes()
    demand, margin = _demand(work, bucket, frame)
    classes, chunks = (
        load32(record + LISTED_CLASSES),
        tl.cdiv(load32(record + CODED_BLOCKS), CHUNK_BLOCKS),
    )
    fixed = RANS_HEADER + CLASS_BYTES * classes + 2 + 4 * code_words(frame, classes)
    budget = 8 * (frame.size - fixed - chunks * (4 + 3 * FEW_LANES) - 2 * overrun).to(tl.float64)
    budget -= CODER_LOSS * tl.sum(demand.symbols) + margin * tl.where(overrun > 0, 3, 1)
    step, fits = choose_step(work, bucket, demand, budget)

    coarse, fine = (
        slots_at(work, bucket, step),
        slots_at(work, bucket, finer(bucket, step, time_share)),
    )
    shared = load32(record + MEMBERS + index) >= SHARED_FROM
    problems, fine_problems = problem_of(bucket, index, coarse), problem_of(bucket, index, fine)
    shared &= estimated(work, problems, STEP, shared) != estimated(
        work, fine_problems, STEP, shared
    )
    tables = estimated(work, fine_problems, TABLE_BITS, shared) * demand.table_factors
    spare = budget - tl.sum(costs(work, bucket, demand, coarse) + tables)
    symbols = Demand(tl.where(shared, demand.symbols, 0.0), tl.zeros_like(tables))
    wanted = tl.sum(costs(work, bucket, symbols, fine) - costs(work, bucket, symbols, coarse))
    worth = (spare > 0) & (wanted > 0)
    weight = tl.where(worth, tl.minimum(spare / wanted * 65536, 65535.0), 0.0)
    tl.store(record + COARSE + 2 * index, coarse)
    tl.store(record + COARSE + 2 * index + 1, tl.where(shared & worth, fine, coarse))
    tl.store(record + WEIGHT, weight.to(tl.int32))
    tl.store(record, tl.where(fits, CODING, PACKING))
    return step, fits
