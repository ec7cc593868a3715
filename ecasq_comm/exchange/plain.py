"""Values that travel as they are: copies to and from a buffer, and their exact sum."""

from collections.abc import Iterable, Sequence
from itertools import accumulate

import torch

Span = tuple[int, int]  # start and length

# Ranks of a node take turns at runs of about this many values, so that their shards are alike.
STRIPE = 2**14
# NCCL is fastest on rows that start at a multiple of 16 bytes, which this is in any dtype.
_ALIGNED = 8
# Up to this many values, rows are added by a running sum: one launch, but fp64 memory for all.
_SCANNED = 2**17


class Copies:
    """Moves spans of a flat tensor to their places in a buffer and back, in one launch."""

    def __init__(self, spans: Iterable[Span], places: Iterable[int]) -> None:
        self._runs: list[tuple[int, int, int]] = []  # start, place and length
        follows = None
        for (start, length), place in zip(spans, places, strict=False):
            if (start, place) == follows:
                start, place, before = self._runs.pop()
                length += before
            if length:
                self._runs.append((start, place, length))
                follows = start + length, place + length

    @staticmethod
    def end_to_end(spans: Sequence[Span]) -> "Copies":
        return Copies(spans, (place for place, _ in packed(spans)))

    def __bool__(self) -> bool:
        return bool(self._runs)

    def pack(self, flat: torch.Tensor, buffer: torch.Tensor) -> None:
        if self._runs:
            values, places = self.views(flat, buffer)
            torch._foreach_copy_(places, values)

    def unpack(self, buffer: torch.Tensor, flat: torch.Tensor) -> None:
        if self._runs:
            torch._foreach_copy_(*self.views(flat, buffer))

    def views(
        self, flat: torch.Tensor, buffer: torch.Tensor
    ) -> tuple[list[torch.Tensor], list[torch.Tensor]]:
        return (
            [flat[start : start + length] for start, _, length in self._runs],
            [buffer[place : place + length] for _, place, length in self._runs],
        )


class Stripes:
    """One of `slices` slices of a flat tensor, as a row for each of `width` ranks.

    The rows of all slices take turns at stripes. The few values after the last whole turn, the
    tail, belong to the first row of the first slice. Its other rows repeat them as padding.
    """

    def __init__(self, numel: int, width: int, index: int, slices: int) -> None:
        parts = width * slices
        turns = max(numel // (parts * STRIPE), 1)
        stripe = numel // (parts * turns * _ALIGNED) * _ALIGNED
        self._shape, self._strides = (width, turns, stripe), (stripe, parts * stripe, 1)
        self._first, self._numel = index * width * stripe, numel
        self._tail = 0 if index else numel - parts * turns * stripe
        self._padded = min(self._tail + -self._tail % _ALIGNED, numel)
        self.shortest = turns * stripe  # of the rows, without padding
        self.length = self.shortest + self._padded

    def spans(self, row: int) -> list[tuple[int, Span]]:
        """Where in the row each of its runs starts, and the span of the tensor that it holds."""
        _, turns, stripe = self._shape
        first, tail = self._first + row * stripe, 0 if row else self._tail
        runs = [(turn * stripe, (first + turn * self._strides[1], stripe)) for turn in range(turns)]
        return [*runs, (self.length - tail, (self._numel - tail, tail))]

    def pack(self, flat: torch.Tensor, rows: torch.Tensor) -> None:
        rows[:, : self.shortest].view(self._shape).copy_(self._within(flat))
        if self._tail:
            rows[:, self.shortest :].copy_(flat[-self._padded :])

    def unpack(self, rows: torch.Tensor, flat: torch.Tensor) -> None:
        self._within(flat).copy_(rows[:, : self.shortest].view(self._shape))
        if self._tail:
            flat[-self._tail :].copy_(rows[0, -self._tail :])

    def _within(self, flat: torch.Tensor) -> torch.Tensor:
        return flat.as_strided(self._shape, self._strides, flat.storage_offset() + self._first)


def total(spans: Iterable[Span]) -> int:
    return sum(length for _, length in spans)


def packed(spans: Sequence[Span], start: int = 0) -> list[Span]:
    """The spans laid end to end."""
    lengths = [length for _, length in spans]
    return list(zip(accumulate(lengths, initial=start), lengths, strict=False))


def sum_rows(rows: torch.Tensor, divisor: float) -> torch.Tensor:
    """The sum of the rows over `divisor`, in fp64, with no overflow and no underflow on the way."""
    result = _add_in_order(rows, 1).div_(divisor)
    if rows.dtype != torch.float64:
        return result
    # Nothing is wider than fp64. Where its sum overflowed, add the rows scaled down.
    scale = 2.0 ** -len(rows).bit_length()
    return result.where(result.isfinite(), _add_in_order(rows, scale).div_(divisor * scale))


def _add_in_order(rows: torch.Tensor, scale: float) -> torch.Tensor:
    # The order of `torch.sum` depends on the machine, and replicas must get the same bits.
    if rows.shape[1] > 1 and rows.numel() <= _SCANNED:  # a GPU scans a lone column as a tree
        return (rows if scale == 1 else rows * scale).cumsum(0, dtype=torch.float64)[-1]
    result = torch.zeros(rows.shape[1], dtype=torch.float64, device=rows.device)
    for row in rows:
        result.add_(row, alpha=scale)
    return result
