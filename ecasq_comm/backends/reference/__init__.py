"""The back end in plain torch. It is slow, and it is the specification of the other two."""

import math
from collections.abc import Sequence

import torch

from ..interface import STATS_EXPONENT, Blocks, Classes, Plan, Policy, Prices, Written, on_host
from ..wire import BLOCK, MANTISSAS, MAX_EXPONENT, NAN_BLOCK, TOTAL, Noise
from . import body, rans, scaling
from .noise import checksum, uniform
from .rounding import round_to
from .survey import coded_places, survey
from .tables import Table, design, level_of, raw_bits


class ReferenceBackend:
    """A `HostBackend`."""

    def __str__(self) -> str:
        return "plain torch"

    @on_host
    def survey(self, x: torch.Tensor, blocks: Blocks, policy: Policy, key: int) -> Classes:
        self._survey, self._policy, self._key = survey(x, blocks, policy, key), policy, key
        return self._survey.classes

    @on_host
    def price(self, rungs: Sequence[int]) -> Prices:
        designs = design(self._survey, rungs, self._policy.refine)
        return Prices([bits for _, bits in designs], [16 * len(t.symbols) for t, _ in designs])

    @on_host
    def write(self, plan: Plan, noise: Noise, frame: torch.Tensor) -> Written:
        preamble = self._preamble(plan)
        order, assigned = preamble.schedule()
        values, draws = self._survey.values[order], uniform(noise, order)
        frequencies, starts, widths, raws = torch.zeros(4, len(order), BLOCK, dtype=torch.int64)
        error = energy = 0.0
        for index, table in enumerate(preamble.tables):
            if table is None:
                continue
            mine = assigned == index
            cells = values[mine] * scaling.cells_per_unit(table.rung)
            rounded = round_to(table, cells, draws[mine])
            frequencies[mine] = table.frequencies[rounded.entries]
            starts[mine] = _starts(table)[rounded.entries]
            widths[mine], raws[mine] = raw_bits(table.symbols)[rounded.entries], rounded.raws
            exponent = max(-STATS_EXPONENT, min(preamble.exponents[index // 2], STATS_EXPONENT))
            unit = math.ldexp(scaling.cell_size(table.rung), exponent) ** 2
            error += unit * float(rounded.variances.double().sum())
            energy += unit * float(cells.double().square().sum())

        idle = ~self._survey.coded[order]
        fields = ((frequencies, TOTAL), (starts, 0), (widths, 0), (raws, 0))
        chunks = []
        if len(order):
            chunks = rans.encode(
                *(preamble.in_chunks(f.masked_fill(idle, v), v) for f, v in fields)
            )
        data = body.serialize(preamble, chunks)
        if len(data) <= len(frame):
            frame.numpy().data[:] = data.ljust(len(frame), b"\0")
        return Written(len(data), error, energy)

    def finish(self) -> None:
        del self._survey

    def _preamble(self, plan: Plan) -> body.Preamble:
        found, policy = self._survey, self._policy
        coarse, fine = (design(found, rungs, policy.refine) for rungs in (plan.coarse, plan.fine))
        tables: list[Table | None] = []
        for (first, _), (second, _) in zip(coarse, fine, strict=True):
            tables += [first, None if second.rung == first.rung else second]
        exponents = list(found.classes.exponents)
        return body.Preamble(
            policy.lanes, self._key, plan.weight, plan.chunk_blocks, exponents, tables, found.codes
        )

    @on_host
    def add(
        self, frame: torch.Tensor, blocks: Blocks, total: torch.Tensor, weight: float, first: bool
    ) -> None:
        limit = MAX_EXPONENT[total.element_size()]
        preamble, ends, words = body.parse(frame.numpy().tobytes(), blocks.blocks, limit)
        terms = torch.zeros(blocks.blocks, BLOCK, dtype=total.dtype)
        terms[preamble.codes == NAN_BLOCK] = torch.nan
        order, assigned = preamble.schedule()
        if len(order):
            coded = coded_places(blocks, preamble.lanes)[order]
            levels = _levels(preamble, torch.where(coded, assigned[:, None], -1), ends, words)
            for index, table in enumerate(preamble.tables):
                if table is not None:
                    mine, factor = assigned == index, MANTISSAS[table.rung & 7] * weight
                    exponent = preamble.exponents[index // 2] + (table.rung >> 3) - 2
                    terms[order[mine]] = scaling.restore(levels[mine].to(total), factor, exponent)
        scaling.accumulate(total, blocks.positions(), terms[blocks.filled()], first)

    @on_host
    def narrow(self, total: torch.Tensor, blocks: Blocks, noise: Noise, out: torch.Tensor) -> None:
        draws = uniform(noise, torch.arange(blocks.blocks))[blocks.filled()]
        out[blocks.positions()] = scaling.narrow(total, draws, out.dtype)

    def checksum(self, words: torch.Tensor) -> int:
        return checksum(words)


def _starts(table: Table) -> torch.Tensor:
    return table.frequencies.cumsum(0) - table.frequencies


def _levels(
    preamble: body.Preamble, assigned: torch.Tensor, ends: torch.Tensor, words: torch.Tensor
) -> torch.Tensor:
    """Decode [coded blocks, BLOCK], given each place's table, or -1 where nothing was coded."""
    idle = Table(0, torch.tensor([0]), torch.tensor([TOTAL]))
    by_slot = torch.stack(
        [
            torch.stack(
                [t.symbols, t.frequencies, _starts(t), raw_bits(t.symbols)], 1
            ).repeat_interleave(t.frequencies, dim=0)
            for t in (table or idle for table in [*preamble.tables, None])
        ]
    )
    tables = preamble.in_chunks(assigned, -1)

    def lookup(row: int, slots: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return by_slot[tables[:, row], slots].unbind(-1)

    symbols, raws = rans.decode(words, ends, tables.shape[1], preamble.lanes, lookup)
    return level_of(symbols, raws).view(-1, BLOCK)[: len(assigned)]
