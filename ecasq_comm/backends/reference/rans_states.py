"""Interleaved rANS, on all chunks at once.

A chunk is rows of `lanes` values, each lane with a state of its own and all sharing one stream of
16-bit words. For each row the decoder takes a symbol from every state and refills them in lane
order, then takes raw bits from every state and refills again. The encoder does the inverse, last
row first. A row with frequency TOTAL and no raw bits leaves the states as they are.
"""

from collections.abc import Callable

import torch

from ...format.base import damaged
from ...format.rans import PRECISION, STATE_FLOOR, TOTAL

Lookup = Callable[[int, torch.Tensor], tuple[torch.Tensor, ...]]


def encode(
    frequencies: torch.Tensor, starts: torch.Tensor, widths: torch.Tensor, raws: torch.Tensor
) -> list[torch.Tensor]:
    """Each chunk's words, from int64[chunks, rows, lanes]."""
    chunks, rows, lanes = frequencies.shape
    states = torch.full((chunks, lanes), STATE_FLOOR)
    words = torch.full((chunks, rows, 2, lanes), -1, dtype=torch.int32)
    has_raw = widths.sum((0, 2)).tolist()

    def spill(states: torch.Tensor, limits: torch.Tensor, row: int, step: int) -> torch.Tensor:
        full = states >= limits
        words[:, row, step] = torch.where(full, states & 0xFFFF, -1)
        return torch.where(full, states >> 16, states)

    for row in reversed(range(rows)):
        if has_raw[row]:
            width = widths[:, row]
            states = (spill(states, 1 << (31 - width), row, 1) << width) | raws[:, row]
        frequency = frequencies[:, row]
        states = spill(states, frequency << (31 - PRECISION), row, 0)
        states = (states // frequency << PRECISION) + states % frequency + starts[:, row]
    heads = torch.stack([states & 0xFFFF, states >> 16], -1).flatten(1)
    return [torch.cat([head, body[body >= 0]]) for head, body in zip(heads, words, strict=True)]


def decode(
    words: torch.Tensor, ends: torch.Tensor, rows: int, lanes: int, lookup: Lookup
) -> tuple[torch.Tensor, torch.Tensor]:
    """Symbols and raw bits, as int64[chunks, rows, lanes].

    `lookup(row, slots)` gives the symbol, frequency, start and raw width at each slot.
    """
    cursors = torch.cat([ends.new_zeros(1), ends[:-1]])[:, None]
    if (ends[:, None] - cursors < 2 * lanes).any() or ends[-1] > len(words):
        raise damaged("a chunk lies outside it")
    heads = cursors + 2 * torch.arange(lanes)
    states = words[heads] | (words[heads + 1] << 16)
    if ((states < STATE_FLOOR) | (states >= 1 << 31)).any():
        raise damaged("a chunk does not decode")
    cursors += 2 * lanes

    def refill(states: torch.Tensor) -> torch.Tensor:
        low = states < STATE_FLOOR
        taken = low.cumsum(1)
        fresh = words[(cursors + taken - 1).clamp(max=len(words) - 1)]
        cursors.add_(taken[:, -1:])
        return torch.where(low, (states << 16) | fresh, states)

    symbols, raws = torch.zeros(2, len(ends), rows, lanes, dtype=torch.int64)
    for row in range(rows):
        slots = states & (TOTAL - 1)
        symbols[:, row], frequency, start, width = lookup(row, slots)
        states = refill(frequency * (states >> PRECISION) + slots - start)
        if width.any():
            raws[:, row] = states & ((1 << width) - 1)
            states = refill(states >> width)
    if (states != STATE_FLOOR).any() or (cursors[:, 0] != ends).any():
        raise damaged("a chunk does not decode")
    return symbols, raws
