"""Which values of a flat tensor a frame holds, and where its blocks begin."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import numpy.typing as npt
import torch

from ..backends.interface import Blocks, Share
from ..backends.transfer import upload
from ..format.base import BLOCK, fingerprint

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
        whole, before, members = self.share or (self, 1, torch.arange(self.blocks, device="cpu"))
        shares = [Share(whole, before * parts, members[mine].int()) for mine in dealt]
        return [
            Layout._on(starts[mine], lengths[mine], self.starts.device, share)
            for mine, share in zip(dealt, shares, strict=True)
        ]

    @staticmethod
    def _on(
        starts: Integers, lengths: Integers, device: Device, share: Share | None = None
    ) -> "Layout":
        counts = lengths.astype(np.int32)
        layout = Layout(
            upload(starts, device),
            upload(counts, device),
            int(lengths.sum()),
            int((starts + lengths).max(initial=0)),
            fingerprint(counts),
            share,
        )
        layout._host = starts, lengths
        return layout
