"""Rate control for Rice frames: an offset for each group, found for all groups at once.

The histograms give the main step. A glance at a quarter of each block then finds the frame's
offset to within about one. Last, every group is sized at a few offsets around that, with other
draws than its own. Those rehearsals choose two neighbouring offsets and the groups that take each,
so the choice does not depend on the draws that round. The sizes with the real draws only say where
the groups go, unless they overrun the slack that was left.
"""

import triton.language as tl

from ..arithmetic import as_double, before
from ..constants import BLOCK, GROUP, MAX_EXPONENT_64, OVERRUNS, STEPS_PER_OCTAVE, STRIP
from ..draws import centred, fresh, pick
from ..frames import Frame, Index, clear, frame_of, load32, locate
from ..launch import constant, fields, inline, kernel
from ..rate import all_classes, choose_step, finer, remember, slots_at, top_scale, whole_demand
from ..tiles import (
    RUNS,
    all_places,
    group_any,
    group_sum,
    places_in_runs,
)
from ..workspace import (
    CAP,
    CLASSES,
    DITHER,
    FITTED,
    MAIN_STEP,
    PICKS,
    STEP,
    TABLES,
    UNEVEN,
    Bucket,
    Work,
    bucket_of,
    class_of,
    estimated,
    key_of,
    noise_of,
    owner_of,
    problem_of,
    record_of,
    slack_of,
)
from .modes import code, entry_at, entry_bytes, head_bits
from .steps import pack_pick, quantize, steps_at, values_of
from .writer import write_header

GLANCE, _PIECE = constant(64), constant(16)  # values of each block, in pieces spread over it
_GLANCED_AT = (-32, -12, -6, -3, 0, 3, 6, 14, 40, 120)
_REHEARSED_AT = (-5, -3, -1, 0, 1, 2, 6, 24)  # from the whole offset below the glance's
_SURE_FROM = constant(16)  # groups, at which the glance is so good that two trials can be left out
_GLANCE_OFFSETS, GLANCES = constant(_GLANCED_AT), constant(len(_GLANCED_AT))
_OFFSETS, TRIALS = constant(_REHEARSED_AT), constant(len(_REHEARSED_AT))
_REHEARSAL = constant(0x52454845)  # turns a frame's noise into independent draws

# A frame's record: its stage, and the bytes of all its groups at each offset.
_, _GLANCED, REHEARSED, _REAL, _ = fields(1, 16, int(TRIALS), int(TRIALS))


@kernel(warps=8)
def plan_rice(work: Work, rates: tl.tensor, totals: tl.tensor, time_share: tl.int32) -> None:
    """A bucket's main step, and the tables of the classes whose uneven levels win there."""
    bucket, index = bucket_of(work, tl.program_id(0)), all_classes()
    step, fits = choose_step(work, bucket, whole_demand(work, bucket), bucket.budget)
    classes = load32(bucket.found + CLASSES)
    exists = index < classes
    slots = slots_at(work, bucket, step)
    fine_slots = slots_at(work, bucket, finer(bucket, step, time_share))
    coarse, fine = problem_of(bucket, index, slots), problem_of(bucket, index, fine_slots)
    shared = estimated(work, fine, STEP, exists) != estimated(work, coarse, STEP, exists)
    first = estimated(work, coarse, UNEVEN, exists).to(tl.int32)
    second = estimated(work, fine, UNEVEN, shared).to(tl.int32)
    room = (tl.cumsum(first + second, 1) <= bucket.max_tables).to(tl.int32)
    first, second = first * room, second * room
    earlier = before(first + second, 1)

    picks = _pick(work, coarse, first * (earlier + 1), slots, exists)
    fine_picks = _pick(work, fine, second * (earlier + first + 1), fine_slots, exists)
    tl.store(class_of(work, bucket, index) + PICKS, picks, exists)
    tl.store(class_of(work, bucket, index) + PICKS + 1, tl.where(shared, fine_picks, picks), exists)
    tl.store(bucket.found + TABLES, tl.sum(first + second))
    # If the sample had only zeros, any other block takes the finest step that its scale allows.
    scale = tl.where(classes > 0, top_scale(work, bucket), -STEPS_PER_OCTAVE * MAX_EXPONENT_64)
    tl.store(bucket.found + MAIN_STEP, scale + step)
    tl.store(bucket.found + CAP, tl.maximum(bucket.cap, step))
    if fits:
        remember(work, bucket, step, rates, totals)


@inline
def _pick(
    work: Work, problems: tl.tensor, choices: tl.tensor, slots: tl.tensor, exists: tl.tensor
) -> tl.tensor:
    dither, steps = (
        estimated(work, problems, DITHER, exists),
        estimated(work, problems, STEP, exists),
    )
    return pack_pick(choices, slots, dither.to(tl.int32), steps.to(tl.int32))


@inline
def _glance_offset(trial: tl.tensor) -> tl.tensor:
    offset = trial * 0
    for each in tl.static_range(GLANCES):
        offset = tl.where(trial == each, _GLANCE_OFFSETS[each], offset)
    return offset


@inline
def _trial_offset(trial: tl.tensor) -> tl.tensor:
    offset = trial * 0
    for each in tl.static_range(TRIALS):
        offset = tl.where(trial == each, _OFFSETS[each], offset)
    return offset


@kernel(warps=4)
def glance(index: Index, work: Work, x: tl.tensor, buffer: tl.tensor, largest: tl.int64) -> None:
    """Estimate each group's size over the whole range of offsets. Also clear the frames."""
    frame, group = locate(index, buffer)
    if owner_of(work, frame) < 0:
        return
    clear(frame, group.number, tl.cdiv(frame.blocks, GROUP))
    places, seen = places_in_runs(GLANCE // RUNS), tl.minimum(group.lengths, GLANCE)
    pitch = tl.maximum(group.lengths // GLANCE, 1)
    skipped = places // _PIECE * (pitch - 1) + pick(
        group.blocks + key_of(work, frame.number), pitch
    )
    starts = group.starts + _PIECE * skipped
    bucket = bucket_of(work, owner_of(work, frame))
    values = values_of(work, bucket, x + starts, places, seen, as_double(largest))
    if group_any(values.scales.peaks > 0):
        draws = centred(fresh(noise_of(work, frame), _REHEARSAL), group.blocks, places + BLOCK // 2)
        for trial in range(GLANCES):
            steps = steps_at(values, _glance_offset(trial))
            coding = code(values, steps, quantize(steps, draws)[0])
            bits = group_sum(coding.bits * group.lengths // tl.maximum(seen, 1))
            size = (bits + head_bits(coding.head, seen) + 7) >> 3
            tl.atomic_add(
                record_of(work, frame) + _GLANCED + trial, size.to(tl.int64), sem="relaxed"
            )


@inline
def _first_trial(frame: Frame) -> tl.tensor:
    return tl.where(frame.blocks >= _SURE_FROM * GROUP, 2, 0)


@inline
def _room(work: Work, bucket: Bucket, frame: Frame) -> tuple[tl.tensor, tl.tensor]:
    """The bytes that the groups may take, and those that they are meant to."""
    room = frame.size - entry_at(frame, load32(bucket.found + TABLES), tl.cdiv(frame.blocks, GROUP))
    return room, room - (slack_of(work, frame) >> 3)


@inline
def _glanced_offset(work: Work, bucket: Bucket, frame: Frame) -> tl.tensor:
    """The whole offset below the point where the glance's sizes cross the budget."""
    sizes, trials = record_of(work, frame) + _GLANCED, tl.arange(0, 16)
    budget = _room(work, bucket, frame)[1]
    fits = tl.load(sizes + trials) <= budget
    under = tl.maximum(tl.min(tl.where(fits & (trials < GLANCES), trials, GLANCES - 1), 0), 1)
    low, high = _glance_offset(under - 1), _glance_offset(under)
    larger = tl.load(sizes + under - 1)
    fall = tl.maximum(larger - tl.load(sizes + under), 1)
    return low + (tl.minimum(tl.maximum(larger - budget, 0), fall) * (high - low) // fall).to(
        tl.int32
    )


@kernel(warps=16)
def rehearse(
    index: Index, work: Work, x: tl.tensor, buffer: tl.tensor, sizes: tl.tensor, largest: tl.int64
) -> None:
    """Size each group at TRIALS offsets: with other draws, and with its own."""
    frame, group = locate(index, buffer)
    if owner_of(work, frame) < 0:
        return
    bucket, noise = bucket_of(work, owner_of(work, frame)), noise_of(work, frame)
    values = values_of(
        work, bucket, x + group.starts, all_places(), group.lengths, as_double(largest)
    )
    sizes += tl.program_id(0) * (2 * TRIALS)
    if group_any(values.scales.peaks > 0):
        offset = _glanced_offset(work, bucket, frame)
        # In one loop the draws are made anew for each trial. Kept, they would spill registers.
        for turn in range(2 * _first_trial(frame), 2 * TRIALS):
            trial, real = turn >> 1, turn & 1
            steps = steps_at(values, offset + _trial_offset(trial))
            draws = centred(fresh(noise, (1 - real) * _REHEARSAL), group.blocks, all_places())
            coding = code(values, steps, quantize(steps, draws)[0])
            size = (group_sum(coding.bits) + head_bits(coding.head, group.lengths) + 7) >> 3
            which = real * TRIALS + trial
            tl.store(sizes + which, size)
            total = record_of(work, frame) + REHEARSED + which
            tl.atomic_add(total, size.to(tl.int64), sem="relaxed")
    else:
        tl.store(sizes + tl.arange(0, 16), 0, tl.arange(0, 16) < 2 * TRIALS)


@inline
def _finest_within(sums: tl.tensor, least: tl.tensor, room: tl.tensor) -> tl.tensor:
    """The first trial from `least` on that fits, or TRIALS."""
    trials = tl.arange(0, 8)
    wanted = (trials >= least) & (trials < TRIALS)
    return tl.min(tl.where(wanted & (tl.load(sums + trials, wanted) <= room), trials, TRIALS), 0)


@kernel(warps=8)
def steer(
    index: Index,
    work: Work,
    buffer: tl.tensor,
    sizes: tl.tensor,
    places: tl.tensor,
    totals: tl.tensor,
    time_share: tl.int32,
) -> None:
    """Give each group of a frame its offset and its place, and write all that stands before them.

    A run of groups takes the next finer offset. It starts where the key says, and wraps round.
    """
    frame = frame_of(index, buffer, tl.program_id(0))
    if owner_of(work, frame) < 0:
        return
    bucket, record = bucket_of(work, owner_of(work, frame)), record_of(work, frame)
    room, budget = _room(work, bucket, frame)
    groups = tl.cdiv(frame.blocks, GROUP)
    start = pick(key_of(work, frame.number), groups)
    sizes += frame.first_group * (2 * TRIALS)

    trial = tl.minimum(_finest_within(record + REHEARSED, _first_trial(frame), budget), TRIALS - 1)
    spare, needed = budget - tl.load(record + REHEARSED + trial), tl.load(record + _REAL + trial)
    run = tl.where((time_share != 0) & (trial > _first_trial(frame)), groups, 0)
    for strip in range(0, run, STRIP):
        turns = strip + tl.arange(0, STRIP)
        coarse = sizes + (turns + start) % groups * (2 * TRIALS) + trial
        more = tl.load(coarse - 1, turns < run, 0) - tl.load(coarse, turns < run, 0)
        run = tl.min(tl.where(tl.cumsum(more, 0) > spare, tl.minimum(turns, run), run), 0)
        spare -= tl.sum(more, 0)
        real = coarse + TRIALS
        needed += tl.sum(tl.load(real - 1, turns < run, 0) - tl.load(real, turns < run, 0), 0)
    if needed > room:
        tl.atomic_add(totals + OVERRUNS, 1.0, sem="relaxed")
        trial, run = _finest_within(record + _REAL, trial, room), 0
    if trial == TRIALS:
        return

    tables, offset = load32(bucket.found + TABLES), _glanced_offset(work, bucket, frame)
    at = entry_at(frame, tables, groups)
    for strip in range(0, groups, STRIP):
        numbers = strip + tl.arange(0, STRIP)
        live = numbers < groups
        trials = trial - ((numbers + groups - start) % groups < run).to(tl.int32)
        size = tl.load(sizes + numbers * (2 * TRIALS) + TRIALS + trials, live, 0)
        entries = tl.where(size > 0, at + before(size, 0), 0)
        at += tl.sum(size, 0)
        tl.store(places + 2 * (frame.first_group + numbers), entries, live)
        tl.store(
            places + 2 * (frame.first_group + numbers) + 1, offset + _trial_offset(trials), live
        )
        for byte in range(entry_bytes(frame)):
            directory = frame.data + entry_at(frame, tables, numbers) + byte
            tl.store(directory, (entries >> (8 * byte)).to(tl.uint8), live)
    write_header(work, bucket, frame)
    tl.store(record, FITTED)
