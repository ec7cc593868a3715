"""Which coder writes a frame, and which reader takes it."""

from collections.abc import Sequence

import torch

from ...format.base import Mode, identify
from .. import pages
from ..interface import Batch, Blocks, HostKernels, Job, Options, Share, Solutions, Sum, Total
from ..policy import is_packed
from . import packed
from .solutions import solve


class HostBackend:
    """A `Backend`. Tensors on other devices go by way of the host."""

    def __init__(self, kernels: HostKernels) -> None:
        self.kernels = kernels
        self._sums = torch.empty(0, dtype=torch.float32, device="cpu")

    def __str__(self) -> str:
        return str(self.kernels)

    def encode(
        self,
        x: torch.Tensor,
        batch: Batch,
        options: Options,
        jobs: Sequence[Job],
        totals: torch.Tensor,
        buffer: torch.Tensor,
        solutions: Solutions | None,
        keep: bool,
    ) -> None:
        for part, job, frame in zip(batch.layouts, jobs, batch.frames(buffer), strict=True):
            if x.is_cpu:
                self._encode(x, part, options, job, totals, frame, solutions, keep)
                continue
            rate, sums, copy = job.rate.cpu(), totals.cpu(), torch.empty_like(frame, device="cpu")
            values, job_here = x[part.positions()].cpu(), job._replace(rate=rate)
            blocks = _compact_copy(part)
            self._encode(values, blocks, options, job_here, sums, copy, None, False)
            if options.coder == "rice" and copy[1] == Mode.RANS:  # a peer's GPU cannot take it
                packed.write(values, blocks, job.key, job.noise, copy)
            for tensor, result in ((job.rate, rate), (totals, sums), (frame, copy)):
                tensor.copy_(result)

    def _encode(
        self,
        x: torch.Tensor,
        part: Blocks,
        options: Options,
        job: Job,
        totals: torch.Tensor,
        frame: torch.Tensor,
        solutions: Solutions | None,
        keep: bool,
    ) -> None:
        size, sums, written = frame.shape[0], totals.numpy(), None
        if not is_packed(options.coder, size, part):
            share = part.share
            if share is None or solutions is None:
                members = torch.arange(part.blocks, dtype=torch.int32, device="cpu")
                share, solutions = Share(part, 1, members), {}
            if share.whole not in solutions:
                whole_size = size * share.whole.numel // part.numel
                solutions[share.whole] = solve(
                    self.kernels, x, share, whole_size, options, job, sums
                )
            written = solutions[share.whole].write(part, share.members, job, frame, keep)
        if written is None:
            written = packed.write(x, part, job.key, job.noise, frame)
        sums[Total.ERROR] += written.error
        sums[Total.ENERGY] += written.energy
        sums[Total.OVERRUNS] += written.overruns

    def decode(
        self,
        frames: torch.Tensor,
        blocks: Blocks,
        out: torch.Tensor,
        how: Sum,
        coder: str,
        check: bool,
        kept: int | None,
    ) -> None:
        if not out.is_cpu:
            values = torch.empty(blocks.numel, dtype=out.dtype, device="cpu")
            self.decode(frames.cpu(), _compact_copy(blocks), values, how, coder, check, None)
            out[blocks.positions()] = values.to(out.device)
            return
        prefixes = [identify(row.data, blocks.fingerprint) for row in frames.numpy()]
        if all(prefix.mode == Mode.RICE for prefix in prefixes):
            self.kernels.add_rice(frames, blocks, out, how, kept)
            return
        total, targets = out, blocks
        if out.element_size() == 2:
            if len(self._sums) < blocks.numel:
                self._sums = pages.empty([blocks.numel], torch.float32, "cpu")
            total, targets = self._sums[: blocks.numel], blocks.compact
        for frame, prefix in zip(frames, prefixes, strict=True):
            if prefix.mode == Mode.RICE:
                self.kernels.add_rice(frame[None], targets, total, how, None)
            else:
                add = self.kernels.add_rans if prefix.mode == Mode.RANS else packed.add
                add(frame, targets, total, how)
            how = how._replace(first=False)
        if total is not out:
            self.kernels.downcast(total, blocks, prefixes[0].key, how.saturate, out)

    def decode_batch(
        self, buffer: torch.Tensor, batch: Batch, out: torch.Tensor, coder: str
    ) -> None:
        for part, frame in zip(batch.layouts, batch.frames(buffer), strict=True):
            self.decode(frame[None], part, out, Sum(1.0, True), coder, True, None)

    def checksum(self, words: torch.Tensor) -> int:
        return self.kernels.checksum(words.cpu())


def _compact_copy(blocks: Blocks) -> Blocks:
    numel = blocks.numel
    return Blocks(blocks.offsets.cpu(), blocks.lengths.cpu(), numel, numel, blocks.fingerprint)
