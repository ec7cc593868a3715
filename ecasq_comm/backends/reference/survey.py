"""Block scales, classes, and a sampled histogram for each class."""

from dataclasses import dataclass

import torch

from ..interface import Blocks, Classes, Policy
from ..wire import BLOCK, FIRST_CLASS, NAN_BLOCK, ZERO_BLOCK
from .noise import mix
from .scaling import normalize

# Magnitudes are binned by their exponent and four bits of mantissa, from 2^-12 of the scale (less
# counts as zero) to 2^8. One such histogram serves every rung.
BINS = 320
LOWEST_OCTAVE = -12
FIRST_BIN = (1023 + LOWEST_OCTAVE) << 4  # as the top 16 bits of an fp64 number
EDGES = ((FIRST_BIN + torch.arange(BINS + 1, device="cpu")) << 48).view(torch.float64)
# Each block lends the histogram one run of values, of the least length that reaches both counts.
CLASS_SAMPLES = 4096
FRAME_SAMPLES = 65536
SHORTEST_RUN = 16


@dataclass(frozen=True)
class Survey:
    classes: Classes
    codes: torch.Tensor  # int64[blocks]
    values: torch.Tensor  # fp32[blocks, BLOCK], in units of each block's scale, padded with zeros
    coded: torch.Tensor  # bool[blocks, BLOCK]: the places that get a symbol
    peaks: list[float]  # each class's largest magnitude
    histograms: list[torch.Tensor]  # fp64[2, BINS]: positive values, then negative ones


def coded_places(blocks: Blocks, lanes: int) -> torch.Tensor:
    padded = (blocks.lengths + lanes - 1) // lanes * lanes
    return torch.arange(BLOCK) < padded[:, None]


def survey(x: torch.Tensor, blocks: Blocks, policy: Policy, key: int) -> Survey:
    rows = torch.zeros(blocks.blocks, BLOCK, dtype=torch.promote_types(x.dtype, torch.float32))
    rows[blocks.filled()] = x[blocks.positions()].to(rows.dtype)
    codes, exponents = _classify(rows.abs(), blocks.lengths, policy.max_classes)
    coded = coded_places(blocks, policy.lanes)
    values = torch.zeros(rows.shape, dtype=torch.float32)
    active = int((codes >= FIRST_CLASS).sum())
    counts, symbols, samples, peaks, histograms = [], [], [], [], []
    for index, exponent in enumerate(exponents):
        members = (codes == FIRST_CLASS + index).nonzero()[:, 0]
        values[members] = normalize(rows[members], exponent)
        sample = values[members][coded[members] & _sampled(members, active, key)]
        counts.append(len(members))
        symbols.append(int(coded[members].sum()))
        samples.append(max(len(sample), 1))
        peaks.append(float(values[members].abs().max()))
        histograms.append(_histogram(sample))
    middles = (EDGES[:-1] + EDGES[1:]) / 2
    means = [float((h * middles).sum()) / n for h, n in zip(histograms, samples, strict=True)]
    classes = Classes(exponents, counts, symbols, samples, means, bool((codes != NAN_BLOCK).all()))
    return Survey(classes, codes, values, coded, peaks, histograms)


def _classify(
    magnitudes: torch.Tensor, lengths: torch.Tensor, max_classes: int
) -> tuple[torch.Tensor, list[int]]:
    """A block's scale is the power of two above its mean magnitude.

    The mean predicts a block's code length much better than the maximum, which one outlier sets.
    """
    peaks = magnitudes.amax(1)
    sums = torch.zeros_like(magnitudes[:, :16])
    for row in magnitudes.view(-1, 16, 16).unbind(1):  # the order in which vector lanes add
        sums += row
    for half in (8, 4, 2, 1):
        sums = sums[:, :half] + sums[:, half:]
    mantissas, exponents = sums[:, 0].double().frexp()
    exponents = exponents + (mantissas / lengths).frexp().exponent
    exponents = torch.where(sums[:, 0].isinf(), peaks.double().frexp().exponent, exponents)

    active = peaks.isfinite() & (peaks > 0)
    kept = torch.unique(exponents[active]).flip(0)[:max_classes]
    louder = (kept > exponents[:, None]).sum(1).clamp(max=len(kept) - 1)
    idle = torch.where(peaks == 0, ZERO_BLOCK, NAN_BLOCK)
    return torch.where(active, FIRST_CLASS + louder, idle), kept.tolist()


def _sampled(members: torch.Tensor, active: int, key: int) -> torch.Tensor:
    run = SHORTEST_RUN
    while run < BLOCK and (len(members) * run < CLASS_SAMPLES or active * run < FRAME_SAMPLES):
        run *= 2
    return torch.arange(BLOCK) // run == mix(members + key)[:, None] % (BLOCK // run)


def _histogram(sample: torch.Tensor) -> torch.Tensor:
    bins = (sample.abs().view(torch.int32) >> 19) - ((127 + LOWEST_OCTAVE) << 4)
    signed = bins.clamp(max=BINS - 1) + BINS * (sample < 0)
    return signed[bins >= 0].bincount(minlength=2 * BINS).double().view(2, BINS)
