"""Drives a host back end through a frame: survey, search, write, and again if it overran."""

import math
from dataclasses import replace

import torch

from ..backends import wire
from ..backends.interface import Blocks, HostBackend, Policy, Total, Written
from ..backends.wire import Noise
from . import packed
from .rate import BRACKET, Ladder

ATTEMPTS = 4


class HostDriver:
    """Has the methods of a `DeviceBackend`. Tensors on other devices go by way of the host."""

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
    ) -> None:
        if not x.is_cpu:
            updated = [tensor.cpu() for tensor in (rate, totals, frame)]
            self.encode(
                x[blocks.positions()].cpu(), _compact_copy(blocks), policy, key, noise, *updated
            )
            for tensor, update in zip((rate, totals, frame), updated, strict=True):
                tensor.copy_(update)
            return
        sums = totals.numpy()
        written = None
        if not policy.packed:
            written = self._write_coded(x, blocks, policy, key, noise, rate, totals, frame)
            self.backend.finish()
        if written is None:
            written = packed.write(x, blocks, key, _for_attempt(noise, ATTEMPTS), frame)
        sums[Total.ERROR] += written.error
        sums[Total.ENERGY] += written.energy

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
    ) -> Written | None:
        cache, sums, size = rate.numpy(), totals.numpy(), frame.shape[0]
        classes = self.backend.survey(x, blocks, policy, key)
        ladder = Ladder(self.backend, classes, policy, blocks.blocks)
        cached = math.isfinite(cache[0])
        start = round((cache[0] if cached else policy.first_guess) - ladder.average_lift)
        budget = 8.0 * size
        for attempt in range(ATTEMPTS):
            rung = ladder.search(budget, start)
            if rung is None:
                break
            # A frame of zeros, or one with inf or NaN, says nothing of the next one's λ.
            if attempt == 0 and classes.blocks and classes.finite:
                sums[Total.SOLVES] += not cached or abs(rung - start) > BRACKET
                cache[0] = rung + ladder.average_lift
            plan = ladder.plan(rung, budget)
            written = self.backend.write(plan, _for_attempt(noise, attempt), frame)
            if written.size <= size:
                return written
            sums[Total.OVERRUNS] += 1
            budget -= (8 * (written.size - size) + ladder.margin) * 2**attempt
            start = rung
        return None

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
                self._sums = self._sums.new_empty(blocks.numel)
            total, targets = self._sums[: blocks.numel], blocks.compact
        headers = [wire.CODED_HEADER.unpack_from(row) for row in frames.numpy()]
        for index, (version, mode, *_) in enumerate(headers):
            if version != wire.FORMAT_VERSION or mode > wire.PACKED_NAN:
                raise wire.damaged("its header is not valid")
            add = self.backend.add if mode == wire.CODED else packed.add
            add(frames[index], targets, total, weight, index == 0)
        if total is not out:
            self.backend.narrow(total, blocks, wire.narrowing_noise(headers[0][4]), out)


def _for_attempt(noise: Noise, attempt: int) -> Noise:
    """Draws that have overrun are no longer uniform, so each attempt takes fresh ones."""
    return replace(noise, high=noise.high ^ attempt) if attempt else noise


def _compact_copy(blocks: Blocks) -> Blocks:
    return Blocks(blocks.offsets.cpu(), blocks.lengths.cpu(), blocks.numel, blocks.numel)
