"""The bytes of a coded frame, and the order in which its blocks are coded."""

from dataclasses import dataclass

import numpy as np
import torch

from .. import wire
from ..wire import CLASS_ENTRY, CODED_HEADER, FIRST_CLASS, TOTAL, damaged
from .noise import mix
from .tables import Table


@dataclass(frozen=True)
class Preamble:
    """All that stands before the chunks."""

    lanes: int
    key: int
    weight: int
    chunk_blocks: int
    exponents: list[int]
    tables: list[Table | None]  # two for each class: the coarse one, and the fine one if any
    codes: torch.Tensor

    def schedule(self) -> tuple[torch.Tensor, torch.Tensor]:
        """The coded blocks, class by class so that a table stays in cache, and each one's table.

        A time-shared class gives its fine table to a run of its blocks, which starts where the key
        says and wraps round.
        """
        order, tables = [self.codes[:0]], [self.codes[:0]]
        for index in range(len(self.exponents)):
            members = (self.codes == FIRST_CLASS + index).nonzero()[:, 0]
            count = len(members)
            fine = 0 if self.tables[2 * index + 1] is None else count * self.weight >> 16
            turns = (torch.arange(count) + mix(torch.tensor(self.key ^ index))) % max(count, 1)
            order.append(members)
            tables.append(2 * index + (turns < fine))
        return torch.cat(order), torch.cat(tables)

    def in_chunks(self, rows: torch.Tensor, fill: int) -> torch.Tensor:
        """[coded blocks, BLOCK] as [chunks, rows, lanes]."""
        size = min(self.chunk_blocks, len(rows))
        padded = torch.nn.functional.pad(rows, (0, 0, 0, -len(rows) % size), value=fill)
        return padded.view(len(padded) // size, -1, self.lanes)


def serialize(preamble: Preamble, chunks: list[torch.Tensor]) -> bytes:
    classes = len(preamble.exponents)
    fields = (preamble.lanes, preamble.key, preamble.weight, preamble.chunk_blocks)
    data = CODED_HEADER.pack(wire.FORMAT_VERSION, wire.CODED, classes, *fields)
    heads = [
        (t.rung, int(t.symbols[0]), len(t.symbols)) if t else (0, 0, 0) for t in preamble.tables
    ]
    for index, exponent in enumerate(preamble.exponents):
        data += CLASS_ENTRY.pack(exponent, *heads[2 * index], *heads[2 * index + 1])
    for table in filter(None, preamble.tables):
        gaps = table.symbols.diff(prepend=table.symbols[:1] - 1)
        data += _bytes(table.frequencies | ((gaps - 1) << wire.PRECISION), "<u2")
    data += bytes(-len(data) % 4)
    shifts = _code_shifts(classes)
    codes = torch.nn.functional.pad(preamble.codes, (0, -len(preamble.codes) % len(shifts)))
    data += _bytes((codes.view(-1, len(shifts)) << shifts).sum(1), "<u4")
    data += _bytes(torch.tensor([len(chunk) for chunk in chunks]).cumsum(0), "<u4")
    return data + b"".join(_bytes(chunk, "<u2") for chunk in chunks)


def parse(
    data: bytes, blocks: int, max_exponent: int
) -> tuple[Preamble, torch.Tensor, torch.Tensor]:
    """The preamble, where each chunk ends, and the words that hold the chunks."""
    reader = _Reader(data)
    _, _, classes, lanes, key, weight, chunk_blocks = CODED_HEADER.unpack(
        reader.take(CODED_HEADER.size)
    )
    if classes > wire.MAX_CLASSES or lanes not in wire.LANE_COUNTS or not chunk_blocks:
        raise damaged("its header is not valid")
    entries = list(CLASS_ENTRY.iter_unpack(reader.take(classes * CLASS_ENTRY.size)))
    tables: list[Table | None] = []
    for entry in entries:
        if abs(entry[0]) > max_exponent:
            raise damaged("a scale is out of range")
        tables += [_table(reader, *entry[1:4]), _table(reader, *entry[4:]) if entry[6] else None]
    reader.take(-reader.position % 4)
    words = reader.integers(wire.code_words(blocks, classes), "<u4")
    mask = (1 << wire.code_width(classes)) - 1
    codes = ((words[:, None] >> _code_shifts(classes)) & mask).flatten()[:blocks]
    if (codes >= FIRST_CLASS + classes).any():
        raise damaged("a block has no class")
    ends = reader.integers(-(-int((codes >= FIRST_CLASS).sum()) // chunk_blocks), "<u4")
    exponents = [entry[0] for entry in entries]
    preamble = Preamble(lanes, key, weight, chunk_blocks, exponents, tables, codes)
    return preamble, ends, reader.integers((len(data) - reader.position) // 2, "<u2")


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0

    def take(self, size: int) -> bytes:
        if self.position + size > len(self.data):
            raise damaged("it ends early")
        self.position += size
        return self.data[self.position - size : self.position]

    def integers(self, count: int, kind: str) -> torch.Tensor:
        data = self.take(count * np.dtype(kind).itemsize)
        return torch.from_numpy(np.frombuffer(data, kind).astype(np.int64))


def _table(reader: _Reader, rung: int, first: int, count: int) -> Table:
    entries = reader.integers(count, "<u2")
    frequencies = entries & (TOTAL - 1)
    symbols = first - 1 + ((entries >> wire.PRECISION) + 1).cumsum(0)
    valid = frequencies.sum() == TOTAL and frequencies.all()
    if not (valid and symbols.abs().max() <= wire.MAX_SYMBOL):
        raise damaged("a table is not valid")
    if not wire.MIN_RUNG <= rung <= wire.MAX_RUNG:
        raise damaged("a scale is out of range")
    return Table(rung, symbols, frequencies)


def _code_shifts(classes: int) -> torch.Tensor:
    width = wire.code_width(classes)
    return width * torch.arange(32 // width)


def _bytes(integers: torch.Tensor, kind: str) -> bytes:
    return integers.numpy().astype(kind).tobytes()
