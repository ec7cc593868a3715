"""How long Rice codes are: the price of a class's levels, and the mode that suits a block."""

import math

import torch

from ...format import rice
from ...format.base import CELLS_PER_STEP
from ...format.rice import ESCAPE, LISTED
from ..interface import Policy
from ..margins import ESCAPE_BITS
from .histograms import ScaleClass, in_order
from .levels import Levels, Price

MAX_K = rice.NONZERO - rice.PLAIN - 1


def listed(levels: Levels) -> torch.Tensor | None:
    """[2, LISTED], as a frame has them, or None if they are too many."""
    if max(map(len, levels.sides)) - 1 > LISTED:
        return None
    symbols = torch.arange(1, LISTED + 1)
    return torch.stack([_magnitudes(side, symbols) for side in levels.sides])


def _magnitudes(side: torch.Tensor, symbols: torch.Tensor) -> torch.Tensor:
    last = len(side) - 1
    return side[symbols.clamp(max=last)] + CELLS_PER_STEP * (symbols - last).clamp(min=0)


def price(scale_class: ScaleClass, levels: Levels, policy: Policy) -> Price:
    """As if all blocks of the class took the one mode that suits it best."""
    if listed(levels) is None:
        return Price(math.inf, 0, math.inf)

    def at_least(codes: torch.Tensor) -> torch.Tensor:
        """The share of the values whose code is so large. Folding by the draw cuts gaps in two."""
        halves, share = torch.stack([codes - 1, codes + 1]), torch.zeros(len(codes)).double()
        for sign, side in enumerate(levels.sides):
            cells = _magnitudes(side, halves >> 1) + _magnitudes(side, (halves + 1) >> 1)
            points = cells.double() * (levels.cell / 2)
            excess = scale_class.beyond(points)[1][sign]
            share += (excess[0] - excess[1]) / (points[1] - points[0])
        return share * (1 / scale_class.samples)

    def unary(k: int, less: int) -> float:
        shares = at_least((torch.arange(1, ESCAPE + 1) << k) + less)
        return in_order(shares) + ESCAPE_BITS * float(shares[-1])

    nonzero = float(at_least(torch.tensor([1])))
    likely = math.frexp(scale_class.mean / (2 * levels.cell) + 0.25)[1] - 1
    reach = 0 if levels.even else 1
    bits = math.inf
    for k in range(max(likely - 1 - reach, 0), max(likely + reach, 0) + 1):
        empty_quads = (1 - nonzero) * (1 - nonzero) * (1 - nonzero) * (1 - nonzero)
        bits = min(bits, k + 1 + unary(k, 0) - (max(empty_quads - 0.25, 0) if k == 0 else 0))
        if (1 - nonzero) * (k + 2) > 1:
            bits = min(bits, 1 + nonzero * (k + 2) + unary(k + 1, 1))
    table = 0 if levels.even else 8 * rice.TABLE_BYTES
    return Price(bits, table, bits + table * policy.table_copies / scale_class.symbols)


def mode_of(codes: torch.Tensor, guess: int) -> int:
    """For the codes of one block, given a k that suits the block's mean magnitude."""
    count, sent = len(codes), codes[codes > 0] - 1
    if not len(sent):
        return rice.EMPTY
    k, total = _fit(codes, guess)
    mode, saved = rice.PLAIN + k, 0
    if k == 0:
        quads = torch.nn.functional.pad(codes, (0, -count % 4)).view(-1, 4).any(1)
        saving = count - 4 * int(quads.sum()) - _in_bytes(len(quads))
        if saving > 4:
            mode, saved = rice.QUADS, saving
    # Only many zeros among large codes can pay for a mask of single values.
    if 8 * (count - len(sent)) * (k + 1) >= 7 * count if k else 2 * total >= 7 * len(sent):
        masked = min(_fit(sent, k + 2)[0], MAX_K - 1)
        if _length(sent, masked) + _in_bytes(count) + 16 < _length(codes, k) - saved:
            return rice.NONZERO + masked
    return mode


def _fit(codes: torch.Tensor, k: int) -> tuple[int, int]:
    """The k of the codes' mean, and their sum. Outliers will escape, so they count only in part."""
    while True:
        total = int(codes.clamp(max=min(8 << k, 2**15 - 1)).sum())
        mean = (total + len(codes) // 4) // len(codes)
        tried, k = k, min(max(mean.bit_length() - 1, 0), MAX_K)
        if k >= tried - 1:
            return k, total


def _length(codes: torch.Tensor, k: int) -> int:
    high = codes >> k
    unary = torch.where(high < ESCAPE, high + 1, ESCAPE + 1 + ESCAPE_BITS)
    return k * _in_bytes(len(codes)) + int(unary.sum())


def _in_bytes(bits: int) -> int:
    return bits + -bits % 8
