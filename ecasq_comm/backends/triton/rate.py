"""Rate control on the device: the ladder of codec/rate.py, searched without the host.

The frame's rung is where one fixed bisection of the ladder ends, so it does not depend on the
cached λ even where prices fail to fall from rung to rung. The cache predicts which rungs the
bisection will visit, and those are solved side by side. If it steps on any other, all that remain
possible are solved side by side, and the second try cannot fail.
"""

from typing import NamedTuple

import triton.language as tl

from .arithmetic import clip, log2
from .constants import (
    CLASS_SLOTS,
    CODER_LOSS,
    INF,
    MAX_RUNG,
    MIN_RUNG,
    NAN_BLOCK,
    ROUNDING_VARIANCE,
    RUNG_SLOTS,
    RUNGS_PER_OCTAVE,
    SHARED_FROM,
    SIGMAS,
    SOLVES,
    UNSEEN_LOSS,
    VALUE_VARIANCE,
)
from .geometry import ends_at
from .launch import constant, inline, kernel
from .workspace import (
    ACTIVE,
    CENSUS,
    CLASSES,
    COARSE,
    CODING,
    ENTRIES,
    EXPONENTS,
    FINE,
    MAGNITUDES,
    PACKING,
    PAYLOADS,
    QUEUE,
    QUEUED,
    RUNG,
    SAMPLES,
    SEARCHING,
    STAGE,
    START,
    SYMBOLS,
    WANTED,
    WEIGHT,
    Work,
    class_span,
    problem_of,
)

BRACKET = constant(4)  # rungs on each side of the cached λ
HEADROOM = constant(12)  # rungs above the chosen one that are solved in case it overruns
_TOP = constant(int(MAX_RUNG) + int(RUNGS_PER_OCTAVE))  # where the search ends if nothing fits


class Ladder(NamedTuple):
    """What all quotes of a frame share."""

    cap: tl.tensor
    table_factors: tl.tensor  # by class: what a table's entry costs, in bits
    overhead: tl.tensor
    margin: tl.tensor


@inline
def _lifts(work: Work, index: tl.tensor) -> tl.tensor:
    """How many rungs each class stands above the loudest."""
    octaves = tl.load(work.state + EXPONENTS) - tl.load(work.state + EXPONENTS + index)
    return tl.where(index < tl.load(work.state + CLASSES), RUNGS_PER_OCTAVE * octaves, 0)


@inline
def _class_rungs(work: Work, index: tl.tensor, rung: tl.tensor, cap: tl.tensor) -> tl.tensor:
    return clip(rung + _lifts(work, index), MIN_RUNG, clip(rung, cap, MAX_RUNG))


@inline
def _lowest(work: Work) -> tl.tensor:
    return MIN_RUNG - tl.max(_lifts(work, tl.arange(0, CLASS_SLOTS)), 0)


@inline
def _middle(over: tl.tensor, under: tl.tensor) -> tl.tensor:
    """Octaves first, as on the host: prices fall along those, but ripple from rung to rung."""
    middle = (over + under) >> 1
    return tl.where(under - over > RUNGS_PER_OCTAVE, middle & -RUNGS_PER_OCTAVE, middle)


@inline
def _average_lift(work: Work) -> tl.tensor:
    """The cached λ is a rung of the average block, which no change of scale or outlier moves."""
    index = tl.arange(0, CLASS_SLOTS)
    exists, sums = index < tl.load(work.state + CLASSES), work.reals + MAGNITUDES + 2 * index
    means = tl.load(sums, exists, 0.0) + tl.load(sums + 1, exists, 0.0)
    means /= tl.load(work.reals + SAMPLES + index, exists, 1.0)
    within = log2(clip(means, 0.5, 1.0).to(tl.float32)) + 0.5
    lifts = _lifts(work, index) - RUNGS_PER_OCTAVE * within.to(tl.float64)
    lifted = class_span(work, index)[1].to(tl.float64) * lifts
    return tl.sum(lifted, 0) / tl.maximum(tl.load(work.state + ACTIVE), 1).to(tl.float64)


@inline
def _queue(work: Work, low: tl.tensor, high: tl.tensor, cap: tl.tensor) -> tl.tensor:
    """Queue the unsolved problems of the rungs `low` to `high` and those marked; count them."""
    classes, queued = tl.load(work.state + CLASSES), 0
    rungs = MIN_RUNG + tl.arange(0, RUNG_SLOTS)[None, :]
    for first in range(0, classes, 8):
        index = first + tl.arange(0, 8)[:, None]
        problems = problem_of(index, rungs)
        wanted = rungs >= _class_rungs(work, index, low, cap)
        wanted &= rungs <= _class_rungs(work, index, high, cap)
        wanted |= tl.load(work.state + WANTED + problems) != 0
        wanted &= (index < classes) & (rungs <= MAX_RUNG)
        wanted &= tl.load(work.state + ENTRIES + problems) == 0
        taken = tl.reshape(wanted.to(tl.int32), (8 * RUNG_SLOTS,))
        places = queued + tl.cumsum(taken, 0) - 1
        tl.store(work.state + QUEUE + places, tl.reshape(problems, taken.shape), taken != 0)
        queued += tl.sum(taken, 0)
    tl.store(work.state + QUEUED, queued)
    return queued


@kernel(warps=8)
def bracket(work: Work, rate: tl.tensor, first_guess: tl.float32, cap: tl.int32) -> None:
    """Queue all that the search needs if it ends within BRACKET rungs of the cached λ."""
    cached, lowest = tl.load(rate), _lowest(work)
    guess = tl.where(tl.abs(cached) < INF, cached, first_guess) - _average_lift(work)
    start = tl.floor(clip(guess, lowest.to(tl.float64), MAX_RUNG) + 0.5).to(tl.int32)
    tl.store(work.state + START, start)

    # On its way to any rung of the bracket, the bisection follows its way to one of the two ends.
    ends = start + BRACKET * (2 * tl.arange(0, 2)[:, None] - 1)
    index = tl.arange(0, CLASS_SLOTS)[None, :]
    over, under = tl.zeros_like(ends) + (lowest - RUNGS_PER_OCTAVE), tl.zeros_like(ends) + _TOP
    while tl.max(under - over) > 1:
        rungs = _middle(over, under)
        tl.store(work.state + WANTED + problem_of(index, _class_rungs(work, index, rungs, cap)), 1)
        over, under = tl.where(rungs < ends, rungs, over), tl.where(rungs < ends, under, rungs)
    tl.debug_barrier()
    _queue(work, start - BRACKET - 1, start + BRACKET + HEADROOM, cap)


@inline
def ladder_of(
    work: Work, count: tl.tensor, chunk_blocks: tl.tensor, lanes: tl.tensor, cap: tl.tensor
) -> Ladder:
    index, classes = tl.arange(0, CLASS_SLOTS), tl.load(work.state + CLASSES)
    symbols = tl.load(work.reals + SYMBOLS + index, index < classes, 0.0)
    samples = tl.load(work.reals + SAMPLES + index, index < classes, 1.0)
    unseen = tl.maximum(symbols / samples - 1, 0.0)
    variance = tl.sum(symbols * (VALUE_VARIANCE * unseen + ROUNDING_VARIANCE), 0)
    margin = SIGMAS * tl.sqrt_rn(variance.to(tl.float32)).to(tl.float64)

    chunks = tl.cdiv(tl.load(work.state + ACTIVE), chunk_blocks)
    fixed = ends_at(classes, 0, count) + 2 + chunks * (4 + 3 * lanes)
    overhead = 8 * fixed.to(tl.float64) + CODER_LOSS * tl.sum(symbols, 0) + margin
    return Ladder(cap, 16 + UNSEEN_LOSS * unseen, overhead, margin)


@inline
def _prices(work: Work, rungs: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The payload and the table's length of each class at its rung; the length is 0 if unsolved."""
    problems = problem_of(tl.arange(0, CLASS_SLOTS), rungs)
    entries = tl.load(work.state + ENTRIES + problems)
    return tl.load(work.reals + PAYLOADS + problems, entries > 0, 0.0), entries.to(tl.float64)


@inline
def _quote(work: Work, ladder: Ladder, rung: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The bits of the frame at a rung, and whether it has been solved there."""
    index = tl.arange(0, CLASS_SLOTS)
    payloads, entries = _prices(work, _class_rungs(work, index, rung, ladder.cap))
    bits = ladder.overhead + tl.sum(payloads + entries * ladder.table_factors, 0)
    return bits, tl.sum((entries > 0).to(tl.int32), 0) == tl.load(work.state + CLASSES)


@inline
def _plan(
    work: Work, ladder: Ladder, rung: tl.tensor, budget: tl.tensor, time_share: tl.tensor
) -> None:
    """Take `rung`, and spend what is left of the budget on the rung below."""
    index = tl.arange(0, CLASS_SLOTS)
    coarse = _class_rungs(work, index, rung, ladder.cap)
    fine = _class_rungs(work, index, rung - 1, ladder.cap)
    shared = (class_span(work, index)[1] >= SHARED_FROM) & (fine != coarse)
    payloads, entries = _prices(work, fine)
    spare = budget - _quote(work, ladder, rung)[0] - 16 * tl.sum(tl.where(shared, entries, 0.0), 0)
    wanted = tl.sum(tl.where(shared, payloads - _prices(work, coarse)[0], 0.0), 0)
    worth = (time_share != 0) & (spare > 0) & (wanted > 0)
    weight = tl.where(worth, tl.minimum(spare / wanted * 65536, 65535.0), 0.0)
    tl.store(work.state + COARSE + index, coarse)
    tl.store(work.state + FINE + index, tl.where(shared & worth, fine, coarse))
    tl.store(work.state + WEIGHT, weight.to(tl.int32))


@kernel(warps=8)
def choose(
    work: Work,
    rate: tl.tensor,
    totals: tl.tensor,
    size: tl.int32,
    count: tl.int32,
    chunk_blocks: tl.int32,
    lanes: tl.int32,
    cap: tl.int32,
    time_share: tl.int32,
) -> None:
    """Bisect the ladder, and plan the frame or else queue what is missing for that."""
    if tl.load(work.state + STAGE) != SEARCHING:
        return
    ladder, budget = ladder_of(work, count, chunk_blocks, lanes, cap), 8 * size.to(tl.float64)
    lowest = _lowest(work)
    over, under = lowest - RUNGS_PER_OCTAVE, tl.zeros_like(lowest) + _TOP
    going = under - over > 1
    while going:
        rung = _middle(over, under)
        bits, solved = _quote(work, ladder, rung)
        over = tl.where(solved & (bits > budget), rung, over)
        under = tl.where(solved & (bits <= budget), rung, under)
        going = solved & (under - over > 1)

    missing = _queue(work, over, under + HEADROOM, cap)
    tl.debug_barrier()
    if missing == 0:
        under = tl.maximum(under, lowest)
        if under <= MAX_RUNG:
            _plan(work, ladder, under, budget, time_share)
            _remember(work, under, rate, totals)
        tl.store(work.state + STAGE, tl.where(under <= MAX_RUNG, CODING, PACKING))


@inline
def _remember(work: Work, rung: tl.tensor, rate: tl.tensor, totals: tl.tensor) -> None:
    tl.store(work.state + RUNG, rung)
    held = (tl.abs(tl.load(rate)) < INF) & (tl.abs(rung - tl.load(work.state + START)) <= BRACKET)
    # A frame of zeros, or one with inf or NaN, says nothing of the next one's λ.
    telling = (tl.load(work.state + CLASSES) > 0) & (tl.load(work.state + CENSUS + NAN_BLOCK) == 0)
    tl.debug_barrier()
    tl.store(rate, rung.to(tl.float64) + _average_lift(work), telling)
    tl.atomic_add(totals + SOLVES, 1.0, telling & ~held, sem="relaxed")


@inline
def retreat(
    work: Work, ladder: Ladder, size: tl.tensor, needed: tl.tensor, time_share: tl.tensor
) -> None:
    """Plan again after an overrun. There is one more attempt only, so leave twice the room."""
    budget = 8 * size.to(tl.float64) - 2 * (8 * (needed - size).to(tl.float64) + ladder.margin)
    rung = tl.load(work.state + RUNG)
    last = tl.minimum(rung + HEADROOM, MAX_RUNG)
    while (rung < last) & (_quote(work, ladder, rung)[0] > budget):
        rung += 1
    _plan(work, ladder, rung, budget, time_share)
