"""Stage 2: a class's levels at a step. The solver's compete with even ones, at a coder's price."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ...format.base import CELLS_PER_STEP, DITHER_UNIT
from ...format.rans import CORE, TOTAL
from ..interface import Freedom, Policy, Setting
from ..margins import ADDED_BIT, UNEVEN_MARGIN
from . import solver
from .histograms import ScaleClass, in_order, step_size

CELL = -16  # a cell's step index, relative to the step's


@dataclass(frozen=True)
class Levels:
    step: int
    sides: tuple[torch.Tensor, ...]  # for each sign, its magnitudes in cells from 0 up to CORE
    even: bool
    dither: int  # in DITHER_UNIT
    error: float  # expected of a value, in cells²

    @property
    def cell(self) -> float:
        return step_size(self.step + CELL)


@dataclass(frozen=True)
class Price:
    bits: float  # of a symbol
    table: int  # bits of one copy of the table
    total: float  # bits of a symbol, with its share of all copies


Pricer = Callable[[ScaleClass, Levels, Policy], Price]


def reciprocal(index: int) -> float:
    """Of a step, in fp32."""
    return math.ldexp(float(np.float32(1) / np.float32(step_size(index & 7))), -(index >> 3))


def peak_cells(scale_class: ScaleClass, step: int) -> float:
    return float(np.float32(scale_class.peak) * np.float32(reciprocal(step + CELL)))


def design(
    problems: Sequence[tuple[ScaleClass, Setting]], policy: Policy, price: Pricer
) -> list[tuple[Levels, Price]]:
    """The best levels for each class at its setting."""
    free = [(each, step) for each, (step, freedom) in problems if freedom == Freedom.ANY]
    solved = iter(solve(free, policy) if free else [])
    designs = []
    for each, (step, freedom) in problems:
        dithered = freedom != Freedom.UNDITHERED and not each.zeros
        lattice = torch.arange(0, _need(each, step) + CELLS_PER_STEP, CELLS_PER_STEP)
        best = _assess(each, step, (lattice, lattice), True, dithered)
        cost = price(each, best, policy)
        if freedom == Freedom.ANY:
            rival = _assess(each, step, next(solved), False, dithered)
            rival_cost = price(each, rival, policy)
            # Full dither halves the error, and so what a bit is worth.
            rate = solver.LAMBDA * (1 - min(best.dither * DITHER_UNIT / CELLS_PER_STEP, 1) / 2)
            saved = cost.total - rival_cost.total
            gain = (best.error - rival.error) + rate * min(saved, ADDED_BIT * saved)
            if gain > UNEVEN_MARGIN[policy.coder] * best.error:
                best, cost = rival, rival_cost
        designs.append((best, cost))
    return designs


def solve(
    problems: Sequence[tuple[ScaleClass, int]], policy: Policy
) -> list[tuple[torch.Tensor, ...]]:
    """The approximate dynamic program and its refinement, for each class at its step."""
    cores = [_core(*problem) for problem in problems]
    excess, above, far = (torch.stack(each) for each in zip(*cores, strict=True))
    need = torch.tensor([_need(*problem) for problem in problems])
    samples, symbols = torch.tensor([(c.samples, c.symbols) for c, _ in problems]).double().T
    # A level costs its table entry, and the probability that its least frequency takes away.
    charge = 12 * policy.table_copies * samples / symbols + samples / (2 * TOTAL)
    chosen = solver.approximate(excess, above, need, solver.LAMBDA * charge.float())
    if policy.refine:
        chosen = solver.refine(chosen, excess, need, (samples - far).float())
    return [tuple(side[side <= CORE] for side in sides) for sides in chosen]


def _need(scale_class: ScaleClass, step: int) -> int:
    """The cell that the last level must reach."""
    return min(max(math.ceil(peak_cells(scale_class, step)), 1), CORE)


def _core(scale_class: ScaleClass, step: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The problem that is left without the values beyond CORE, and how many those are."""
    cells, need, cell = torch.arange(CORE + 1), _need(scale_class, step), step_size(step + CELL)
    above, excess, _ = scale_class.beyond(cells.double() * cell)
    far = above[:, need, None] * (peak_cells(scale_class, step) > CORE)
    excess = (excess - excess[:, need, None]) * (1 / cell) - far * (need - cells)
    inside = cells < need
    return (excess * inside).float(), ((above - far) * inside).float(), far.sum()


def _assess(
    scale_class: ScaleClass, step: int, sides: tuple[torch.Tensor, ...], even: bool, dithered: bool
) -> Levels:
    """A value at the fraction f of a gap g errs by g²·f(1 - f). Adding w·(u - ½) changes that by
    w²/12 - w·g·f(1 - f), so the best w is 6 times the mean of g·f(1 - f).
    """
    cell = step_size(step + CELL)
    error = slope = 0.0
    for sign, side in enumerate(sides):
        above, excess, spread = (each[sign] for each in scale_class.beyond(side.double() * cell))
        gaps = side.diff().double()
        errors = ((excess[:-1] + excess[1:]) * (gaps * cell) + spread.diff()) * (1 / (cell * cell))
        # Beyond the last level, values lie anywhere between whole steps.
        error += in_order(errors) + float(above[-1]) * (CELLS_PER_STEP**2 / 6)
        slope += in_order(errors / gaps) + float(above[-1]) * (CELLS_PER_STEP / 6)
    error, slope = error / scale_class.samples, slope / scale_class.samples
    dither = min(max(int(6 / DITHER_UNIT * slope + 0.5), 0), 127) if dithered else 0
    w = dither * DITHER_UNIT
    return Levels(step, sides, even, dither, error + w * (w / 12 - slope))
