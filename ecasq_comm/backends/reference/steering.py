"""Steers a Rice frame to its size, by an offset to the steps of each group.

A group's offset depends on the bytes that earlier groups took, and not on its own draws, so its
rounding stays unbiased. Groups are coded in a scattered order, which makes any run of them like the
whole, and a glance at each group says roughly what is still to come. The order is cut into runs
with budgets of their own, for threads.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from ...format.draws import mix
from ...format.rans import MIN_STEP
from ..margins import FLOOR_BYTES

MIN_OFFSET, MAX_OFFSET = -32, 400  # at the last, every code is zero
UNIT = 1024  # forecasts are whole numbers of 1/UNIT bit
GLANCE, GLANCE_SPAN = 16, 4  # so many values, of one block in so many
GLANCE_FROM = 1024  # blocks; fewer stay in cache, and are read whole
LAST_GROUPS = 4  # of a run are read whole, as few are left to make up for a wrong forecast
RUN_GROUPS, MAX_RUNS = 96, 64  # a run leaves about a tenth of a group unused
TRUST = 12  # the plan counts as much as so many groups that have been coded


def base_steps(means: torch.Tensor, step: int, cap: int) -> torch.Tensor:
    """By block: the main step, unless the block's values are far smaller or larger."""
    scales = (means & ~7) + 8
    return (scales + cap).clamp(max=step).maximum(scales + MIN_STEP)


def forecast(ratios: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Bits a value, and their fall for each step index, from mean magnitude less step index.

    A parabola that turns into a line stands for log2(1 + 5.5 · mean / step).
    """
    rise = (ratios + 52).clamp(min=0)
    return torch.where(rise < 64, rise * rise, 128 * (rise - 32)), 2 * rise.clamp(4, 64)


def slack(values: int) -> int:
    """Bits by which two codings of a group with different draws very seldom differ."""
    return 16 + 7 * math.isqrt(values) // 2


def runs(groups: int, key: int) -> list[list[int]]:
    """The groups, a golden section apart."""
    stride = groups * 40503 >> 16
    while math.gcd(stride, groups) != 1:
        stride += 1
    order = [(int(mix(torch.tensor(key))) + turn * stride) % groups for turn in range(groups)]
    count = 1
    while count < MAX_RUNS and 2 * count * RUN_GROUPS <= groups:
        count *= 2
    return [order[groups * run // count : groups * (run + 1) // count] for run in range(count)]


@dataclass(frozen=True)
class Load:
    """The forecast for some groups."""

    groups: int
    bits: int
    slope: int

    def __add__(self, other: "Load") -> "Load":
        return Load(self.groups + other.groups, self.bits + other.bits, self.slope + other.slope)

    def __sub__(self, other: "Load") -> "Load":
        return Load(self.groups - other.groups, self.bits - other.bits, self.slope - other.slope)


NOTHING = Load(0, 0, 0)


def allot(loads: Sequence[Load], size: int) -> list[int]:
    """Share out `size` bytes so that all runs can keep to one offset."""
    whole = sum(loads, NOTHING)
    shift = (size * 8 * UNIT - whole.bits) / whole.slope
    wants = [
        max(int((load.bits + shift * load.slope) / (8 * UNIT)) - FLOOR_BYTES * load.groups, 1)
        for load in loads
    ]
    spare = size - FLOOR_BYTES * whole.groups
    return [
        FLOOR_BYTES * load.groups + spare * want // sum(wants)
        for load, want in zip(loads, wants, strict=True)
    ]


class Steering:
    """Of one run. A group is taken to need its forecast + (bias - offset) · its slope."""

    def __init__(self, load: Load, size: int, reserve: int, planned: float) -> None:
        """The plan has found that the offset `planned` fills the frame. `reserve` is in bits."""
        self.left = size
        self._load, self._reserve = load, reserve
        self._weight = TRUST * load.slope / load.groups
        self._bias = (self._surplus() + planned) * self._weight  # a sum, to go over the weight

    def offset(self) -> float:
        """The one that would use up the budget, if all groups that are left took it."""
        return self._bias / self._weight - self._surplus()

    def room(self, group: Load) -> int:
        """The most bytes that the next group may take. Later ones keep half of their share."""
        later = self._load - group
        share = int(self.left * (later.bits / (2 * self._load.bits + 1)))
        return max(self.left - max(share, FLOOR_BYTES * later.groups), FLOOR_BYTES)

    def record(self, group: Load, offset: int, size: int) -> None:
        self._bias += size * 8 * UNIT - group.bits + offset * group.slope
        self._weight += group.slope
        self._load -= group
        self.left -= size

    def _surplus(self) -> float:
        return ((8 * self.left - self._reserve) * UNIT - self._load.bits) / self._load.slope


def time_shared(offset: float, key: int, group: int, time_share: bool) -> int:
    """One of the two whole offsets around `offset`, by a draw that all ranks share."""
    if not time_share:
        return min(max(math.ceil(offset), 0), MAX_OFFSET)
    draw = int(mix(mix(torch.tensor(group)) ^ key)) * 2.0**-32
    return min(max(math.floor(offset + draw), MIN_OFFSET), MAX_OFFSET)
