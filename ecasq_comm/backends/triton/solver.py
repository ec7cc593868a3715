"""The approximate dynamic program and its three-colour refinement.

This is reference/solver.py, operation for operation. Tiles are [problems, 2, CORE]: a side for each
sign, and along it either the cells from 0, or the levels above zero. `need`, `charge` and `count`
are [problems, 1, 1].
"""

import triton.language as tl

from .arithmetic import count_up_to, log2
from .constants import CORE, INF, LAMBDA, MAX_GAP, ROUNDS
from .launch import inline


@inline
def _information(count: tl.tensor) -> tl.tensor:
    count = tl.maximum(count, 2.0**-20)
    return count * log2(count)


@inline
def _at(side: tl.tensor, places: tl.tensor) -> tl.tensor:
    """Zero from CORE on, as `excess` and `above` are."""
    return tl.where(places < CORE, tl.gather(side, places & (CORE - 1), 2), 0)


@inline
def _bit(cells: tl.tensor) -> tl.tensor:
    """Cell c is bit c - 1. CORE, which would be the sign, can only end a path and is left out."""
    return (cells < CORE).to(tl.int64) << (cells - 1).to(tl.int64)


@inline
def approximate(
    excess: tl.tensor, above: tl.tensor, need: tl.tensor, charge: tl.tensor
) -> tl.tensor:
    """The shortest path from zero to cell `need` or beyond. Lists are filled up with cells > CORE.

    A level lies at most MAX_GAP cells from the last, so a ring of so many origins is the whole
    state: with both signs, one warp. Each origin carries its path as a set of bits.
    """
    ring = tl.broadcast_to(tl.arange(0, MAX_GAP)[None, None, :], (excess.shape[0], 2, MAX_GAP))
    origins = tl.zeros_like(ring)
    best = tl.where(ring == 0, 0.0, INF)
    paths = origins.to(tl.int64)
    origin_excess, origin_above = _at(excess, origins), _at(above, origins)
    ends = origins
    for end in range(1, tl.minimum(tl.max(need) + MAX_GAP, CORE + 1)):
        ends += 1
        end_excess, end_above = _at(excess, ends), _at(above, ends)
        drop = origin_excess - end_excess
        reach = tl.div_rn(drop, (ends - origins).to(tl.float32))
        gain = _information(reach - end_above) + _information(origin_above - reach)
        costs = best + ((drop * (ends + origins).to(tl.float32) - LAMBDA * gain) + charge)
        least = tl.min(costs, 2, keep_dims=True)
        # Of two paths, the one that ends later has the greater bits: ties go to the shorter gap.
        path = tl.max(tl.where(costs == least, paths, 0), 2, keep_dims=True)

        # Past the last cell that may end the path, the ring keeps the candidates for that end.
        replaced = (ring == end % MAX_GAP) & (end < need + MAX_GAP)
        best = tl.where(replaced, least, best)
        paths = tl.where(replaced, path | _bit(ends), paths)
        origins = tl.where(replaced, ends, origins)
        origin_excess = tl.where(replaced, end_excess, origin_excess)
        origin_above = tl.where(replaced, end_above, origin_above)

    best = tl.where(origins >= need, best, INF)
    cheapest = best == tl.min(best, 2, keep_dims=True)
    last = tl.min(tl.where(cheapest, origins, CORE), 2, keep_dims=True)
    path = tl.max(tl.where(origins == last, paths, 0), 2, keep_dims=True)

    slots = tl.broadcast_to(tl.arange(0, CORE)[None, None, :], excess.shape)
    chosen = ((path >> slots.to(tl.int64)) & 1).to(tl.int32) | (slots + 1 == last).to(tl.int32)
    levels = count_up_to(tl.cumsum(chosen, 2), slots) + 1
    return tl.where(slots < tl.sum(chosen, 2, keep_dims=True), levels, CORE + 1 + slots)


@inline
def refine(levels: tl.tensor, excess: tl.tensor, need: tl.tensor, count: tl.tensor) -> tl.tensor:
    """Move levels by a cell where that lowers error + λ·(true entropy) of `count` values."""
    slots = tl.broadcast_to(tl.arange(0, CORE)[None, None, :], levels.shape)
    sides = tl.broadcast_to(tl.arange(0, 2)[None, :, None], levels.shape)
    colours = tl.where(sides == 0, slots + 1, 2 * (slots + 1)) % 3
    previous = tl.maximum(slots - 1, 0)
    for turn in range(3 * ROUNDS):
        a = tl.where(slots > 0, tl.gather(levels, previous, 2), 0)
        b = tl.where(slots + 1 < CORE, _at(levels, slots + 1), 2 * CORE + 1)
        excess_a, excess_b = _at(excess, a), _at(excess, b)
        reaches = tl.div_rn(excess_a - _at(excess, levels), (levels - a).to(tl.float32))
        at_zero = count - tl.gather(reaches, 1 - sides, 1)
        before = tl.where(slots > 0, tl.gather(reaches, previous, 2), at_zero)
        after = _at(reaches, slots + 2)

        least, moved = tl.full(levels.shape, INF, tl.float32), levels
        for choice in range(3):
            p = levels + (choice // 2 - choice % 2)  # stay, down, up
            fits = tl.where(b > CORE, p >= need, b - p <= MAX_GAP)
            fits &= (a < p) & (p < b) & (p - a <= MAX_GAP) & (p <= CORE)
            excess_p = _at(excess, p)
            drop_a, drop_b = excess_a - excess_p, excess_p - excess_b
            left = tl.div_rn(drop_a, (p - a).to(tl.float32))
            right = tl.div_rn(drop_b, (b - p).to(tl.float32))
            error = drop_a * (a + p).to(tl.float32) + drop_b * (p + b).to(tl.float32)
            gain = _information(before - left) + _information(left - right)
            cost = error - LAMBDA * (gain + _information(right - after))
            better = fits & (cost < least)
            least, moved = tl.where(better, cost, least), tl.where(better, p, moved)
        levels = tl.where((colours == turn % 3) & (levels <= CORE), moved, levels)
    return levels
