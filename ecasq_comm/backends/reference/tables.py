"""From a class's histogram and a rung to its table: symbols, frequencies and price."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..wire import CELLS_PER_STEP, CORE, PRECISION, TOTAL
from . import levels
from .scaling import cell_size, cells_per_unit
from .survey import BINS, EDGES, FIRST_BIN, Survey


@dataclass(frozen=True)
class Table:
    rung: int
    symbols: torch.Tensor  # ascending; within CORE a symbol is its level's cell
    frequencies: torch.Tensor  # at least 1 each, as the sample may have missed a value


def raw_bits(symbols: torch.Tensor) -> torch.Tensor:
    tokens = symbols.abs() - (CORE + 1)
    return torch.where(tokens >= 0, (tokens >> 2) + 2, 0)


def level_of(symbols: torch.Tensor, raw: torch.Tensor | int) -> torch.Tensor:
    """In cells."""
    tokens = symbols.abs() - (CORE + 1)
    steps = ((4 + (tokens & 3)) << raw_bits(symbols)) + raw + 1
    return torch.where(tokens >= 0, symbols.sign() * steps * CELLS_PER_STEP, symbols)


def tail_symbol(steps: torch.Tensor) -> torch.Tensor:
    """The symbol for a level of at least CORE cells: a float's exponent and two mantissa bits."""
    return ((steps - 1).float().view(torch.int32).long() >> 21) - 4 * 131 + CORE + 1


def design(survey: Survey, rungs: Sequence[int], refine: bool) -> list[tuple[Table, int]]:
    """Each class's table, and the bits that its values are expected to take with it."""
    if not rungs:
        return []
    classes = survey.classes
    peaks = [
        float(np.float32(peak) * np.float32(cells_per_unit(rung)))
        for peak, rung in zip(survey.peaks, rungs, strict=True)
    ]
    cores = [_core(*each) for each in zip(survey.histograms, rungs, peaks, strict=True)]
    excess, above, beyond = (torch.stack(each) for each in zip(*cores, strict=True))
    need = torch.tensor([_need(peak) for peak in peaks])
    samples = torch.tensor(classes.samples, dtype=torch.float64)
    # A level costs its table entry, and the probability that its least frequency takes away.
    charge = 12 * samples / torch.tensor(classes.symbols) + samples / (2 * TOTAL)
    chosen = levels.approximate(excess, above, need, levels.LAMBDA * charge.float())
    if refine:
        chosen = levels.refine(chosen, excess, need, (samples - beyond).float())
    return [_table(survey, index, rungs[index], peaks[index], c) for index, c in enumerate(chosen)]


def _need(peak: float) -> int:
    return min(max(math.ceil(peak), 1), CORE)


def _beyond(
    histogram: torch.Tensor, rung: int, cells: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """`excess` and `above` of each sign at `cells`, taking values to be spread evenly in a bin."""
    # Counts and edges have few enough bits for these sums to be exact in any order.
    moments = torch.stack([histogram, histogram * ((EDGES[:-1] + EDGES[1:]) / 2)])
    counts, sums = moments.sum(-1, keepdim=True) - moments.cumsum(-1)

    y = (cells.double() * cell_size(rung)).clamp(max=float(EDGES[-1]))
    bins = ((y.view(torch.int64) >> 48) - FIRST_BIN).clamp(0, BINS - 1)
    low, high = torch.maximum(y, EDGES[bins]), EDGES[bins + 1]
    part = histogram[:, bins] * ((high - low) / (high - EDGES[bins]))
    excess = (sums[:, bins] - y * counts[:, bins]) + part * ((high + low) / 2 - y)
    return excess / torch.tensor(cell_size(rung), dtype=torch.float64), counts[:, bins] + part


def _core(
    histogram: torch.Tensor, rung: int, peak: float
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The problem that is left without the values beyond CORE, and how many those are."""
    cells, need = torch.arange(CORE + 1), _need(peak)
    excess, above = _beyond(histogram, rung, cells)
    far = above[:, need, None] * (peak > CORE)
    excess = (excess - excess[:, need, None]) - far * (need - cells)
    inside = cells < need
    return (excess * inside).float(), ((above - far) * inside).float(), far.sum()


def _table(
    survey: Survey, index: int, rung: int, peak: float, chosen: torch.Tensor
) -> tuple[Table, int]:
    steps = torch.tensor(max(math.ceil(peak / CELLS_PER_STEP), CORE // CELLS_PER_STEP))
    tail = torch.arange(CORE + 1, int(tail_symbol(steps)) + 1)
    sides, reaches = [], []
    for sign, listed in enumerate(chosen):
        core = listed[listed <= CORE]
        upper = torch.cat([core[1:], level_of(tail, 0)])
        lower = torch.cat([core[:-1], level_of(tail, 0) - CELLS_PER_STEP])
        excess = _beyond(survey.histograms[index], rung, torch.cat([lower, upper]))[0][sign]
        sides.append(torch.cat([core[1:], tail]))
        reaches.append((excess[: len(lower)] - excess[len(lower) :]) / (upper - lower))
    samples, values = survey.classes.samples[index], survey.classes.symbols[index]
    positive, negative = (r - torch.cat([r[1:], r.new_zeros(1)]) for r in reaches)
    zero = (samples - reaches[0][:1]) - reaches[1][:1]
    symbols = torch.cat([-sides[1].flip(0), torch.zeros(1, dtype=torch.int64), sides[0]])
    shares = torch.cat([negative.flip(0), zero, positive]).clamp(min=0) * (1 / samples)

    # Every symbol gets one slot. The rest go by running sums, which always add up.
    claims = ((shares * TOTAL - 1).clamp(min=0) * 256).long().cumsum(0)
    slots = claims * (TOTAL - len(symbols)) // claims[-1]
    frequencies = 1 + slots.diff(prepend=slots.new_zeros(1))
    lengths = (PRECISION + raw_bits(symbols)) - levels.log2(frequencies.float()).double()
    payload = int((shares * values * lengths + 0.5).long().sum())
    return Table(rung, symbols, frequencies), payload
