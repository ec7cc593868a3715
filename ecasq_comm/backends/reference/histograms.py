"""Stage 1: block scales, classes, and a sampled histogram for each class."""

import math
from dataclasses import dataclass

import torch

from ...format.base import BLOCK, MANTISSAS
from ...format.draws import mix
from ...format.rans import FIRST_CLASS, NAN_BLOCK, ZERO_BLOCK
from ...format.sums import halves
from ..interface import STATS_EXPONENT, Blocks, Policy

# Magnitudes are binned by their exponent and four bits of mantissa, from 2^-12 of the scale (less
# counts as zero) to 2^8. One such histogram serves every step.
BINS = 320
LOWEST_OCTAVE = -12
FIRST_BIN = (1023 + LOWEST_OCTAVE) << 4  # as the top 16 bits of an fp64 number
EDGES = ((FIRST_BIN + torch.arange(BINS + 1, device="cpu")) << 48).view(torch.float64)
MIDDLES = (EDGES[:-1] + EDGES[1:]) / 2
# Each block lends the histogram one run of values, of the least length that reaches both counts.
CLASS_SAMPLES = 4096
FRAME_SAMPLES = 65536
SHORTEST_RUN = 16


def rows_of(x: torch.Tensor, blocks: Blocks) -> torch.Tensor:
    """[blocks, BLOCK] in fp32 or fp64, padded with zeros."""
    rows = torch.zeros(blocks.blocks, BLOCK, dtype=torch.promote_types(x.dtype, torch.float32))
    rows[blocks.filled()] = x[blocks.positions()].to(rows.dtype)
    return rows


def padded_places(lengths: torch.Tensor, lanes: int) -> torch.Tensor:
    return torch.arange(BLOCK) < ((lengths + lanes - 1) // lanes * lanes)[:, None]


def normalize(x: torch.Tensor, exponent: int) -> torch.Tensor:
    """x / 2^exponent in fp32."""
    first, second = halves(-exponent)
    return (x.double() * first * second).float()


def step_size(index: int) -> float:
    return math.ldexp(MANTISSAS[index & 7], index >> 3)


def squared_unit(index: int) -> float:
    """What turns squared steps into the units of the running sums."""
    return step_size(max(-8 * STATS_EXPONENT, min(index, 8 * STATS_EXPONENT))) ** 2


def column_sums(rows: torch.Tensor) -> torch.Tensor:
    """Each row's sum, in the order in which vector lanes add: 16 columns, and then by halves."""
    sums = torch.zeros_like(rows[:, :16])
    for columns in torch.split(rows, 16, 1):
        sums += columns
    for half in (8, 4, 2, 1):
        sums = sums[:, :half] + sums[:, half:]
    return sums[:, 0]


def in_order(terms: torch.Tensor) -> float:
    """The sum from first to last, which `torch.sum` does not promise."""
    return float(terms.cumsum(0)[-1]) if len(terms) else 0.0


@dataclass(frozen=True)
class Scales:
    """By block."""

    means: torch.Tensor  # of the magnitudes, as a step index: 8·log2, rounded down along a chord
    peaks: torch.Tensor
    zeros: torch.Tensor  # it holds an exact zero

    @staticmethod
    def of(rows: torch.Tensor, lengths: torch.Tensor) -> "Scales":
        """The mean predicts a code length much better than the maximum, which one outlier sets."""
        magnitudes = rows.abs()
        peaks, sums = magnitudes.amax(1).double(), column_sums(magnitudes).double()
        fractions, exponents = torch.where(sums.isinf(), peaks, sums).frexp()
        fractions, more = torch.where(sums.isinf(), fractions, fractions / lengths).frexp()
        means = 8 * (exponents + more).long() + (16 * fractions).nan_to_num(0, 0, 0).long() - 16
        zeros = ((rows == 0) & (torch.arange(BLOCK) < lengths[:, None])).any(1)
        return Scales(means, peaks, zeros)

    @property
    def exponents(self) -> torch.Tensor:
        """A block's scale is the power of two above its mean magnitude."""
        return (self.means >> 3) + 1

    @property
    def coded(self) -> torch.Tensor:
        return self.peaks.isfinite() & (self.peaks > 0)


@dataclass(frozen=True)
class ScaleClass:
    exponent: int
    zeros: bool  # some block holds an exact zero, which dither would spoil
    blocks: int
    symbols: int
    samples: int
    peak: float  # this and the histogram are in units of the scale
    histogram: torch.Tensor  # fp64[2, BINS]: positive values, then negative ones

    @property
    def mean(self) -> float:
        return float((self.histogram * MIDDLES).sum()) / self.samples

    def beyond(self, y: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """For each sign and each of the magnitudes `y`, the values above it: their number, and the
        sums of their distances from it and of the squares of those.

        Values are taken to be spread evenly in their bin.
        """
        squares = MIDDLES * MIDDLES + EDGES.diff() * EDGES.diff() * (1 / 12)
        moments = (
            self.histogram * torch.stack([torch.ones_like(MIDDLES), MIDDLES, squares])[:, None]
        )
        later = torch.nn.functional.pad(moments.flip(-1).cumsum(-1).flip(-1)[..., 1:], (0, 1))

        y = y.clamp(max=float(EDGES[-1]))
        bins = ((y.view(torch.int64) >> 48) - FIRST_BIN).clamp(0, BINS - 1)
        low, high = torch.maximum(y, EDGES[bins]), EDGES[bins + 1]
        part = self.histogram[:, bins] * ((high - low) / (high - EDGES[bins]))
        counts, sums, squares = later[..., bins]
        near, far, excess = low - y, high - y, sums - y * counts
        within = (near * near + near * far + far * far) * (1 / 3)
        spread = (squares - y * (sums + excess)) + part * within
        return counts + part, excess + part * ((near + far) / 2), spread


def of_classes(
    x: torch.Tensor, blocks: Blocks, policy: Policy, key: int
) -> tuple[list[ScaleClass], torch.Tensor]:
    """The classes, and each block's code as in a rANS body."""
    rows = rows_of(x, blocks)
    scales = Scales.of(rows, blocks.lengths)
    kinds = 2 * scales.exponents + ~scales.zeros
    kept = torch.unique(kinds[scales.coded]).flip(0)[: policy.max_classes]
    larger = (kept > kinds[:, None]).sum(1).clamp(max=len(kept) - 1)
    idle = torch.where(scales.peaks == 0, ZERO_BLOCK, NAN_BLOCK)
    codes = torch.where(scales.coded, FIRST_CLASS + larger, idle)

    places, active = padded_places(blocks.lengths, policy.lanes), int(scales.coded.sum())
    classes = []
    for index, exponent in enumerate((kept >> 1).tolist()):
        members = (codes == FIRST_CLASS + index).nonzero()[:, 0]
        values = normalize(rows[members], exponent)
        sample = values[places[members] & _sampled(members, active, key)]
        counts = len(members), int(places[members].sum()), max(len(sample), 1)
        zeros, peak = bool(scales.zeros[members].any()), float(values.abs().max())
        classes.append(ScaleClass(exponent, zeros, *counts, peak, _histogram(sample)))
    return classes, codes


def run_of(blocks: torch.Tensor, key: int, run: int) -> torch.Tensor:
    """bool[blocks, BLOCK]: a random run of so many places in each."""
    return torch.arange(BLOCK) // run == mix(blocks + key)[:, None] % (BLOCK // run)


def _sampled(members: torch.Tensor, active: int, key: int) -> torch.Tensor:
    run = SHORTEST_RUN
    while run < BLOCK and (len(members) * run < CLASS_SAMPLES or active * run < FRAME_SAMPLES):
        run *= 2
    return run_of(members, key, run)


def _histogram(sample: torch.Tensor) -> torch.Tensor:
    bins = (sample.abs().view(torch.int32) >> 19) - ((127 + LOWEST_OCTAVE) << 4)
    signed = bins.clamp(max=BINS - 1) + BINS * (sample < 0)
    return signed[bins >= 0].bincount(minlength=2 * BINS).double().view(2, BINS)
