"""Stage 1: block scales, classes and their sampled histograms, as in reference/histograms.py."""

from typing import NamedTuple

import triton.language as tl

from .arithmetic import before, clip, frexp, normalize, power_of_two
from .constants import (
    BIN_SLOTS,
    BINS,
    BLOCK,
    CLASS_SAMPLES,
    FEW_LANES,
    FIRST_BIN,
    FIRST_CLASS,
    FRAME_SAMPLES,
    GROUP,
    INF,
    LOWEST_OCTAVE,
    NAN_BLOCK,
    SHORTEST_RUN,
    ZERO_BLOCK,
)
from .draws import pick
from .frames import Index, load32
from .launch import constant, inline, kernel
from .tiles import (
    all_blocks,
    all_places,
    block_maxima,
    block_sums,
    group_max,
    group_sum,
    load_values,
    tiled,
)
from .workspace import (
    ACTIVE,
    BROKEN,
    CLASSES,
    EXPONENT,
    HISTOGRAM,
    KIND,
    MAGNITUDES,
    MOMENTS,
    PEAK,
    SAMPLES,
    SYMBOLS,
    ZEROS,
    Bucket,
    Work,
    bucket_of,
    class_of,
    key_of,
)

_KINDS_AT_ONCE = constant(1024)  # all of fp64's would not fit in the registers


class Scales(NamedTuple):
    """Of blocks. All but `scaled` are by block."""

    scaled: tl.tensor  # the values over 2^`reach`; zeros in a block that is not coded
    peaks: tl.tensor  # fp64, and inf with NaN
    reach: tl.tensor  # the exponent of the power of two above the peak
    means: tl.tensor  # of the magnitudes, as a step index
    zeros: tl.tensor  # it holds an exact zero
    coded: tl.tensor


@inline
def scales_of(values: tl.tensor, filled: tl.tensor, lengths: tl.tensor) -> Scales:
    magnitudes = tl.abs(values)
    peaks = block_maxima(tl.where(magnitudes < INF, magnitudes, INF)).to(tl.float64)
    coded = (peaks > 0) & (peaks < INF)
    reach = tl.where(coded, frexp(peaks)[1], 0)
    scaled = normalize(tl.where(coded, values, 0.0), reach)
    sums = block_sums((tl.abs(scaled) * 2.0**22).to(tl.int32))
    means = tl.div_rn(sums.to(tl.float32), tl.maximum(lengths, 1).to(tl.float32))
    means = tl.where(coded, (means.to(tl.int32, bitcast=True) >> 20) + 8 * (reach - 127 - 22), 0)
    zeros = block_maxima(((values == 0) & filled).to(tl.int32))
    return Scales(scaled, peaks, reach, means, zeros, coded)


@inline
def kind_of(scales: Scales) -> tl.tensor:
    """Twice the exponent of the block's scale, and 1 less if it holds a zero."""
    return 2 * ((scales.means >> 3) + 1) - scales.zeros


@inline
def padded(length: tl.tensor, lanes: tl.tensor) -> tl.tensor:
    """The places of a block that get a symbol: whole rows of lanes."""
    return (length + lanes - 1) & -lanes


@inline
def _sampled(index: Index, work: Work) -> tuple[Bucket, tl.tensor, tl.tensor, tl.tensor]:
    """A block at random from each of equal stretches of the bucket: number, start and length."""
    bucket = bucket_of(work, tl.load(work.tiles + tl.program_id(0)))
    items = GROUP * (tl.program_id(0) - bucket.first_tile) + all_blocks()
    jitter = pick(~items + key_of(work, bucket.leader), bucket.blocks)
    blocks = ((items.to(tl.int64) * bucket.blocks + jitter) // bucket.sampled).to(tl.int32)
    at, live = bucket.first_block + blocks, items < bucket.sampled
    return bucket, blocks, tl.load(index.starts + at, live, 0), tl.load(index.lengths + at, live, 0)


@kernel(warps=16)
def measure(index: Index, work: Work, x: tl.tensor, KINDS: tl.constexpr) -> None:
    """Count the sampled blocks by kind. The census runs from large to small, with kind 0 in its
    middle, and begins with the codes of the blocks that have no kind.
    """
    bucket, _, starts, lengths = _sampled(index, work)
    filled = all_places() < lengths
    scales = scales_of(load_values(x + starts + all_places(), filled), filled, lengths)
    codes = tl.where(scales.peaks == 0, ZERO_BLOCK, NAN_BLOCK)
    codes = tl.where(scales.coded, -kind_of(scales) + KINDS // 2, codes)
    items = GROUP * tl.program_id(0) + all_blocks()
    tl.store(work.codes + items, codes)
    tl.store(work.peaks + items, scales.peaks)
    tl.atomic_add(work.census + bucket.number * KINDS + codes, 1, lengths > 0, sem="relaxed")
    tl.atomic_add(bucket.found + MAGNITUDES, group_sum(scales.means).to(tl.int64), sem="relaxed")


@inline
def _classify(
    work: Work, bucket: Bucket, codes: tl.tensor, KINDS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Give the largest kinds a class each, in every program alike.

    Returns each block's class, with its exponent and its number of blocks, and the blocks of all.
    """
    counts, last = work.census + bucket.number * KINDS, bucket.max_classes - 1
    seen, active, smallest, in_last = 0 * last, 0 * last, 0 * last, 0 * last
    for first in range(0, KINDS, _KINDS_AT_ONCE):
        places = first + tl.arange(0, _KINDS_AT_ONCE)
        census = tl.load(counts + places, places >= FIRST_CLASS, 0).to(tl.int32)
        present = (census > 0).to(tl.int32)
        order = seen + before(present, 0)
        kept, kinds = (census > 0) & (order <= last), -places + KINDS // 2
        if tl.program_id(0) == bucket.first_tile:
            tl.store(class_of(work, bucket, order) + KIND, kinds, kept)
            tl.store(class_of(work, bucket, order) + EXPONENT, (kinds + 1) >> 1, kept)
        seen, active = seen + tl.sum(present, 0), active + tl.sum(census, 0)
        smallest = tl.maximum(smallest, tl.max(tl.where(kept, places, 0), 0))
        in_last += tl.sum(tl.where(order < last, 0, census), 0)
    if tl.program_id(0) == bucket.first_tile:
        tl.store(bucket.found + CLASSES, tl.minimum(seen, last + 1))
        tl.store(bucket.found + ACTIVE, active)
        tl.store(bucket.found + BROKEN, tl.load(counts + NAN_BLOCK))

    own = tl.zeros_like(codes)
    for strip in range(0, group_max(codes), BLOCK):
        larger = strip + all_places()
        found = tl.load(counts + larger, larger >= FIRST_CLASS, 0) > 0
        own += block_sums((found & (larger < codes)).to(tl.int32))
    members = tl.where(own < last, tl.load(counts + codes).to(tl.int32), in_last)
    exponents = (-tl.minimum(codes, smallest) + (KINDS // 2 + 1)) >> 1
    return tl.minimum(own, last), exponents, members, active


@kernel(warps=16)
def sample(index: Index, work: Work, x: tl.tensor, KINDS: tl.constexpr) -> None:
    """Give each sampled block its class, and count a run of its values in that one's histogram."""
    bucket, blocks, starts, lengths = _sampled(index, work)
    items = GROUP * tl.program_id(0) + all_blocks()
    codes = tl.load(work.codes + items)
    coded = codes >= FIRST_CLASS
    own, exponents, members, active = _classify(work, bucket, codes, KINDS)
    tl.debug_barrier()
    tl.store(work.codes + items, FIRST_CLASS + own, coded)

    members, active = tl.minimum(members, CLASS_SAMPLES), tl.minimum(active, FRAME_SAMPLES)
    run = tl.full(members.shape, SHORTEST_RUN, tl.int32)
    for _ in tl.static_range(4):  # from SHORTEST_RUN to BLOCK
        short = (members * run < CLASS_SAMPLES) | (active * run < FRAME_SAMPLES)
        run = tl.where(short & (run < BLOCK), 2 * run, run)
    first = pick(blocks + key_of(work, bucket.leader), BLOCK // run) * run

    exponents, record = tl.where(coded, exponents, 0), class_of(work, bucket, own)
    peaks = normalize(tl.load(work.peaks + items), exponents).to(tl.int32, bitcast=True)
    symbols = padded(lengths, FEW_LANES).to(tl.int64)
    tl.atomic_max(record + PEAK, peaks.to(tl.int64), coded, sem="relaxed")
    tl.atomic_max(record + ZEROS, (codes & 1).to(tl.int64), coded, sem="relaxed")
    tl.atomic_add(record + SYMBOLS, symbols, coded, sem="relaxed")
    tl.atomic_add(record + SAMPLES, clip(symbols - first, 0, run), coded, sem="relaxed")

    places = all_places()
    wanted = coded & (places >= first) & (places < tl.minimum(first + run, lengths))
    values = normalize(load_values(x + starts + places, wanted), exponents)
    bins = (tl.abs(values).to(tl.int32, bitcast=True) >> 19) - ((127 + LOWEST_OCTAVE) << 4)
    counters = record + HISTOGRAM + tl.where(values < 0, BINS, 0) + tl.minimum(bins, BINS - 1)
    tl.atomic_add(tiled(counters), 1, bins >= 0, sem="relaxed")


@inline
def signs() -> tl.tensor:
    """1 on the negative side. Tiles are [classes or problems, 2, n]."""
    return tl.arange(0, 2)[None, :, None]


@inline
def _edge(bins: tl.tensor) -> tl.tensor:
    return ((bins + FIRST_BIN).to(tl.int64) << 48).to(tl.float64, bitcast=True)


@inline
def histogram_of(work: Work, bucket: Bucket, index: tl.tensor) -> tl.tensor:
    """The address of each side's moments."""
    return work.moments + (2 * (bucket.first_class + index) + signs()) * (BINS * MOMENTS)


@kernel(warps=8)
def accumulate(work: Work, TILE: tl.constexpr) -> None:
    """For each bin: its samples, and the number, the sum and the squares of those in higher bins.

    The grid is buckets by tiles of classes.
    """
    bucket = bucket_of(work, tl.program_id(0))
    classes = load32(bucket.found + CLASSES)
    if TILE * tl.program_id(1) >= classes:
        return
    index = TILE * tl.program_id(1) + tl.arange(0, TILE)[:, None, None]
    bins = tl.arange(0, BIN_SLOTS)[None, None, :]
    live, at = (index < classes) & (bins < BINS), histogram_of(work, bucket, index) + bins * MOMENTS
    counts = tl.load(class_of(work, bucket, index) + HISTOGRAM + signs() * BINS + bins, live, 0)
    counts, low, high = counts.to(tl.float64), _edge(bins), _edge(bins + 1)
    tl.store(at, counts, live)
    tl.store(at + 1, _later(counts), live)
    tl.store(at + 2, _later(counts * ((low + high) * 0.5)), live)
    tl.store(at + 3, _later(counts * (low * (low + high) + high * high)) * (1 / 3), live)


@inline
def _later(moments: tl.tensor) -> tl.tensor:
    return tl.sum(moments, 2, keep_dims=True) - tl.cumsum(moments, 2)


@inline
def beyond(histogram: tl.tensor, y: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The values above the magnitudes `y`: their number, and the sums of their distances from it
    and of the squares of those. Values are taken to be spread evenly in their bin.
    """
    y = tl.minimum(y, 2.0 ** (LOWEST_OCTAVE + BINS // 16))
    bins = clip((y.to(tl.int64, bitcast=True) >> 48).to(tl.int32) - FIRST_BIN, 0, BINS - 1)
    at, high = histogram + bins * MOMENTS, _edge(bins + 1)
    near, far = tl.maximum(y, _edge(bins)) - y, high - y
    per_width = power_of_two(-(bins >> 4) + (4 - LOWEST_OCTAVE), tl.float64)
    part, counts, sums = tl.load(at) * ((far - near) * per_width), tl.load(at + 1), tl.load(at + 2)
    excess = sums - y * counts
    spread = tl.load(at + 3) - y * (sums + excess)
    spread += part * (near * (near + far) + far * far) * (1 / 3)
    return counts + part, excess + part * ((near + far) * 0.5), spread


@inline
def reach_of(histogram: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """How many values lie above a point that is drawn evenly between two magnitudes."""
    return (beyond(histogram, low)[1] - beyond(histogram, high)[1]) / (high - low)
