"""Stage 2: the levels of each class at each step, as in reference/levels.py.

Tiles are [problems, 2, n], with a side for each sign.
"""

import triton.language as tl

from .arithmetic import as_double, ceil, clip, frexp, normalize, reciprocal, step_size
from .constants import (
    ADDED_BIT,
    CELL,
    CELLS_PER_STEP,
    CORE,
    DITHER_UNIT,
    LAMBDA,
    RANS_MARGIN,
    RICE_MARGIN,
    STEPS_PER_OCTAVE,
    TOTAL,
)
from .frames import load32
from .histograms import beyond, histogram_of
from .launch import constant, inline, kernel
from .rans import tables as rans_tables
from .rate import find_window, predict_window, step_in
from .rice import tables as rice_tables
from .rounding import Problem, count_of, magnitudes, store_finders
from .solver import approximate, refine
from .workspace import (
    BITS,
    CLASSES,
    DITHER,
    ESTIMATE_LENGTH,
    EXPONENT,
    FINEST,
    PEAK,
    SAMPLES,
    STEP,
    SYMBOLS,
    TABLE_BITS,
    UNEVEN,
    WINDOW,
    ZEROS,
    Bucket,
    Work,
    bucket_of,
    class_of,
    problem_of,
)

REACH = constant(7)  # steps by which uneven levels and their dither may pass the largest value


@kernel(warps=4)
def solve(
    work: Work,
    rates: tl.tensor,
    largest: tl.int64,
    uneven: tl.int32,
    refined: tl.int32,
    again: tl.int32,
    FOR_RICE: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """The grid is buckets by tiles of problems, for the window and then for the octaves.

    The first launch takes the window that the cached λ predicts. The second takes the one that the
    octaves show to be right, unless that is the same.
    """
    bucket, octaves = bucket_of(work, tl.program_id(0)), tl.program_id(2)
    count = WINDOW * load32(bucket.found + CLASSES)
    if tl.program_id(1) * TILE >= count:
        return
    finest, needed = predict_window(work, bucket, rates)
    if again != 0:
        found = find_window(work, bucket)
        tl.store(bucket.found + FINEST, found, tl.program_id(1) == 0)
        finest, needed = found, ~needed | (found != finest)
    if needed | (octaves != 0):
        items = tl.program_id(1) * TILE + tl.arange(0, TILE)[:, None, None]
        index, slots = tl.minimum(items, count - 1) // WINDOW, items % WINDOW + WINDOW * octaves
        free = (items < count) & (uneven != 0) & (octaves == 0)
        _design(work, bucket, index, slots, finest, items < count, free, refined, largest, FOR_RICE)


@inline
def _design(
    work: Work,
    bucket: Bucket,
    index: tl.tensor,
    slots: tl.tensor,
    finest: tl.tensor,
    live: tl.tensor,
    free: tl.tensor,
    refined: tl.tensor,
    largest: tl.tensor,
    FOR_RICE: tl.constexpr,
) -> None:
    """Keep even levels. Then price the solver's, where it is `free`, and keep those if they win."""
    steps, capped = step_in(work, bucket, index, slots, finest)
    record, numbers = class_of(work, bucket, index), problem_of(bucket, index, slots)
    exponent, peak = load32(record + EXPONENT), load32(record + PEAK).to(tl.float32, bitcast=True)
    # Near the top, a step is a power of two, so that the last level is the largest number.
    high = peak + REACH * step_size(steps) > normalize(as_double(largest), exponent)
    top = STEPS_PER_OCTAVE * (frexp(as_double(largest))[1] - exponent)
    steps = tl.where(high, tl.minimum(steps & -STEPS_PER_OCTAVE, top), steps)
    problem = Problem(
        histogram_of(work, bucket, index),
        steps,
        step_size(steps + CELL).to(tl.float64),
        peak * reciprocal(steps + CELL),
        tl.maximum(tl.load(record + SAMPLES), 1).to(tl.float64),
        tl.load(record + SYMBOLS).to(tl.float64),
        bucket.parts.to(tl.float64) * bucket.sampled / bucket.blocks,
        work.tables + numbers * (rice_tables.LENGTH if FOR_RICE else rans_tables.LENGTH),
    )
    need, places = clip(ceil(problem.peak), 1, CORE), tl.arange(0, CORE)[None, None, :]
    levels = tl.where(CELLS_PER_STEP * places < need, CELLS_PER_STEP * (places + 1), CORE + 1)
    levels = tl.broadcast_to(levels, (need.shape[0], 2, CORE))

    estimate, may_dither = (
        work.estimates + numbers * ESTIMATE_LENGTH,
        ~high & (load32(record + ZEROS) == 0),
    )
    keep, turn, free = live, 0, free & ~high
    bar, rate = tl.zeros_like(problem.cell), tl.zeros_like(problem.cell)
    even_bits, even_total = tl.zeros_like(problem.cell), tl.zeros_like(problem.cell)
    while turn < 3:
        if turn == 1:
            levels = _solve(problem, need, refined)
        dither, error = _assess(problem, levels, may_dither)
        if FOR_RICE:
            bits, table, total = rice_tables.tabulate(problem, levels, turn > 0, keep)
        else:
            bits, table, total = rans_tables.tabulate(problem, levels, keep)
        store_finders(problem, levels, keep)
        tl.store(estimate + BITS, bits, keep)
        tl.store(estimate + TABLE_BITS, table, keep)
        tl.store(estimate + STEP, steps, keep)
        tl.store(estimate + DITHER, dither, keep)
        tl.store(estimate + UNEVEN, tl.zeros_like(steps) + (turn >> 1), keep)
        tl.debug_barrier()

        if turn == 0:
            # Full dither halves the error, and so what a bit is worth.
            full = tl.minimum(dither.to(tl.float64) * (DITHER_UNIT / CELLS_PER_STEP), 1.0)
            rate = LAMBDA * (1 - full * 0.5)
            bar = error * (1 - (RICE_MARGIN if FOR_RICE else RANS_MARGIN))
            even_bits, even_total = bits, total
        else:
            added = total - even_total
            free &= error + rate * tl.maximum(added, ADDED_BIT * added) < bar
            # A capped class has more bits than λ gives it, so uneven levels must not add to them.
            free &= ~capped | (bits <= even_bits)
        keep = free & (turn == 1)
        turn = tl.where(tl.max(free.to(tl.int32)) != 0, turn + 1, 3)


@inline
def _solve(problem: Problem, need: tl.tensor, refined: tl.tensor) -> tl.tensor:
    """The problem that is left without the values beyond CORE."""
    cells = tl.arange(0, CORE)[None, None, :]
    above, excess, _ = beyond(problem.histogram, cells * problem.cell)
    far, last_excess, _ = beyond(problem.histogram, need * problem.cell)
    far = tl.where(problem.peak > CORE, far, 0.0)
    excess = (excess - last_excess) / problem.cell - far * (need - cells)
    excess = tl.where(cells < need, excess, 0.0).to(tl.float32)
    above = tl.where(cells < need, above - far, 0.0).to(tl.float32)

    # A level costs its table entry, and the probability that its least frequency takes away.
    charge = problem.samples * (12 * problem.copies / problem.symbols + 1 / (2 * TOTAL))
    levels = approximate(excess, above, need, LAMBDA * charge.to(tl.float32))
    if refined != 0:
        count = problem.samples - tl.sum(far, 1, keep_dims=True)
        levels = refine(levels, excess, need, count.to(tl.float32))
    return levels


@inline
def _assess(
    problem: Problem, levels: tl.tensor, may_dither: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The best dither, and a value's error with it, in cells²."""
    places, cell = tl.arange(0, CORE)[None, None, :], problem.cell
    lower, count = magnitudes(levels, places), count_of(levels)
    gaps = tl.where(places < count, levels - lower, 1).to(tl.float64)
    _, excess, spread = beyond(problem.histogram, lower * cell)
    above, next_excess, next_spread = beyond(problem.histogram, levels * cell)
    errors = ((excess + next_excess) * (gaps * cell) + (next_spread - spread)) / (cell * cell)
    errors = tl.where(places < count, errors, 0.0)
    # Beyond the last level, values lie anywhere between whole steps.
    outside = tl.where(places == count - 1, above, 0.0) * (CELLS_PER_STEP / 6)
    error = _mean(problem, errors + outside * CELLS_PER_STEP)
    slope = _mean(problem, errors / gaps + outside)
    dither = tl.where(may_dither, clip((slope * (6 / DITHER_UNIT) + 0.5).to(tl.int32), 0, 127), 0)
    w = dither.to(tl.float64) * DITHER_UNIT
    return dither, error + w * (w / 12 - slope)


@inline
def _mean(problem: Problem, sums: tl.tensor) -> tl.tensor:
    return tl.sum(tl.sum(sums, 2, keep_dims=True), 1, keep_dims=True) / problem.samples
