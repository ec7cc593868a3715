"""Which values of a flat tensor a frame holds, and where its blocks begin."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import numpy.typing as npt
import torch

from ..backends.interface import Blocks
from ..backends.wire import BLOCK

Device = torch.device | str
Integers = npt.NDArray[np.int64]

# Blocks dealt to one part at a time: long enough to stream from memory, and a prime, so that parts
# do not fall into step with the rows of a matrix.
STRIPE = 13


class Layout(Blocks):
    """Built on the host, so that making or splitting one never waits for a device."""

    _host: tuple[Integers, Integers]

    @staticmethod
    def of(sizes: Sequence[int], device: Device = "cpu") -> "Layout":
        """Parameters that lie end to end. Blocks start afresh at each, so none shares a scale."""
        return Layout.of_spans(list(zip(accumulate(sizes, initial=0), sizes, strict=False)), device)

    @staticmethod
    def of_spans(spans: Sequence[tuple[int, int]], device: Device = "cpu") -> "Layout":
        """Disjoint (start, length) ranges."""
        starts, lengths = np.array(spans, dtype=np.int64).reshape(-1, 2).T
        if (starts < 0).any() or (lengths < 0).any():
            raise ValueError("a span has a negative start or length")
        counts = -(-lengths // BLOCK)
        within = (np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)) * BLOCK
        left = np.repeat(lengths, counts) - within
        return Layout._on(np.repeat(starts, counts) + within, np.minimum(left, BLOCK), device)

    def interleave(self, parts: int) -> list["Layout"]:
        """Deal the blocks out in stripes. The parts are alike, so equal budgets suit them."""
        starts, lengths = self._host
        stripe = STRIPE if self.blocks >= 16 * STRIPE * parts else 1
        owners = np.arange(self.blocks) // stripe % parts
        order = np.argsort(owners, kind="stable")
        dealt = np.split(order, np.bincount(owners, minlength=parts).cumsum()[:-1])
        return [Layout._on(starts[mine], lengths[mine], self.starts.device) for mine in dealt]

    @staticmethod
    def _on(starts: Integers, lengths: Integers, device: Device) -> "Layout":
        layout = Layout(
            torch.from_numpy(starts).to(device),
            torch.from_numpy(lengths.astype(np.int32)).to(device),
            int(lengths.sum()),
            int((starts + lengths).max(initial=0)),
        )
        layout._host = starts, lengths
        return layout
