"""Rate control: the λ and the time-share that fill a budget.

λ is kept as the step that it implies, on the grid of step indices, which are an eighth of a bit
apart. It is given relative to the largest scale; a class whose scale is an octave lower has an
index that is 8 higher, which makes one λ for all. The search finds the step at which the values
begin to fit, and what is left of the budget goes to the next finer one.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

from ...format.base import MAX_EXPONENT, STEPS_PER_OCTAVE
from ...format.rans import MAX_STEP, MIN_STEP
from ..interface import BucketQuantizer, Freedom, Plan, Policy, Prices, Setting
from ..margins import SHARED_FROM

_REACH = 7  # steps by which uneven levels and their dither may pass the largest value


@dataclass(frozen=True)
class Demand:
    """What is to be coded."""

    blocks: Sequence[float]  # this and the next two are by class
    symbols: Sequence[float]
    table_factors: Sequence[float]  # what each bit of its table costs
    overhead: float  # bits besides


@dataclass(frozen=True)
class _Estimate:
    settings: list[Setting]
    prices: Prices
    bits: float


class RateSearch:
    """The sizes of some sampled values at each step, each solved when first asked for."""

    def __init__(
        self,
        quantizer: BucketQuantizer,
        demand: Demand,
        policy: Policy,
        freedoms: Sequence[Freedom],
        largest: float = math.inf,
    ) -> None:
        """No level is to lie beyond `largest`, where the receiver would have to cut it off."""
        self._quantizer, self._demand, self._policy = quantizer, demand, policy
        self._freedoms, self._largest = freedoms, largest
        self._estimates: dict[int, _Estimate] = {}
        exponents = quantizer.classes.exponents
        self._shifts = [STEPS_PER_OCTAVE * (exponents[0] - e) for e in exponents]
        self._lowest = MIN_STEP - max(self._shifts, default=0)
        self.searched = False  # the start was more than an octave off

    def average_shift(self) -> float:
        """The cached λ is the average block's step, which no change of scale or outlier moves."""
        classes = self._quantizer.classes
        within = [math.log2(min(max(mean, 0.5), 1) * math.sqrt(2)) for mean in classes.means]
        shifts = [s - STEPS_PER_OCTAVE * w for s, w in zip(self._shifts, within, strict=True)]
        return float(sum(map(operator.mul, classes.blocks, shifts))) / max(sum(classes.blocks), 1)

    def search(self, budget: float, start: int) -> int | None:
        """A step that fits while the next finer one does not, or None.

        Sizes ripple from step to step, but fall from octave to octave. So `start` only leads to
        the octave, within which the bisection is fixed, and a frame does not depend on the cached
        λ. The exception is constant data, which is cheap wherever a level happens to be near.
        """
        lowest, highest = self._lowest // STEPS_PER_OCTAVE, MAX_STEP // STEPS_PER_OCTAVE
        over, under = lowest - 1, highest + 1
        octave, stride = -(-start // STEPS_PER_OCTAVE), 1
        while under - over > 1:
            octave = max(over + 1, min(octave, under - 1))
            surplus = self._estimate(octave * STEPS_PER_OCTAVE).bits - budget
            over, under = (octave, under) if surplus > 0 else (over, octave)
            if over >= lowest and under <= highest:
                octave = (over + under) // 2
            else:  # an octave is worth a bit at most, and nothing where classes saturate
                leap = max(int(abs(surplus) / max(sum(self._demand.symbols), 1)), stride)
                octave += leap if surplus > 0 else -leap
                stride *= 2 if len(self._estimates) > 1 else 1
        self.searched = len(self._estimates) > 3
        if under > highest:
            return None
        step = under * STEPS_PER_OCTAVE
        for half in (4, 2, 1) if under > lowest else ():
            if self._estimate(step - half).bits <= budget:
                step -= half
        return step

    def plan(self, step: int, budget: float) -> Plan:
        coarse, demand = self._estimate(step), self._demand
        settings, weight = coarse.settings, 0
        if self._policy.time_share and step > self._lowest:
            fine = self._estimate(step - 1)
            shared, spare, wanted = list(settings), budget - coarse.bits, 0.0
            for index, blocks in enumerate(demand.blocks):
                table = fine.prices.tables[index] * demand.table_factors[index]
                if (blocks >= SHARED_FROM or not table) and fine.settings[index] != shared[index]:
                    shared[index] = fine.settings[index]
                    spare -= table
                    more = fine.prices.bits[index] - coarse.prices.bits[index]
                    wanted += more * demand.symbols[index]
            if spare > 0 and wanted > 0:
                settings, weight = shared, min(int(spare / wanted * 65536), 65535)
        first = next(iter(self._quantizer.classes.exponents), -MAX_EXPONENT[8])
        absolute = STEPS_PER_OCTAVE * first + step
        return Plan(coarse.settings, settings, weight, absolute, max(self._policy.cap, step))

    def uneven(self, step: int) -> Sequence[bool]:
        """By class, whether the solver's levels win."""
        return self._estimate(step).prices.uneven

    def _estimate(self, step: int) -> _Estimate:
        if step not in self._estimates:
            cap, demand = max(self._policy.cap, step), self._demand
            steps = [max(min(step + shift, cap), MIN_STEP) for shift in self._shifts]
            settings = list(zip(steps, self._freedoms, strict=True))
            if self._largest < math.inf:
                settings = [self._in_range(*each) for each in enumerate(settings)]
            settings, prices = self._frugal(settings, [step + s > cap for s in self._shifts])
            bits = sum(map(operator.mul, prices.bits, demand.symbols))
            bits += sum(map(operator.mul, prices.tables, demand.table_factors))
            self._estimates[step] = _Estimate(settings, prices, demand.overhead + bits)
        return self._estimates[step]

    def _frugal(self, settings: list[Setting], capped: list[bool]) -> tuple[list[Setting], Prices]:
        """A capped class has more bits than λ gives it, so uneven levels must not add to them."""
        prices = self._quantizer.price(settings)
        doubtful = [index for index, uneven in enumerate(prices.uneven) if uneven and capped[index]]
        if not doubtful:
            return settings, prices
        even = list(settings)
        for index in doubtful:
            even[index] = settings[index][0], Freedom.EVEN
        choices = zip(settings, even, prices.bits, self._quantizer.price(even).bits, strict=True)
        settings = [ours if bits <= fewer else other for ours, other, bits, fewer in choices]
        return settings, self._quantizer.price(settings)

    def _in_range(self, index: int, setting: Setting) -> Setting:
        """Near the top, a step is a power of two, so that the last level is the largest number."""
        classes, step = self._quantizer.classes, setting[0]
        if not passes(classes.exponents[index], classes.peaks[index], step, _REACH, self._largest):
            return setting
        top = STEPS_PER_OCTAVE * (math.frexp(self._largest)[1] - classes.exponents[index])
        return min(step - step % STEPS_PER_OCTAVE, top), Freedom.UNDITHERED


def passes(exponent: int, peak: float, step: int, reach: float, largest: float) -> bool:
    """Whether a class's largest value and `reach` steps more lie beyond `largest`."""
    return math.log2(peak + reach * 2 ** (step / STEPS_PER_OCTAVE)) + exponent > math.log2(largest)
