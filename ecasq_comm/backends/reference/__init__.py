"""The back end in plain torch. It is slow, and it is the specification of the other two.

histograms.py -> levels.py (with solver.py) -> rounding.py -> rice.py or rans.py
"""

from collections.abc import Sequence

import torch

from ...format import sums
from ...format.base import STEPS_PER_OCTAVE, Noise, identify
from ...format.draws import checksum, downcast_noise, uniform
from ...format.rans import FIRST_CLASS, NAN_BLOCK, Preamble
from ...format.rans import Table as RansTable
from ...format.rice import Header
from ...format.rice import Table as RiceTable
from ..interface import Blocks, Classes, Plan, Policy, Prices, Setting, Sum, Written, on_host
from . import histograms, levels, rans, rans_tables, rice, rice_modes


class ReferenceQuantizer:
    """A `BucketQuantizer`."""

    def __init__(self, x: torch.Tensor, blocks: Blocks, policy: Policy, key: int) -> None:
        self._x, self._lengths, self._policy = x, blocks.lengths, policy
        self._classes, self._codes = histograms.of_classes(x, blocks, policy, key)
        self._designs: dict[tuple[int, Setting], tuple[levels.Levels, levels.Price]] = {}
        self.classes = Classes(
            exponents=[each.exponent for each in self._classes],
            blocks=[each.blocks for each in self._classes],
            symbols=[each.symbols for each in self._classes],
            samples=[each.samples for each in self._classes],
            means=[each.mean for each in self._classes],
            peaks=[each.peak for each in self._classes],
            finite=bool((self._codes != NAN_BLOCK).all()),
        )

    @on_host
    def price(self, settings: Sequence[Setting]) -> Prices:
        designs = self._design(settings)
        return Prices(
            [price.bits for _, price in designs],
            [price.table for _, price in designs],
            [not each.even for each, _ in designs],
        )

    @on_host
    def census(self, members: torch.Tensor) -> tuple[Sequence[int], Sequence[int]]:
        symbols = histograms.padded_places(self._lengths[members], self._policy.lanes).sum(1)
        mine = self._codes[members] == FIRST_CLASS + torch.arange(len(self._classes))[:, None]
        return mine.sum(1).tolist(), (mine * symbols).sum(1).tolist()

    @on_host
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
        coarse, fine = self._design(plan.coarse), self._design(plan.fine)
        codes = self._codes[members].clone()
        exponents: list[int] = []
        tables: list[RansTable | None] = []
        for index, each in enumerate(self._classes):
            if (mine := self._codes[members] == FIRST_CLASS + index).any():
                codes[mine] = FIRST_CLASS + len(exponents)
                exponents.append(each.exponent)
                first, second = (
                    rans_tables.tabulate(each, designs[index][0], self._policy)[0]
                    for designs in (coarse, fine)
                )
                tables += [first, None if plan.fine[index] == plan.coarse[index] else second]
        sharing = plan.weight, chunk_blocks
        preamble = Preamble(self._policy.lanes, key, noise, *sharing, exponents, tables, codes)
        return rans.write(histograms.rows_of(self._x, part), part, preamble, frame)

    @on_host
    def write_rice(
        self, part: Blocks, plan: Plan, key: int, noise: Noise, frame: torch.Tensor, keep: bool
    ) -> Written:
        tables: list[RiceTable] = []

        def choice(exponent: int, chosen: levels.Levels) -> int:
            listed = rice_modes.listed(chosen)
            if chosen.even or listed is None:
                return 0
            cell = STEPS_PER_OCTAVE * exponent + chosen.step + levels.CELL
            tables.append(RiceTable(cell, chosen.dither, listed))
            return len(tables)

        uneven, coarse, fine = {}, self._design(plan.coarse), self._design(plan.fine)
        for index, each in enumerate(self._classes):
            first = second = choice(each.exponent, coarse[index][0])
            if plan.fine[index] != plan.coarse[index]:
                second = choice(each.exponent, fine[index][0])
            uneven[each.exponent, each.zeros] = first, second
        header, rows = (
            Header(key, noise, plan.step, plan.cap & 7, tables),
            histograms.rows_of(self._x, part),
        )
        return rice.Writer(rows, part, plan, header, uneven, self._policy.time_share).write(frame)

    def _design(self, settings: Sequence[Setting]) -> list[tuple[levels.Levels, levels.Price]]:
        new = [problem for problem in enumerate(settings) if problem not in self._designs]
        price = rice_modes.price if self._policy.coder == "rice" else rans_tables.price
        designs = levels.design([(self._classes[i], s) for i, s in new], self._policy, price)
        self._designs.update(zip(new, designs, strict=True))
        return [self._designs[problem] for problem in enumerate(settings)]


class ReferenceKernels:
    """`HostKernels` that keep nothing in place, and decode a rank's own frame like the rest."""

    def __str__(self) -> str:
        return "plain torch"

    @on_host
    def quantizer(
        self, x: torch.Tensor, blocks: Blocks, policy: Policy, key: int
    ) -> ReferenceQuantizer:
        return ReferenceQuantizer(x, blocks, policy, key)

    @on_host
    def add_rans(self, frame: torch.Tensor, blocks: Blocks, total: torch.Tensor, how: Sum) -> None:
        terms = rans.read(frame.numpy().tobytes(), blocks, how.weight, total.dtype)
        sums.accumulate(total, blocks.positions(), terms[blocks.filled()], how.first, how.saturate)

    @on_host
    def add_rice(
        self, frames: torch.Tensor, blocks: Blocks, out: torch.Tensor, how: Sum, kept: int | None
    ) -> None:
        total, positions = out, blocks.positions()
        if out.element_size() == 2:
            total, positions = (
                torch.empty(blocks.numel, dtype=torch.float32),
                torch.arange(blocks.numel),
            )
        for index, frame in enumerate(frames):
            terms = rice.read(frame.numpy().tobytes(), blocks, how.weight, total.dtype)
            first = how.first and index == 0
            sums.accumulate(total, positions, terms[blocks.filled()], first, how.saturate)
        if total is not out:
            key = identify(frames[0].numpy().data, blocks.fingerprint).key
            self.downcast(total, blocks, key, how.saturate, out)

    @on_host
    def downcast(
        self, total: torch.Tensor, blocks: Blocks, key: int, saturate: bool, out: torch.Tensor
    ) -> None:
        draws = uniform(downcast_noise(key), torch.arange(blocks.blocks))[blocks.filled()]
        out[blocks.positions()] = sums.downcast(total, draws, out.dtype, saturate)

    def checksum(self, words: torch.Tensor) -> int:
        return checksum(words)
