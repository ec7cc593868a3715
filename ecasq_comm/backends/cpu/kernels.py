"""The C++ back end. It uses as many threads as torch may, and its bytes do not depend on them."""

import os
from collections.abc import Sequence

import torch

from ...format.base import DTYPES, Noise
from ..interface import Blocks, Classes, Plan, Policy, Prices, Setting, Sum, Written
from . import _codec
from ._codec import Coders, View, instruction_sets


class CpuQuantizer:
    """A `BucketQuantizer`."""

    def __init__(
        self, coders: Coders, x: torch.Tensor, blocks: Blocks, policy: Policy, key: int
    ) -> None:
        self._coders, self._x, self._lengths = coders, x, blocks.lengths
        sizes = policy.lanes, policy.max_classes, policy.table_copies
        terms = policy.coder == "rice", *sizes, policy.refine, policy.time_share
        self._quantizer = _codec.BucketQuantizer(
            coders, _view(x, blocks), terms, key, torch.get_num_threads()
        )
        self.classes = Classes(*self._quantizer.classes())

    def price(self, settings: Sequence[Setting]) -> Prices:
        return Prices(*self._quantizer.price(settings))

    def census(self, members: torch.Tensor) -> tuple[Sequence[int], Sequence[int]]:
        return self._quantizer.census(members.numpy(), self._lengths.numpy())

    def write_rans(
        self,
        part: Blocks,
        members: torch.Tensor,
        plan: Plan,
        chunk_blocks: int,
        key: int,
        noise: Noise,
        frame: torch.Tensor,
    ) -> Written:
        values = self._quantizer, _view(self._x, part), members.numpy()
        target = _keys(part, key, noise), frame.numpy(), torch.get_num_threads()
        return Written(*self._coders.write_rans(*values, _fields(plan), chunk_blocks, *target))

    def write_rice(
        self, part: Blocks, plan: Plan, key: int, noise: Noise, frame: torch.Tensor, keep: bool
    ) -> Written:
        source = self._quantizer, _view(self._x, part), _fields(plan), _keys(part, key, noise)
        threads = torch.get_num_threads()
        return Written(*self._coders.write_rice(*source, frame.numpy(), keep, threads))


class CpuKernels:
    """`HostKernels` on the instruction set that ECASQ_ISA names, or else on the best one."""

    def __init__(self) -> None:
        self._set = os.environ.get("ECASQ_ISA") or instruction_sets()[0]
        self._coders = Coders(self._set)

    def __str__(self) -> str:
        return f"instruction set {self._set}"

    def quantizer(self, x: torch.Tensor, blocks: Blocks, policy: Policy, key: int) -> CpuQuantizer:
        return CpuQuantizer(self._coders, x, blocks, policy, key)

    def add_rans(self, frame: torch.Tensor, blocks: Blocks, total: torch.Tensor, how: Sum) -> None:
        self._coders.add_rans(frame.numpy(), _view(total, blocks), how, torch.get_num_threads())

    def add_rice(
        self, frames: torch.Tensor, blocks: Blocks, out: torch.Tensor, how: Sum, kept: int | None
    ) -> None:
        row, threads = -1 if kept is None else kept, torch.get_num_threads()
        self._coders.add_rice(frames.numpy(), _view(out, blocks), how, row, threads)

    def downcast(
        self, total: torch.Tensor, blocks: Blocks, key: int, saturate: bool, out: torch.Tensor
    ) -> None:
        sums, threads = _view(total, blocks.compact), torch.get_num_threads()
        self._coders.downcast(sums, key, saturate, _view(out, blocks), threads)

    def checksum(self, words: torch.Tensor) -> int:
        return self._coders.checksum(words.numpy().view("uint8"))


def _view(x: torch.Tensor, blocks: Blocks) -> View:
    # DLPack, unlike Tensor.numpy, leaves the storage resizable, which FSDP depends on.
    data = x.view(torch.uint8).__dlpack__()
    return View(data, DTYPES.index(x.dtype), blocks.starts.numpy(), blocks.lengths.numpy())


def _keys(part: Blocks, key: int, noise: Noise) -> tuple[int, int, int, int, bool]:
    return part.fingerprint, key, noise.low, noise.high, noise.flip


def _fields(plan: Plan) -> tuple[Sequence[Setting], Sequence[Setting], int, int, int]:
    return plan.coarse, plan.fine, plan.weight, plan.step, plan.cap
