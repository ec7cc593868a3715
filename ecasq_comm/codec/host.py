"""Drives a host back end through a frame: survey, search, write, and again if it overran."""

import math
from dataclasses import replace

import torch

from ..backends import wire
from ..backends.interface import Blocks, HostBackend, Policy, Total, Written
from ..backends.wire import Noise
from . import packed, pages
from .rate import Ladder

ATTEMPTS = 4


class HostDriver:
    """Does for a `HostBackend` what a `DeviceBackend` does itself.

    Tensors on other devices go by way of the host.
    """

    def __init__(self, backend: HostBackend) -> None:
        self.backend = backend
        self._sums = torch.empty(0, dtype=torch.float32, device="cpu")

    def encode(
        self,
        x: torch.Tensor,
        blocks: Blocks,
        policy: Policy,
        key: int,
        noise: Noise,
        rate: torch.Tensor,
        totals: torch.Tensor,
        frame: torch.Tensor,
        keep: float = 0.0,
    ) -> bool:
        """Returns whether `x` now holds `keep` times the decoded frame."""
        if not x.is_cpu:
            copies = rate.cpu(), totals.cpu(), frame.cpu()
            self.encode(
                x[blocks.positions()].cpu(), _compact_copy(blocks), policy, key, noise, *copies
            )
            for tensor, copy in zip((rate, totals, frame), copies, strict=True):
                tensor.copy_(copy)
            return False
        sums, written = totals.numpy(), None
        if not policy.packed:
            written = self._write_coded(x, blocks, policy, key, noise, rate, totals, frame, keep)
            self.backend.finish()
        if written is None:
            written = packed.write(x, blocks, key, _for_attempt(noise, ATTEMPTS), frame)
        sums[Total.ERROR] += written.error
        sums[Total.ENERGY] += written.energy
        return written.kept

    def _write_coded(
        self,
        x: torch.Tensor,
        blocks: Blocks,
        policy: Policy,
        key: int,
        noise: Noise,
        rate: torch.Tensor,
        totals: torch.Tensor,
        frame: torch.Tensor,
        keep: float,
    ) -> Written | None:
        def survey() -> Ladder:
            classes = self.backend.survey(x, blocks, policy, key)
            return Ladder(self.backend, classes, policy, blocks.blocks)

        cache, sums, size, ladder = rate.numpy(), totals.numpy(), frame.shape[0], survey()
        cached = math.isfinite(cache[0])
        start = round((cache[0] if cached else policy.first_guess) - ladder.average_lift)
        budget = 8.0 * size
        for attempt in range(ATTEMPTS):
            rung = ladder.search(budget, start)
            if rung is None:
                break
            # A frame of zeros, or one with inf or NaN, says nothing of the next one's λ.
            if attempt == 0 and ladder.classes.blocks and ladder.classes.finite:
                sums[Total.SOLVES] += not cached or ladder.searched
                cache[0] = rung + ladder.average_lift
            plan = replace(ladder.plan(rung, budget), keep=0.0 if attempt else keep)
            written = self.backend.write(plan, _for_attempt(noise, attempt), frame)
            if written.size <= size:
                return written
            sums[Total.OVERRUNS] += 1
            budget -= (8 * (written.size - size) + ladder.margin) * 2**attempt
            start = rung
            if written.kept:  # the values are gone, but what replaced them has the same mean
                for span in blocks.spans():
                    x[span] /= keep
                sums[Total.ERROR] += written.error
                ladder = survey()
        return None

    def add(
        self, frame: torch.Tensor, blocks: Blocks, total: torch.Tensor, weight: float, first: bool
    ) -> None:
        version, mode = frame.numpy()[:2]
        if version != wire.FORMAT_VERSION or mode > wire.PACKED_NAN:
            raise wire.damaged("its header is not valid")
        add = self.backend.add if mode == wire.CODED else packed.add
        add(frame, blocks, total, weight, first)

    def decode(
        self, frames: torch.Tensor, blocks: Blocks, out: torch.Tensor, weight: float, check: bool
    ) -> None:
        if not out.is_cpu:
            values = torch.empty(blocks.numel, dtype=out.dtype, device="cpu")
            self.decode(frames.cpu(), _compact_copy(blocks), values, weight, check)
            out[blocks.positions()] = values.to(out.device)
            return
        total, targets = out, blocks
        if out.element_size() == 2:
            if len(self._sums) < blocks.numel:
                self._sums = pages.empty([blocks.numel], torch.float32, "cpu")
            total, targets = self._sums[: blocks.numel], blocks.compact
        for index in range(frames.shape[0]):
            self.add(frames[index], targets, total, weight, index == 0)
        if total is not out:
            key = wire.CODED_HEADER.unpack_from(frames.numpy()[0].data)[4]
            self.backend.narrow(total, blocks, wire.narrowing_noise(key), out)


def _for_attempt(noise: Noise, attempt: int) -> Noise:
    """Draws that have overrun are no longer uniform, so each attempt takes fresh ones."""
    return replace(noise, high=noise.high ^ attempt) if attempt else noise


def _compact_copy(blocks: Blocks) -> Blocks:
    return Blocks(blocks.offsets.cpu(), blocks.lengths.cpu(), blocks.numel, blocks.numel)
