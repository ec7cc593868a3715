"""Rate control: the λ and the time-share that fill a frame.

λ lives on a ladder whose rungs are an eighth of a bit apart. A frame's rung is that of its loudest
class, and a class an octave quieter stands eight rungs higher, which makes one λ for all. The
frame takes the rung at which it begins to fit, and spends what is left on the rung below.
"""

import math
import operator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..backends import wire
from ..backends.interface import Classes, HostBackend, Plan, Policy, Prices
from ..backends.margins import (
    CHUNK_BLOCKS,
    CODER_LOSS,
    ROUNDING_VARIANCE,
    SHARED_FROM,
    SIGMAS,
    UNSEEN_LOSS,
    VALUE_VARIANCE,
)
from ..backends.wire import MAX_RUNG, MIN_RUNG, RUNGS_PER_OCTAVE

# Adam rescales every coordinate, so a quiet class matters although it adds little to the error of
# the whole. These rungs keep it at a half to two thirds of the budget.
_CAP_BITS = (0.5, 1.0, 2.0, 3.0, 4.0, 8.0)
_CAP_RUNGS = (33, 24, 13, 2, -8, -30)
# The rung at which typical values meet a budget.
_GUESS_RUNGS = (27, 14, 1, -8, -16, -48)

PACKED_BELOW = 384  # bytes; tables and lane states would take a third of such a frame
WIDE_FROM = 131_072  # values; with fewer, 64 lane states would cost over 0.012 bit each


@lru_cache(maxsize=1024)
def policy_for(bits: float, size: int, blocks: int, refine: bool, time_share: bool) -> Policy:
    values = 8 * size / bits
    narrow, wide = wire.LANE_COUNTS  # a block is padded to whole rows, so short ones want few lanes
    return Policy(
        lanes=wide if values >= max(WIDE_FROM, 2 * wide * blocks) else narrow,
        max_classes=max(1, min(size // 64, wire.MAX_CLASSES)),
        cap=round(float(np.interp(bits, _CAP_BITS, _CAP_RUNGS))),
        first_guess=float(np.interp(bits, _CAP_BITS, _GUESS_RUNGS)),
        packed=size < PACKED_BELOW or values < narrow * blocks,
        refine=refine,
        time_share=time_share,
    )


@dataclass(frozen=True)
class _Quote:
    rungs: list[int]
    prices: Prices
    bits: float


class Ladder:
    """The prices of one surveyed frame, each solved when first asked for."""

    def __init__(self, backend: HostBackend, classes: Classes, policy: Policy, blocks: int) -> None:
        self._backend, self.classes, self._policy = backend, classes, policy
        self._quotes: dict[int, _Quote] = {}
        self._lifts = [RUNGS_PER_OCTAVE * (classes.exponents[0] - e) for e in classes.exponents]
        self._lowest = MIN_RUNG - max(self._lifts, default=0)
        self._symbols = max(sum(classes.symbols), 1)
        unseen = [max(n / s - 1, 0) for n, s in zip(classes.symbols, classes.samples, strict=True)]
        self._table_factors = [1 + UNSEEN_LOSS / 16 * ratio for ratio in unseen]
        variance = sum(
            n * (VALUE_VARIANCE * ratio + ROUNDING_VARIANCE)
            for n, ratio in zip(classes.symbols, unseen, strict=True)
        )
        self.margin = SIGMAS * math.sqrt(variance)

        active, count = sum(classes.blocks), len(classes.blocks)
        chunks = -(-active // CHUNK_BLOCKS)
        fixed = wire.HEADER_BYTES + count * wire.CLASS_ENTRY.size + 2
        fixed += 4 * wire.code_words(blocks, count) + chunks * (4 + 3 * policy.lanes)
        self._overhead = 8 * fixed + CODER_LOSS * self._symbols + self.margin
        # The cached λ is a rung of the average block, which no change of scale or outlier moves.
        within = [math.log2(min(max(mean, 0.5), 1) * math.sqrt(2)) for mean in classes.means]
        lifts = [lift - RUNGS_PER_OCTAVE * w for lift, w in zip(self._lifts, within, strict=True)]
        self.average_lift = sum(map(operator.mul, classes.blocks, lifts)) / max(active, 1)
        self.searched = False  # the start was more than an octave off

    def search(self, budget: float, start: int) -> int | None:
        """A rung that fits while the one below does not, or None.

        Prices ripple from rung to rung, but fall from octave to octave. So `start` only leads to
        the octave, within which the bisection is fixed, and a frame does not depend on the cached
        λ. The exception is constant data, which is cheap wherever a level happens to be near.
        """
        lowest, highest = self._lowest // RUNGS_PER_OCTAVE, MAX_RUNG // RUNGS_PER_OCTAVE
        over, under = lowest - 1, highest + 1
        octave, stride = -(-start // RUNGS_PER_OCTAVE), 1
        while under - over > 1:
            octave = max(over + 1, min(octave, under - 1))
            surplus = self._quote(octave * RUNGS_PER_OCTAVE).bits - budget
            over, under = (octave, under) if surplus > 0 else (over, octave)
            if over >= lowest and under <= highest:
                octave = (over + under) // 2
            else:  # an octave is worth a bit at most, and nothing where classes saturate
                leap = max(int(abs(surplus) / self._symbols), stride)
                octave += leap if surplus > 0 else -leap
                stride *= 2 if len(self._quotes) > 1 else 1
        self.searched = len(self._quotes) > 3
        if under > highest:
            return None
        rung = under * RUNGS_PER_OCTAVE
        for step in (4, 2, 1) if under > lowest else ():
            if self._quote(rung - step).bits <= budget:
                rung -= step
        return rung

    def plan(self, rung: int, budget: float) -> Plan:
        coarse = self._quote(rung)
        if self._policy.time_share and rung > self._lowest:
            fine = self._quote(rung - 1)
            rungs, spare, wanted = list(coarse.rungs), budget - coarse.bits, 0
            for index, blocks in enumerate(self.classes.blocks):
                if blocks >= SHARED_FROM and fine.rungs[index] != rungs[index]:
                    rungs[index] = fine.rungs[index]
                    spare -= fine.prices.table[index]
                    wanted += fine.prices.payload[index] - coarse.prices.payload[index]
            if spare > 0 and wanted > 0:
                weight = min(int(spare / wanted * 65536), 65535)
                return Plan(coarse.rungs, rungs, weight, CHUNK_BLOCKS)
        return Plan(coarse.rungs, coarse.rungs, 0, CHUNK_BLOCKS)

    def _quote(self, rung: int) -> _Quote:
        if rung not in self._quotes:
            cap = max(self._policy.cap, rung)
            rungs = [max(min(rung + lift, cap), MIN_RUNG) for lift in self._lifts]
            prices = self._backend.price(rungs)
            tables = sum(t * f for t, f in zip(prices.table, self._table_factors, strict=True))
            bits = self._overhead + sum(prices.payload) + tables
            self._quotes[rung] = _Quote(rungs, prices, bits)
        return self._quotes[rung]
