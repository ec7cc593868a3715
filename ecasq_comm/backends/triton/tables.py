"""From a class's histogram and a rung to its table and its price, as in reference/tables.py."""

import triton.language as tl

from .arithmetic import cell_size, cells_per_unit, clip, count_up_to, floor, log2
from .constants import (
    BINS,
    CELLS_PER_STEP,
    CORE,
    FIRST_BIN,
    LAMBDA,
    LOWEST_OCTAVE,
    MIN_RUNG,
    PRECISION,
    RUNG_SLOTS,
    SYMBOL_SLOTS,
    TOTAL,
)
from .launch import inline, kernel
from .levels import approximate, refine
from .survey import bin_edge
from .symbols import level_of, raw_bits, recipe, tail_symbol
from .workspace import (
    COUNTS_BEYOND,
    ENTRIES,
    HISTOGRAMS,
    PAYLOADS,
    PEAKS,
    QUEUE,
    QUEUED,
    SAMPLES,
    SUMS_BEYOND,
    SYMBOLS,
    Work,
)


@kernel(warps=4)
def solve(work: Work, refined: tl.int32, TILE: tl.constexpr) -> None:
    """Solve the queued problems."""
    queued = tl.load(work.state + QUEUED)
    first = tl.program_id(0) * TILE
    if first >= queued:
        return
    # A wide tile, as the interpreter has, is narrowed to suit a short queue.
    if TILE >= 16 and queued - first <= TILE // 16:
        _solve(work, first, queued, refined, TILE // 16)
    elif TILE >= 4 and queued - first <= TILE // 4:
        _solve(work, first, queued, refined, TILE // 4)
    else:
        _solve(work, first, queued, refined, TILE)


@inline
def _solve(
    work: Work, first: tl.tensor, queued: tl.tensor, refined: tl.tensor, TILE: tl.constexpr
) -> None:
    places = first + tl.arange(0, TILE)[:, None]
    problems = tl.load(work.state + QUEUE + tl.minimum(places, queued - 1))
    index, rung = problems // RUNG_SLOTS, problems % RUNG_SLOTS + MIN_RUNG
    peak = tl.load(work.reals + PEAKS + index).to(tl.float32) * cells_per_unit(rung)
    size = cell_size(rung).to(tl.float64)
    levels = _choose_levels(work, index[:, :, None], size[:, :, None], peak[:, :, None], refined)
    _tabulate(work, problems, size, peak, tl.reshape(levels, (TILE, 2 * CORE)), places < queued)


@inline
def _beyond(
    work: Work, sides: tl.tensor, size: tl.tensor, cells: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """`excess` and `above` at `cells`, taking values to be spread evenly in a bin."""
    y = tl.minimum(cells.to(tl.float64) * size, 2.0 ** (LOWEST_OCTAVE + BINS // 16))
    bins = (y.to(tl.int64, bitcast=True) >> 48).to(tl.int32) - FIRST_BIN
    bins = clip(bins, 0, BINS - 1)
    edge, high = bin_edge(bins), bin_edge(bins + 1)
    low = tl.maximum(y, edge)
    at = sides * BINS + bins
    part = tl.load(work.state + HISTOGRAMS + at).to(tl.float64) * ((high - low) / (high - edge))
    counts, sums = tl.load(work.reals + COUNTS_BEYOND + at), tl.load(work.reals + SUMS_BEYOND + at)
    excess = (sums - y * counts) + part * ((high + low) * 0.5 - y)
    return excess / size, counts + part


@inline
def _choose_levels(
    work: Work, index: tl.tensor, size: tl.tensor, peak: tl.tensor, refined: tl.tensor
) -> tl.tensor:
    """Solve the problem that is left without the values beyond CORE."""
    sides = 2 * index + tl.arange(0, 2)[None, :, None]
    cells = tl.arange(0, CORE)[None, None, :]
    need = clip(-floor(-peak), 1, CORE)
    excess, above = _beyond(work, sides, size, cells)
    last_excess, far = _beyond(work, sides, size, need)
    far = tl.where(peak > CORE, far, 0.0)
    excess = (excess - last_excess) - far * (need - cells).to(tl.float64)
    excess = tl.where(cells < need, excess, 0.0).to(tl.float32)
    above = tl.where(cells < need, above - far, 0.0).to(tl.float32)

    samples = tl.load(work.reals + SAMPLES + index)
    charge = 12 * samples / tl.load(work.reals + SYMBOLS + index) + samples / (2 * TOTAL)
    levels = approximate(excess, above, need, LAMBDA * charge.to(tl.float32))
    if refined:
        count = samples - tl.sum(far, 1, keep_dims=True)
        levels = refine(levels, excess, need, count.to(tl.float32))
    return levels


@inline
def _magnitudes(
    levels: tl.tensor, negative: tl.tensor, steps: tl.tensor, cores: tl.tensor
) -> tl.tensor:
    """Of the symbols that stand `steps` entries from zero: first `cores` levels, then the tail."""
    listed = tl.gather(levels, negative * CORE + clip(steps - 1, 0, CORE - 1), 1)
    return tl.where(steps <= 0, 0, tl.where(steps <= cores, listed, CORE + steps - cores))


@inline
def _tabulate(
    work: Work,
    problems: tl.tensor,
    size: tl.tensor,
    peak: tl.tensor,
    levels: tl.tensor,
    live: tl.tensor,
) -> None:
    """Tiles are [problems, entries], from the lowest symbol up."""
    index = problems // RUNG_SLOTS
    positive = tl.arange(0, 2 * CORE)[None, :] < CORE
    cores_up = tl.sum(((levels <= CORE) & positive).to(tl.int32), 1, keep_dims=True)
    cores_down = tl.sum(((levels <= CORE) & ~positive).to(tl.int32), 1, keep_dims=True)
    top = tl.maximum(-floor(peak * (-1 / CELLS_PER_STEP)), CORE // CELLS_PER_STEP)
    tails = tail_symbol(top) - CORE
    zero = cores_down + tails
    length = zero + 1 + cores_up + tails

    entries = tl.broadcast_to(tl.arange(0, SYMBOL_SLOTS)[None, :], (levels.shape[0], SYMBOL_SLOTS))
    listed = entries < length
    negative = (entries < zero).to(tl.int32)
    cores = tl.where(entries < zero, cores_down, cores_up)
    steps = tl.abs(tl.minimum(entries, length - 1) - zero)
    magnitudes = _magnitudes(levels, negative, steps, cores)
    upper = level_of(magnitudes, 0)
    lower = _magnitudes(levels, negative, steps - 1, cores)
    lower = tl.where(magnitudes > CORE, upper - CELLS_PER_STEP, lower)
    sides = 2 * index + negative
    drop = _beyond(work, sides, size, lower)[0] - _beyond(work, sides, size, upper)[0]
    reaches = tl.where(listed, drop / tl.maximum(upper - lower, 1).to(tl.float64), 0.0)

    samples = tl.load(work.reals + SAMPLES + index)
    reach_up = tl.gather(reaches, tl.minimum(entries + 1, SYMBOL_SLOTS - 1), 1)
    reach_down = tl.where(entries > 0, tl.gather(reaches, tl.maximum(entries - 1, 0), 1), 0.0)
    counts = reaches - tl.where(entries < zero, reach_down, reach_up)
    counts = tl.where(entries == zero, (samples - reach_up) - reach_down, counts)
    shares = tl.maximum(counts, 0.0) * (1 / samples)

    # Every symbol gets one slot. The rest go by running sums, which always add up.
    claims = (tl.maximum(shares * TOTAL - 1, 0.0) * 256).to(tl.int32)
    claimed, all_claims = tl.cumsum(claims, 1), tl.sum(claims, 1, keep_dims=True)
    starts = entries + _spare_slots(claimed - claims, all_claims, length)
    frequencies = entries + 1 + _spare_slots(claimed, all_claims, length) - starts
    bits = (PRECISION + raw_bits(magnitudes)).to(tl.float64)
    bits -= log2(frequencies.to(tl.float32)).to(tl.float64)
    payloads = tl.floor(shares * tl.load(work.reals + SYMBOLS + index) * bits + 0.5)
    tl.store(work.reals + PAYLOADS + problems, tl.sum(payloads, 1, keep_dims=True), live)
    tl.store(work.state + ENTRIES + problems, length, live)

    symbols = tl.where(listed, tl.where(entries < zero, -magnitudes, magnitudes), 127)
    cells = problems * SYMBOL_SLOTS + entries
    tl.store(work.tables + cells, recipe(frequencies, starts & (TOTAL - 1), symbols), live)
    tl.store(work.finders + cells, count_up_to(symbols, entries - SYMBOL_SLOTS // 2, 1) - 1, live)


@inline
def _spare_slots(claimed: tl.tensor, all_claims: tl.tensor, length: tl.tensor) -> tl.tensor:
    """Claims add up to at most 256 · TOTAL, so the product fits 32 bits."""
    product = claimed.to(tl.uint32) * (TOTAL - length).to(tl.uint32)
    return (product // all_claims.to(tl.uint32)).to(tl.int32)
