"""From a group's values and an offset to its codes, as `Writer` in reference/rice.py has it."""

from typing import NamedTuple

import triton.language as tl

from ..arithmetic import clip, frexp, normalize, reciprocal, step_size
from ..constants import CELL, CELLS_PER_STEP, MIN_STEP, STEPS_PER_OCTAVE, TOP_BIAS
from ..frames import load32
from ..histograms import Scales, kind_of, scales_of
from ..launch import constant, inline
from ..levels import REACH
from ..rate import all_classes
from ..rounding import nearest, to_even, to_listed
from ..tiles import (
    block_sums,
    group_any,
    group_max,
    load_values,
)
from ..workspace import (
    CAP,
    KIND,
    MAIN_STEP,
    PICKS,
    TABLES,
    Bucket,
    Work,
    class_field,
    problem_of,
)
from .tables import LENGTH

_TABLES_UP_TO = constant(4)  # a group with a larger offset is short of bytes, and takes even levels


@inline
def pack_pick(choice: tl.tensor, slot: tl.tensor, dither: tl.tensor, step: tl.tensor) -> tl.tensor:
    """All that a group must know of a class's table. Choice 0 stands for even levels."""
    return choice | (slot << 8) | (dither << 16) | (step << 24)


@inline
def unpack_pick(pick: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    return pick & 255, (pick >> 8) & 255, (pick >> 16) & 255, pick >> 24


class Values(NamedTuple):
    """What does not depend on the offset. From `lengths` on they are by block."""

    scales: Scales
    step: tl.tensor  # this and the next two are the header's
    phase: tl.tensor
    tables: tl.tensor
    ceiling: tl.tensor  # the exponent of the power of two above the dtype's largest number
    lengths: tl.tensor
    base: tl.tensor  # the main step, unless the block is far smaller or larger than that
    headroom: tl.tensor  # from the peak to the largest number, in the units of `scales.scaled`
    coarse: tl.tensor  # the picks of the block's class
    fine: tl.tensor
    first_table: tl.tensor  # of that class


class Steps(NamedTuple):
    """A group at an offset. From `choices` on they are by block."""

    offset: tl.tensor
    top: tl.tensor
    y: tl.tensor  # the values in `units`
    choices: tl.tensor
    units: tl.tensor  # step indices: of a step, or of a table's cell
    listed: tl.tensor
    table: tl.tensor
    dithered: tl.tensor  # 0 or 1
    dither: tl.tensor  # in quarters of a unit


@inline
def values_of(
    work: Work,
    bucket: Bucket,
    at: tl.tensor,
    places: tl.tensor,
    lengths: tl.tensor,
    largest: tl.tensor,
) -> Values:
    """Of the blocks that start `at` these addresses."""
    filled = places < lengths
    scales = scales_of(load_values(at + places, filled), filled, lengths)
    step, cap = load32(bucket.found + MAIN_STEP), load32(bucket.found + CAP)
    scale = (scales.means & -STEPS_PER_OCTAVE) + STEPS_PER_OCTAVE
    base = tl.maximum(tl.minimum(scale + cap, step), scale + MIN_STEP)

    kinds = class_field(work, bucket, all_classes(), KIND).to(tl.int32)
    own = tl.min(tl.where(kinds == kind_of(scales), all_classes(), 255), 2, keep_dims=True)
    own = tl.where(scales.coded, own, 255)
    return Values(
        scales,
        step,
        cap & 7,
        load32(bucket.found + TABLES),
        frexp(largest)[1],
        lengths,
        base,
        normalize(largest - scales.peaks, scales.reach),
        class_field(work, bucket, own, PICKS).to(tl.int32),
        class_field(work, bucket, own, PICKS + 1).to(tl.int32),
        work.tables + problem_of(bucket, own, 0) * LENGTH,
    )


@inline
def _even(values: Values, finest: tl.tensor, offset: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Whether each block takes the main step, and the step index of its even levels."""
    wanted = tl.maximum(values.base, finest - offset)
    main = wanted == values.step
    return main, offset + tl.where(main, wanted, wanted + ((values.phase - wanted) & 7))


@inline
def steps_at(values: Values, offset: tl.tensor) -> Steps:
    scales = values.scales
    reach = STEPS_PER_OCTAVE * scales.reach
    finest = reach - (15 * STEPS_PER_OCTAVE - 1)  # below it, a code would not fit in 16 bits
    choices, slots, dither, cells = unpack_pick(tl.where(offset < 0, values.fine, values.coarse))
    cells += (scales.means & -STEPS_PER_OCTAVE) + (STEPS_PER_OCTAVE + CELL)
    listed = (choices > 0) & (offset <= _TABLES_UP_TO) & (cells + 15 >= finest)

    main, units = _even(values, finest, offset)
    high = scales.coded & (2 * step_size(units - reach) > values.headroom)
    if values.tables > 0:
        listed &= ~high & (REACH * CELLS_PER_STEP * step_size(cells - reach) <= values.headroom)
    if group_any(high):
        # Near the top, a step is a power of two, so that the last level is the largest number.
        offset -= (values.phase + offset) & 7
        main, units = _even(values, finest, offset)
        whole = clip(units, finest + 7, STEPS_PER_OCTAVE * values.ceiling) & -STEPS_PER_OCTAVE
        main, units = main & ~high, tl.where(high, whole, units)

    other, octaves = scales.coded & ~main & ~listed, (units - values.phase - offset) >> 3
    top = group_max(tl.where(other, octaves, -TOP_BIAS))
    choices = tl.where(listed, choices, tl.where(other, 1 + values.tables + top - octaves, 0))
    units = tl.where(listed, cells, units)
    y = scales.scaled * reciprocal(units - reach)

    # Dither makes every value's variance 1/12, which is a loss where most lie near a level.
    distances = tl.abs(y - nearest(y).to(tl.float32))
    variances = ((distances - distances * distances) * (12 * 4096)).to(tl.int32)
    helps = block_sums(variances) > 4096 * values.lengths
    dithered = (listed | (helps & ~high & (scales.zeros == 0))).to(tl.int32)
    dither, table = tl.where(listed, dither, 4 * dithered), values.first_table + slots * LENGTH
    return Steps(offset, top, y, choices, units, listed, table, dithered, dither)


@inline
def quantize(steps: Steps, draws: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The codes, and the levels that they stand for."""
    symbols = to_even(steps.y, draws)
    levels = symbols
    if group_any(steps.listed):
        counted, cells = to_listed(steps.y, draws, steps.table, steps.listed)
        symbols = tl.where(steps.listed, tl.where(steps.y < 0, -counted, counted), symbols)
        levels = tl.where(steps.listed, tl.where(steps.y < 0, -cells, cells), levels)
    turned = tl.where(draws < 0, -symbols, symbols)
    return (turned << 1) ^ (turned >> 31), levels
