"""Block scales, classes and their sampled histograms, as in reference/survey.py."""

import triton.language as tl

from .arithmetic import clip, frexp, load_blocks, normalize
from .constants import (
    BIN_SLOTS,
    BINS,
    BLOCK,
    CLASS_SAMPLES,
    FIRST_BIN,
    FIRST_CLASS,
    FRAME_SAMPLES,
    INF,
    LOWEST_OCTAVE,
    NAN_BLOCK,
    SHORTEST_RUN,
    STRIP,
    ZERO_BLOCK,
)
from .geometry import padded
from .launch import constant, inline, kernel
from .noise import pick
from .workspace import (
    ACTIVE,
    CENSUS,
    CLASSES,
    CODE_OF,
    COUNTS_BEYOND,
    EXPONENTS,
    FIRSTS,
    HISTOGRAMS,
    MAGNITUDES,
    OCTAVES,
    PEAK,
    PEAKS,
    SAMPLES,
    SEARCHING,
    STAGE,
    SUMS_BEYOND,
    SYMBOLS,
    Work,
    class_span,
)

# A block's octave is this less its exponent, so that octaves run from loud to quiet, as classes
# do. Blocks of zeros, and those with inf or NaN, have their codes for octaves.
_LOUDEST = constant(1100)


@kernel(warps=4)
def measure(
    work: Work,
    x: tl.tensor,
    starts: tl.tensor,
    lengths: tl.tensor,
    count: tl.int32,
    BLOCKS: tl.constexpr,
) -> None:
    """Find each block's peak, and its scale: the power of two above its mean magnitude."""
    blocks = tl.program_id(0) * BLOCKS + tl.arange(0, BLOCKS)
    live = blocks < count
    length = tl.load(lengths + blocks, live, 0)
    filled = tl.arange(0, BLOCK)[None, :] < length[:, None]
    magnitudes = tl.abs(load_blocks(x, tl.load(starts + blocks, live, 0), filled))
    peaks = tl.max(tl.where(magnitudes < INF, magnitudes, INF), 1).to(tl.float64)
    sums = tl.sum(magnitudes, 1).to(tl.float64)

    fraction, exponent = frexp(sums)
    exponent += frexp(fraction / length.to(tl.float64))[1]
    exponent = tl.where(sums == INF, frexp(peaks)[1], exponent)
    octaves = tl.where(peaks == INF, NAN_BLOCK, _LOUDEST - exponent)
    octaves = tl.where(peaks == 0, ZERO_BLOCK, octaves)
    tl.store(work.octaves + blocks, octaves, live)
    tl.store(work.peaks + blocks, peaks, live)
    tl.atomic_add(work.state + CENSUS + octaves, 1, live, sem="relaxed")
    peak = (work.state + PEAK).to(tl.pointer_type(tl.int64))
    tl.atomic_max(peak, tl.max(peaks.to(tl.int64, bitcast=True), 0), sem="relaxed")


@kernel(warps=16)
def classify(work: Work, max_classes: tl.int32) -> None:
    """Give the loudest octaves a class each."""
    octaves = tl.arange(0, OCTAVES)
    census = tl.load(work.state + CENSUS + octaves, octaves >= FIRST_CLASS, 0)
    present = (census > 0).to(tl.int32)
    index = tl.cumsum(present, 0) - present
    codes = FIRST_CLASS + tl.minimum(index, max_classes - 1)
    tl.store(work.state + CODE_OF + octaves, tl.where(octaves < FIRST_CLASS, octaves, codes))

    kept = (census > 0) & (index < max_classes)
    tl.store(work.state + EXPONENTS + index, _LOUDEST - octaves, kept)
    tl.store(work.state + FIRSTS + index, tl.cumsum(census, 0) - census, kept)
    classes, active = tl.minimum(tl.sum(present, 0), max_classes), tl.sum(census, 0)
    tl.store(work.state + FIRSTS + classes, active)
    tl.store(work.state + CLASSES, classes)
    tl.store(work.state + ACTIVE, active)
    tl.store(work.state + STAGE, SEARCHING)


@inline
def _sampled(
    work: Work, blocks: tl.tensor, members: tl.tensor, key: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Where the run starts that each block lends its class of `members` blocks, and its length."""
    active = tl.minimum(tl.load(work.state + ACTIVE), FRAME_SAMPLES)
    members = tl.minimum(members, CLASS_SAMPLES)
    run = tl.full(members.shape, SHORTEST_RUN, tl.int32)
    for _ in tl.static_range(4):  # from SHORTEST_RUN to BLOCK
        short = (members * run < CLASS_SAMPLES) | (active * run < FRAME_SAMPLES)
        run = tl.where(short & (run < BLOCK), 2 * run, run)
    return pick(blocks + key, BLOCK // run) * run, run


@kernel(warps=4)
def sample(
    work: Work,
    x: tl.tensor,
    starts: tl.tensor,
    lengths: tl.tensor,
    count: tl.int32,
    key: tl.int32,
    BLOCKS: tl.constexpr,
) -> None:
    """Give each block its code, and count a run of its values in its class's histogram."""
    blocks = tl.program_id(0) * BLOCKS + tl.arange(0, BLOCKS)
    live = blocks < count
    codes = tl.load(work.state + CODE_OF + tl.load(work.octaves + blocks, live, ZERO_BLOCK))
    tl.store(work.codes + blocks, codes, live)

    index = tl.maximum(codes - FIRST_CLASS, 0)
    first, run = _sampled(work, blocks, class_span(work, index)[1], key)
    end = tl.minimum(first + run, tl.load(lengths + blocks, codes >= FIRST_CLASS, 0))
    places = tl.arange(0, BLOCK)[None, :]
    wanted = (places >= first[:, None]) & (places < end[:, None])
    values = load_blocks(x, tl.load(starts + blocks, live, 0), wanted)
    values = normalize(values, tl.load(work.state + EXPONENTS + index)[:, None])
    bins = (tl.abs(values).to(tl.int32, bitcast=True) >> 19) - ((127 + LOWEST_OCTAVE) << 4)
    sides = 2 * index[:, None] + (values < 0).to(tl.int32)
    counters = work.state + HISTOGRAMS + (sides * BINS + tl.minimum(bins, BINS - 1))
    tl.atomic_add(counters, 1, bins >= 0, sem="relaxed")


@inline
def bin_edge(bins: tl.tensor) -> tl.tensor:
    return ((bins + FIRST_BIN).to(tl.int64) << 48).to(tl.float64, bitcast=True)


@kernel(warps=8)
def collect(
    work: Work,
    lengths: tl.tensor,
    count: tl.int32,
    key: tl.int32,
    lanes: tl.int32,
    TILE: tl.constexpr,
) -> None:
    """List each class's blocks in the order of coding, and sum what the solver needs of it."""
    if tl.program_id(0) * TILE >= tl.load(work.state + CLASSES):
        return
    index = tl.program_id(0) * TILE + tl.arange(0, TILE)
    position, members = class_span(work, index)
    symbols, samples = tl.zeros([TILE], tl.int64), tl.zeros([TILE], tl.int64)
    peak = tl.zeros([TILE], tl.float64)
    for strip in range(0, count, STRIP):
        blocks = strip + tl.arange(0, STRIP)[None, :]
        live = blocks < count
        mine = tl.load(work.codes + blocks, live, ZERO_BLOCK) == FIRST_CLASS + index[:, None]
        positions = position[:, None] + tl.cumsum(mine.to(tl.int32), 1) - 1
        tl.store(work.order + positions, blocks, mine)
        position += tl.sum(mine.to(tl.int32), 1)

        places = tl.where(mine, padded(tl.load(lengths + blocks, live, 0), lanes), 0)
        first, run = _sampled(work, blocks, members[:, None], key)
        symbols += tl.sum(places, 1)
        samples += tl.sum(clip(places - first, 0, run), 1)
        peaks = tl.where(mine, tl.load(work.peaks + blocks, live, 0.0), 0.0)
        peak = tl.maximum(peak, tl.max(peaks, 1))

    peak = normalize(peak, tl.load(work.state + EXPONENTS + index))
    tl.store(work.reals + PEAKS + index, peak)
    tl.store(work.reals + SYMBOLS + index, symbols)
    tl.store(work.reals + SAMPLES + index, tl.maximum(samples, 1))
    _accumulate(work, 2 * TILE * tl.program_id(0) + tl.arange(0, 2 * TILE)[:, None])


@inline
def _accumulate(work: Work, sides: tl.tensor) -> None:
    """Counts and edges have few enough bits for these sums to be exact in any order."""
    bins = tl.arange(0, BIN_SLOTS)[None, :]
    cells = sides * BINS + bins
    counts = tl.load(work.state + HISTOGRAMS + cells, bins < BINS, 0).to(tl.float64)
    sums = counts * ((bin_edge(bins) + bin_edge(bins + 1)) * 0.5)
    counts = tl.sum(counts, 1, keep_dims=True) - tl.cumsum(counts, 1)
    whole = tl.sum(sums, 1, keep_dims=True)
    tl.store(work.reals + MAGNITUDES + sides, whole)
    sums = whole - tl.cumsum(sums, 1)
    tl.store(work.reals + COUNTS_BEYOND + cells, counts, bins < BINS)
    tl.store(work.reals + SUMS_BEYOND + cells, sums, bins < BINS)
