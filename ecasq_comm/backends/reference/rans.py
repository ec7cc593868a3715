"""Stage 4 with rANS: a frame from values that have classes, and the terms of a frame."""

from collections.abc import Sequence

import torch

from ...format import rans, sums
from ...format.base import BLOCK, CELLS_PER_STEP, DITHER_UNIT, MAX_EXPONENT, STEPS_PER_OCTAVE
from ...format.draws import centred, top_bits
from ...format.rans import CONTEXT_BITS, CONTEXTS, CORE, TOTAL, Preamble, Table
from ..interface import Blocks, Written
from . import rans_states
from .histograms import normalize, padded_places, squared_unit
from .levels import CELL, reciprocal
from .rounding import to_listed


def write(rows: torch.Tensor, part: Blocks, preamble: Preamble, frame: torch.Tensor) -> Written:
    order, assigned = preamble.schedule()
    rows, draws = rows[order], centred(preamble.noise, order)
    coded = padded_places(part.lengths, preamble.lanes)[order]
    frequencies, starts, widths, raws = torch.zeros(4, len(order), BLOCK, dtype=torch.int64)
    error = energy = 0.0
    for index, table in enumerate(preamble.tables):
        if table is None:
            continue
        mine, exponent = assigned == index, preamble.exponents[index // 2]
        cells = normalize(rows[mine], exponent) * reciprocal(table.step + CELL)
        levels = to_listed(cells, draws[mine], table.symbols[table.symbols.abs() <= CORE])
        steps = levels.abs() // CELLS_PER_STEP
        symbols = torch.where(cells.abs() > CORE, levels.sign() * rans.tail_symbol(steps), levels)
        row = top_bits(draws[mine], CONTEXT_BITS) % len(table.frequencies)
        entries = torch.searchsorted(table.symbols, symbols)
        frequencies[mine], starts[mine] = (
            table.frequencies[row, entries],
            table.starts[row, entries],
        )
        widths[mine] = rans.raw_bits(symbols)
        raws[mine] = (steps - 1) & ((1 << widths[mine]) - 1)

        errors = levels - cells.double() + draws[mine] * (table.dither * DITHER_UNIT * 2.0**-32)
        unit = squared_unit(_cell(exponent, table))
        error += unit * float(errors[coded[mine]].square().sum())
        energy += unit * float(cells.double().square().sum())

    fields = ((frequencies, TOTAL), (starts, 0), (widths, 0), (raws, 0))
    chunks = []
    if len(order):
        chunks = rans_states.encode(
            *(preamble.in_chunks(f.masked_fill(~coded, idle), idle) for f, idle in fields)
        )
    data = rans.serialize(preamble, part.fingerprint, chunks)
    if len(data) <= len(frame):
        frame.numpy().data[:] = data.ljust(len(frame), b"\0")
    return Written(len(data), error, energy)


def read(data: bytes, blocks: Blocks, weight: float, dtype: torch.dtype) -> torch.Tensor:
    """[blocks, BLOCK]: the terms of a body of either version."""
    preamble, ends, words = rans.parse(data, blocks.blocks, MAX_EXPONENT[dtype.itemsize])
    terms = torch.zeros(blocks.blocks, BLOCK, dtype=dtype)
    terms[preamble.codes == rans.NAN_BLOCK] = torch.nan
    order, assigned = preamble.schedule()
    if not len(order):
        return terms
    draws = centred(preamble.noise, order)
    rows = CONTEXTS * assigned[:, None] + top_bits(draws, CONTEXT_BITS)
    coded = padded_places(blocks.lengths, preamble.lanes)[order]
    levels = _levels(preamble, torch.where(coded, rows, -1), ends, words)
    for index, table in enumerate(preamble.tables):
        if table is not None:
            mine, cell = assigned == index, _cell(preamble.exponents[index // 2], table)
            dither = table.dither * DITHER_UNIT
            terms[order[mine]] = sums.terms(levels[mine], draws[mine], dither, cell, weight, dtype)
    return terms


def _cell(exponent: int, table: Table) -> int:
    return STEPS_PER_OCTAVE * exponent + table.step + CELL


def _levels(
    preamble: Preamble, rows: torch.Tensor, ends: torch.Tensor, words: torch.Tensor
) -> torch.Tensor:
    """Decode [coded blocks, BLOCK], given each place's row of frequencies, or -1 if it has none."""
    by_slot, chunked = _by_slot([*preamble.tables, None]), preamble.in_chunks(rows, -1)

    def lookup(row: int, slots: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return by_slot[chunked[:, row], slots].unbind(-1)

    symbols, raws = rans_states.decode(words, ends, chunked.shape[1], preamble.lanes, lookup)
    return rans.level_of(symbols, raws).view(-1, BLOCK)[: len(rows)]


def _by_slot(tables: Sequence[Table | None]) -> torch.Tensor:
    """[tables · CONTEXTS, TOTAL, 4]: the symbol, frequency, start and raw width at each slot."""
    idle = Table(0, torch.tensor([0]), torch.tensor([[TOTAL]]), 0)
    rows = []
    for table in (each or idle for each in tables):
        for context in range(CONTEXTS):
            row = context % len(table.frequencies)
            fields = table.frequencies[row], table.starts[row], rans.raw_bits(table.symbols)
            rows.append(torch.stack([table.symbols, *fields], 1).repeat_interleave(fields[0], 0))
    return torch.stack(rows)
