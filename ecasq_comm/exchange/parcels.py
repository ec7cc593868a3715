"""The two forms in which a part of a flat tensor travels: as a frame, or as it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch

from ..codec import Draw, Layout, Memory, Solutions
from .call import Call

Span = tuple[int, int]  # start and length


class FrameCodec(Protocol):
    """What an exchange asks of `Codec`, or of a stand-in."""

    def frame_size(self, layout: Layout) -> int: ...

    def encode(
        self,
        x: torch.Tensor,
        layout: Layout,
        draw: Draw,
        memory: Memory,
        frame: torch.Tensor,
        solutions: Solutions | None = None,
        keep: bool = False,
    ) -> None: ...

    def decode(
        self,
        frames: torch.Tensor,
        layout: Layout,
        out: torch.Tensor,
        weight: float = 1.0,
        *,
        kept: int | None = None,
    ) -> None: ...


class Parcel(Protocol):
    """`numel` values of a flat tensor, which travel as `nbytes` bytes."""

    numel: int
    nbytes: int

    def pack(self, call: Call, frame: torch.Tensor, draw: Draw) -> None: ...

    def unpack(self, frames: torch.Tensor, out: torch.Tensor, divisor: float) -> None:
        """Write the sum of the rows of `frames`, over `divisor`, to the values' places in `out`."""


@dataclass(frozen=True)
class Coder:
    """A codec with the running sums of all the frames that it encodes."""

    codec: FrameCodec
    totals: torch.Tensor
    cache_lambda: bool


# The cached λ of frames that are alike, for each of the tensors that share their plan.
Memories = dict[int, Memory]


class Coded:
    """Values that travel as one frame.

    `given` values are in place when the call starts, so their bucket is solved once for all its
    frames. The others are means, which come slice by slice.
    """

    def __init__(self, coder: Coder, layout: Layout, memories: Memories, given: bool) -> None:
        self.numel = layout.numel
        self.nbytes = coder.codec.frame_size(layout)
        self._coder, self._layout, self._memories, self._given = coder, layout, memories, given

    def pack(self, call: Call, frame: torch.Tensor, draw: Draw, keep: bool = False) -> None:
        """With `keep`, the values are given up until `unpack` is told of it."""
        memory, solutions = self._memory(call.slot), call.solutions if self._given else None
        self._coder.codec.encode(call.flat, self._layout, draw, memory, frame, solutions, keep)

    def unpack(
        self, frames: torch.Tensor, out: torch.Tensor, divisor: float, kept: int | None = None
    ) -> None:
        self._coder.codec.decode(frames, self._layout, out, 1 / divisor, kept=kept)

    def _memory(self, slot: int) -> Memory:
        totals = self._coder.totals
        memory = self._memories.get(slot)
        if memory is None:
            memory = self._memories[slot] = replace(Memory.new(totals.device), totals=totals)
        elif not self._coder.cache_lambda:
            memory.forget()
        return memory


class Region(NamedTuple):
    """`rows` runs of `length` values, which begin `stride` apart."""

    start: int
    length: int
    rows: int = 1
    stride: int = 0

    def spans(self) -> list[Span]:
        return [(self.start + row * self.stride, self.length) for row in range(self.rows)]

    def within(self, flat: torch.Tensor) -> torch.Tensor:
        offset = int(flat.storage_offset()) + self.start
        return flat.as_strided((self.rows, self.length), (self.stride or self.length, 1), offset)


class Plain:
    """Values that travel as they are."""

    def __init__(self, regions: Sequence[Region], dtype: torch.dtype) -> None:
        self._regions = [region for region in regions if region.rows and region.length]
        self._counts = [region.rows * region.length for region in self._regions]
        self.numel = sum(self._counts)
        # Padded like a frame, to keep a frame that follows it in a buffer aligned.
        self.nbytes = -(-self.numel * dtype.itemsize // 4) * 4

    def pack(self, call: Call, frame: torch.Tensor, draw: Draw) -> None:
        end = 0
        for region in self._regions:
            source = region.within(call.flat).view(torch.uint8)
            start, end = end, end + source.numel()
            frame[start:end].view_as(source).copy_(source)

    def unpack(self, frames: torch.Tensor, out: torch.Tensor, divisor: float) -> None:
        rows = frames.view(out.dtype)[:, : self.numel]
        values = rows[0] if len(rows) == 1 and divisor == 1 else _sum_over(rows, divisor)
        for region, part in zip(self._regions, values.split_with_sizes(self._counts), strict=True):
            region.within(out).copy_(part.view(region.rows, region.length))


def _sum_over(rows: torch.Tensor, divisor: float) -> torch.Tensor:
    """The sum of the rows over `divisor`, with no overflow and no underflow on the way."""
    result = _add_in_order(rows, 1).div_(divisor)
    if rows.dtype != torch.float64:
        return result
    # Nothing is wider than fp64. Where its sum overflowed, add the rows scaled down.
    scale = 2.0 ** -len(rows).bit_length()
    return result.where(result.isfinite(), _add_in_order(rows, scale).div_(divisor * scale))


def _add_in_order(rows: torch.Tensor, scale: float) -> torch.Tensor:
    # The order of `torch.sum` depends on the machine, and replicas must get the same bits.
    total = torch.zeros(rows.shape[1], dtype=torch.float64, device=rows.device)
    for row in rows:
        total.add_(row, alpha=scale)
    return total
