"""The search for λ, as the step of host/rate.py, without the host.

One fixed bisection over the prices of even levels finds the octave. The solver then runs on a
window of steps around it, side by side, and the finest that fits is taken. The cached λ predicts
that window, so that it is solved along with the octaves. It has no say in the result.
"""

from typing import NamedTuple

import triton.language as tl

from .arithmetic import clip
from .constants import CLASS_SLOTS, MAX_STEP, MIN_STEP, SOLVES, STEPS_PER_OCTAVE
from .frames import load32
from .launch import constant, inline
from .workspace import (
    ACTIVE,
    BITS,
    BROKEN,
    CLASSES,
    EXPONENT,
    FINEST,
    MAGNITUDES,
    SLOTS,
    SYMBOLS,
    TABLE_BITS,
    WINDOW,
    Bucket,
    Work,
    class_field,
    estimated,
    problem_of,
)

# Steps of the window below the first octave that fits. Uneven levels mostly allow a finer step.
_BELOW = constant(19)
_NOWHERE = constant(1 << 20)  # beyond any step


class Demand(NamedTuple):
    """What is to be coded, as rows by class."""

    symbols: tl.tensor
    table_factors: tl.tensor  # what each bit of its table costs


@inline
def all_classes() -> tl.tensor:
    return tl.arange(0, CLASS_SLOTS)[None, :]


@inline
def top_scale(work: Work, bucket: Bucket) -> tl.tensor:
    """The scale of the largest class, as a step index."""
    return STEPS_PER_OCTAVE * class_field(work, bucket, 0, EXPONENT).to(tl.int32)


@inline
def _shifts(work: Work, bucket: Bucket, index: tl.tensor) -> tl.tensor:
    scales = STEPS_PER_OCTAVE * class_field(work, bucket, index, EXPONENT).to(tl.int32)
    return tl.where(index < load32(bucket.found + CLASSES), top_scale(work, bucket) - scales, 0)


@inline
def _class_steps(bucket: Bucket, shifts: tl.tensor, step: tl.tensor) -> tl.tensor:
    return clip(step + shifts, MIN_STEP, clip(step, bucket.cap, MAX_STEP))


@inline
def step_in(
    work: Work, bucket: Bucket, index: tl.tensor, slots: tl.tensor, finest: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The step of a class that a slot stands for, and whether the cap holds it down in the window.

    After the octaves comes the cap.
    """
    octaves = MIN_STEP + STEPS_PER_OCTAVE * (slots - WINDOW)
    shifts = _shifts(work, bucket, index)
    windowed = _class_steps(bucket, shifts, finest + slots)
    steps = tl.where(slots < WINDOW, windowed, tl.where(octaves > MAX_STEP, bucket.cap, octaves))
    return steps, windowed < finest + slots + shifts


@inline
def _octave_slots(bucket: Bucket, shifts: tl.tensor, step: tl.tensor) -> tl.tensor:
    steps = _class_steps(bucket, shifts, step)
    return tl.where(steps & 7 == 0, WINDOW + ((steps - MIN_STEP) >> 3), SLOTS - 1)


@inline
def slots_at(work: Work, bucket: Bucket, step: tl.tensor) -> tl.tensor:
    """Each class's slot, for a step in the window or an octave above it."""
    within = step - load32(bucket.found + FINEST)
    octaves = _octave_slots(bucket, _shifts(work, bucket, all_classes()), step)
    return tl.where(within < WINDOW, within, octaves)


@inline
def costs(work: Work, bucket: Bucket, demand: Demand, slots: tl.tensor) -> tl.tensor:
    """The bits of each class."""
    problems, wanted = problem_of(bucket, all_classes(), slots), demand.symbols > 0
    bits = estimated(work, problems, BITS, wanted) * demand.symbols
    return bits + estimated(work, problems, TABLE_BITS, wanted) * demand.table_factors


@inline
def whole_demand(work: Work, bucket: Bucket) -> Demand:
    symbols = class_field(work, bucket, all_classes(), SYMBOLS).to(tl.float64)
    return Demand(symbols * bucket.blocks / bucket.sampled, bucket.parts.to(tl.float64))


@inline
def find_window(work: Work, bucket: Bucket) -> tl.tensor:
    demand, shifts = whole_demand(work, bucket), _shifts(work, bucket, all_classes())
    over = ((-tl.max(shifts) + MIN_STEP) >> 3) - 1
    under = tl.zeros_like(over) + (MAX_STEP >> 3)
    while under - over > 1:
        octave = (over + under) >> 1
        slots = _octave_slots(bucket, shifts, STEPS_PER_OCTAVE * octave)
        fits = tl.sum(costs(work, bucket, demand, slots)) <= bucket.budget
        over, under = tl.where(fits, over, octave), tl.where(fits, octave, under)
    return STEPS_PER_OCTAVE * under - _BELOW


@inline
def _average_shift(work: Work, bucket: Bucket) -> tl.tensor:
    """The cached λ is a step of the average block, which no change of scale or outlier moves."""
    blocks = tl.maximum(tl.load(bucket.found + ACTIVE), 1).to(tl.float64)
    return top_scale(work, bucket) - tl.load(bucket.found + MAGNITUDES).to(tl.float64) / blocks - 5


@inline
def _cached_step(work: Work, bucket: Bucket, rates: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """And whether there is one."""
    step = tl.load(rates + bucket.number) - _average_shift(work, bucket)
    known = tl.abs(step) < _NOWHERE
    return tl.floor(tl.where(known, step, 0.0) + 0.5).to(tl.int32), known


@inline
def predict_window(work: Work, bucket: Bucket, rates: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    step, known = _cached_step(work, bucket, rates)
    return ((step + 7) & -STEPS_PER_OCTAVE) - _BELOW, known


@inline
def choose_step(
    work: Work, bucket: Bucket, demand: Demand, budget: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The finest step of the window that fits, or else an octave above it; and if that fits."""
    finest, slots = load32(bucket.found + FINEST), tl.arange(0, WINDOW)
    bits = tl.sum(costs(work, bucket, demand, slots[:, None]), 1)
    slot = tl.min(tl.where(bits <= budget, slots, WINDOW), 0)
    step, fits = finest + slot, slot < WINDOW
    while ~fits & (step <= MAX_STEP - STEPS_PER_OCTAVE):
        step = (step + STEPS_PER_OCTAVE) & -STEPS_PER_OCTAVE
        fits = tl.sum(costs(work, bucket, demand, slots_at(work, bucket, step))) <= budget
    return tl.where(fits, step, finest + WINDOW - 1), fits


@inline
def finer(bucket: Bucket, step: tl.tensor, time_share: tl.tensor) -> tl.tensor:
    """The step to time-share `step` with: the one below, if that has been solved."""
    within = step - load32(bucket.found + FINEST)
    return tl.where((time_share != 0) & (within > 0) & (within < WINDOW), step - 1, step)


@inline
def remember(
    work: Work, bucket: Bucket, step: tl.tensor, rates: tl.tensor, totals: tl.tensor
) -> None:
    cached, known = _cached_step(work, bucket, rates)
    held = known & (tl.abs(step - cached) <= STEPS_PER_OCTAVE)
    # A bucket of zeros, or one with inf or NaN, says nothing of the next one's λ.
    telling = (tl.load(bucket.found + CLASSES) > 0) & (tl.load(bucket.found + BROKEN) == 0)
    tl.debug_barrier()
    tl.store(rates + bucket.number, step + _average_shift(work, bucket), telling)
    tl.atomic_add(totals + SOLVES, 1.0, telling & ~held, sem="relaxed")
