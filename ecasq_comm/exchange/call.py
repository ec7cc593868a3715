"""What differs between two runs of one plan."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from ..codec import Solutions


@dataclass(frozen=True)
class Encoding:
    """The frames of one piece of weights: made by the first gather, and sent again by later ones.

    `key` names the draws. Take a new `Encoding` when the values change.
    """

    key: int
    frames: dict[int, torch.Tensor] = field(default_factory=dict)  # by offset in the piece


class Call(NamedTuple):
    """The tensors and the randomness of one reduction or gather."""

    flat: torch.Tensor
    out: torch.Tensor  # for the result; `flat` itself, except in a reduce-scatter
    seed: int
    number: int  # with the seed, names the draws
    slot: int  # tells apart the tensors that share a plan, so that each keeps its own λ
    solutions: Solutions
    # Of a gather: see `Reducer.all_gather`.
    previous: torch.Tensor | None = None
    encodings: Sequence[Encoding | None] | None = None


class Workspace:
    """The buffers of one slice while it is under way. The next slice gets the same memory."""

    def __init__(
        self, device: torch.device, stream: int = 0, common: "Workspace | None" = None
    ) -> None:
        """`common` lends its memory to all slices that one thread runs."""
        self.stream = stream  # the index of the GPU stream that it is used on
        self._device, self._common = device, common
        self._buffers: list[torch.Tensor] = []
        self._taken = 0

    def take(self, numel: int, dtype: torch.dtype = torch.uint8) -> torch.Tensor:
        """Uninitialised memory, until `recycle`."""
        index, nbytes = self._taken, numel * dtype.itemsize
        self._taken += 1
        if index == len(self._buffers) or len(self._buffers[index]) < nbytes:
            del self._buffers[index:]
            # Slices differ a little in size. With room to spare, a buffer need not grow again.
            room = nbytes + nbytes // 16
            with torch.inference_mode(False):  # or a later call could not write to it
                self._buffers.append(torch.empty(room, dtype=torch.uint8, device=self._device))
        return self._buffers[index][:nbytes].view(dtype)

    def borrow(self, numel: int, dtype: torch.dtype) -> torch.Tensor:
        """Uninitialised memory, until the slice next yields or borrows."""
        if self._common is None:
            self._common = Workspace(self._device)
        self._common.recycle()
        return self._common.take(numel, dtype)

    def recycle(self) -> None:
        self._taken = 0
