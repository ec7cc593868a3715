"""The paper's approximate dynamic program and its refinement, for a batch of classes.

Zero is always a level, so each class is two problems, one for each sign, on the cells 0 to CORE.
Both need only two functions of a cell z: `above`, the number of values beyond z, and `excess`, the
sum of their distances from z. For neighbouring levels a < b:

    reach(a, b) = (excess[a] - excess[b]) / (b - a)    values expected to round to b or beyond
    (excess[a] - excess[b]) · (a + b)                  the paper's C[a, b], but for a constant sum
    reach - above[b],  above[a] - reach                the paper's U[a, b] and D[a, b]

All is fp32, in one fixed order of exactly rounded operations, so that C++ picks the same levels.
"""

import torch

from ...format.rans import CORE, MAX_GAP

# λ in cells² per bit: a fine lattice of step Δ has error Δ²/6, which falls fourfold per bit, so
# (2 ln 2 / 6) · 4² makes the nominal step of four cells the best one for a flat density.
LAMBDA = 3.6968
ROUNDS = 2
_SLOTS = CORE + 3  # a list of levels runs from zero, and ends in at least two unreachable ones


def log2(x: torch.Tensor) -> torch.Tensor:
    """Good to 5e-5, and unlike a library's logarithm the same on every machine."""
    bits = x.view(torch.int32)
    t = ((bits & 0x7FFFFF) | 0x3F800000).view(torch.float32) - 1
    bend = ((t * -0.04453 + 0.14787) * t - 0.26715) * t + 0.44195
    return ((bits >> 23) - 127).float() + (t + t * (1 - t) * bend)


def _information(count: torch.Tensor) -> torch.Tensor:
    """The paper's h, negated and on counts: dividing by their fixed sum only adds a constant."""
    count = count.clamp(min=2.0**-20)
    return count * log2(count)


def approximate(
    excess: torch.Tensor, above: torch.Tensor, need: torch.Tensor, charge: torch.Tensor
) -> torch.Tensor:
    """The shortest path from zero to cell `need` or beyond, as int64[classes, 2, slots].

    `excess` and `above` are fp32[classes, 2, CORE + 1]. Each level costs `charge` more, for its
    table entry. Lists are filled up with cells beyond CORE.
    """
    gaps = torch.arange(1, MAX_GAP + 1)
    ends = torch.arange(CORE + 1)[:, None]
    origins = (ends - gaps).clamp(min=0)
    drop = excess[..., origins] - excess[..., None]
    reach = drop / gaps.float()
    gain = _information(reach - above[..., None]) + _information(above[..., origins] - reach)
    edges = (drop * (ends + origins).float() - LAMBDA * gain) + charge[:, None, None, None]
    edges = edges.masked_fill(gaps > ends, torch.inf)

    best = torch.zeros_like(excess)
    previous = torch.zeros(excess.shape, dtype=torch.int64)
    for end in range(1, CORE + 1):
        best[..., end], choice = (best[..., origins[end]] + edges[..., end, :]).min(-1)
        previous[..., end] = origins[end][choice]

    cells, need = ends[:, 0], need[:, None, None]
    last = (cells >= need) & (cells < need + MAX_GAP)
    level = best.masked_fill(~last, torch.inf).argmin(-1, keepdim=True)
    chosen = (cells == 0).expand(excess.shape).clone()
    while level.any():
        chosen.scatter_(-1, level, True)
        level = previous.gather(-1, level)
    listed = torch.cat([chosen, torch.ones(*chosen.shape[:2], _SLOTS, dtype=torch.bool)], -1)
    return (~listed).byte().argsort(dim=-1, stable=True)[..., :_SLOTS]


def refine(
    levels: torch.Tensor, excess: torch.Tensor, need: torch.Tensor, count: torch.Tensor
) -> torch.Tensor:
    """Move levels by a cell where that lowers error + λ·(true entropy) of `count` values.

    A move changes the frequencies of a level and of both its neighbours, so levels three apart,
    counted across zero, can move at once.
    """
    excess = torch.nn.functional.pad(excess, (0, _SLOTS + 1))

    def drop(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
        return excess.gather(-1, a) - excess.gather(-1, b)

    def reach(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
        return drop(a, b) / (b - a).float()

    slots = torch.arange(1, CORE + 1)
    colours = torch.stack([slots, -slots]) % 3
    levels = levels.clone()
    for colour in [0, 1, 2] * ROUNDS:
        a, level, b = levels[..., :-3], levels[..., 1:-2], levels[..., 2:-1]
        reaches = reach(levels[..., :-1], levels[..., 1:])
        at_zero = count[:, None, None] - reaches[..., :1].flip(1)
        before, after = torch.cat([at_zero, reaches[..., :-3]], -1), reaches[..., 2:]
        costs = []
        for move in (0, -1, 1):
            p = level + move
            fits = torch.where(b > CORE, p >= need[:, None, None], b - p <= MAX_GAP)
            fits &= (a < p) & (p < b) & (p - a <= MAX_GAP) & (p <= CORE)
            left, right = reach(a, p), reach(p, b)
            error = drop(a, p) * (a + p).float() + drop(p, b) * (p + b).float()
            gain = _information(before - left) + _information(left - right)
            gain = gain + _information(right - after)
            costs.append((error - LAMBDA * gain).masked_fill(~fits, torch.inf))
        moves = torch.tensor([0, -1, 1])[torch.stack(costs).argmin(0)]
        levels[..., 1:-2] += moves * ((colours == colour) & (level <= CORE))
    return levels
