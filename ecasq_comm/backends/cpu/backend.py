"""The C++ back end. It uses as many threads as torch may, and its bytes do not depend on them."""

import os
from collections.abc import Sequence

import torch

from ..interface import Blocks, Classes, Plan, Policy, Prices, Written
from ..wire import DTYPES, Noise
from ._codec import Decoder, Encoder, View, checksum, instruction_sets


class CpuBackend:
    """A `HostBackend`, on the instruction set that ECASQ_ISA names, or else on the best one."""

    def __init__(self) -> None:
        self._set = os.environ.get("ECASQ_ISA") or instruction_sets()[0]
        self._encoder, self._decoder = Encoder(self._set), Decoder(self._set)

    def __str__(self) -> str:
        return f"instruction set {self._set}"

    def survey(self, x: torch.Tensor, blocks: Blocks, policy: Policy, key: int) -> Classes:
        self._x = _view(x, blocks)  # the encoder reads it again in `write`
        options = policy.lanes, policy.max_classes, policy.refine
        return Classes(*self._encoder.survey(self._x, *options, key, torch.get_num_threads()))

    def price(self, rungs: Sequence[int]) -> Prices:
        return Prices(*self._encoder.price(rungs))

    def write(self, plan: Plan, noise: Noise, frame: torch.Tensor) -> Written:
        choices = plan.coarse, plan.fine, plan.weight, plan.chunk_blocks
        threads = torch.get_num_threads()
        return Written(
            *self._encoder.write(*choices, _keys(noise), plan.keep, frame.numpy(), threads)
        )

    def finish(self) -> None:
        del self._x

    def add(
        self, frame: torch.Tensor, blocks: Blocks, total: torch.Tensor, weight: float, first: bool
    ) -> None:
        threads = torch.get_num_threads()
        self._decoder.add(frame.numpy(), _view(total, blocks), weight, first, threads)

    def narrow(self, total: torch.Tensor, blocks: Blocks, noise: Noise, out: torch.Tensor) -> None:
        sums, threads = _view(total, blocks.compact), torch.get_num_threads()
        self._decoder.narrow(sums, _keys(noise), _view(out, blocks), threads)

    def checksum(self, words: torch.Tensor) -> int:
        return checksum(self._set, words.numpy().view("uint8"))


def _view(x: torch.Tensor, blocks: Blocks) -> View:
    # DLPack, unlike Tensor.numpy, leaves the storage resizable, which FSDP depends on.
    data = x.view(torch.uint8).__dlpack__()
    return View(data, DTYPES.index(x.dtype), blocks.starts.numpy(), blocks.lengths.numpy())


def _keys(noise: Noise) -> tuple[int, int, bool]:
    return noise.low, noise.high, noise.flip
