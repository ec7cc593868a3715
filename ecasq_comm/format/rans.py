"""The rANS body of versions 1 and 2: its tables, and the order in which its blocks are coded.

A version 1 body is a version 2 body with no dither and one context, in a shorter header.
"""

import struct
from dataclasses import dataclass

import torch

from .base import CELLS_PER_STEP, PREFIX, Mode, Noise, Reader, as_bytes, damaged, prefix
from .draws import mix

MAX_CLASSES = 62  # with the two codes below, a block's code fits in 6 bits
ZERO_BLOCK, NAN_BLOCK, FIRST_CLASS = 0, 1, 2

# A table's step is an index relative to its class's scale. Within CORE cells of zero a symbol is a
# cell. Beyond, every step is a level, and a symbol names a quarter of an octave of them, followed
# by raw low bits.
MIN_STEP, MAX_STEP = -80, 96
CORE = 64
MAX_GAP = 16  # cells between neighbouring levels; a gap is stored in 4 bits
MAX_SYMBOL = 120  # reaches 256 times the scale, the most a block can hold, at the finest step
CONTEXT_BITS = 2  # of the draw, which choose a row of frequencies in a table that has several
CONTEXTS = 1 << CONTEXT_BITS

# States stay in [2^15, 2^31), so that signed 32-bit lanes can compare and convert them.
PRECISION = 12
TOTAL = 1 << PRECISION
STATE_FLOOR = 1 << 15
LANE_COUNTS = (16, 64)

# After the prefix: the noise's keys, time-share weight, blocks per chunk, classes, lanes, flip
HEADER = struct.Struct("<IIHHBBBx")
_HEADER_V1 = struct.Struct("<xxBBIHH")  # the whole of it: classes, lanes, key, weight, chunk
# A class is an exponent and two of these: step, first symbol, number of symbols, and the dither,
# whose top bit says that the table has contexts. Version 1 lacks the last byte.
EXPONENT = struct.Struct("<h")
TABLE_HEAD = struct.Struct("<bbBB")
_TABLE_HEAD_V1 = struct.Struct("<bbB")
HEADER_BYTES = PREFIX.size + HEADER.size
CLASS_BYTES = EXPONENT.size + 2 * TABLE_HEAD.size


@dataclass(frozen=True)
class Table:
    step: int
    symbols: torch.Tensor  # ascending
    frequencies: torch.Tensor  # [1 or CONTEXTS, symbols]; at least 1, as a sample may miss a value
    dither: int  # in DITHER_UNIT

    @property
    def starts(self) -> torch.Tensor:
        return self.frequencies.cumsum(1) - self.frequencies


def raw_bits(symbols: torch.Tensor) -> torch.Tensor:
    tokens = symbols.abs() - (CORE + 1)
    return torch.where(tokens >= 0, (tokens >> 2) + 2, 0)


def level_of(symbols: torch.Tensor, raw: torch.Tensor | int) -> torch.Tensor:
    """In cells."""
    tokens = symbols.abs() - (CORE + 1)
    steps = ((4 + (tokens & 3)) << raw_bits(symbols)) + raw + 1
    return torch.where(tokens >= 0, symbols.sign() * steps * CELLS_PER_STEP, symbols)


def tail_symbol(steps: torch.Tensor) -> torch.Tensor:
    """The symbol for a level of at least CORE cells: a float's exponent and two mantissa bits."""
    return ((steps - 1).float().view(torch.int32).long() >> 21) - 4 * 131 + CORE + 1


def code_width(classes: int) -> int:
    return (classes + FIRST_CLASS - 1).bit_length()


def code_words(blocks: int, classes: int) -> int:
    """Block codes fill 32-bit words, and none straddles two."""
    return -(-blocks // (32 // code_width(classes)))


@dataclass(frozen=True)
class Preamble:
    """All that stands before the chunks."""

    lanes: int
    key: int
    noise: Noise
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


def serialize(preamble: Preamble, layout: int, chunks: list[torch.Tensor]) -> bytes:
    classes, noise = len(preamble.exponents), preamble.noise
    sharing = preamble.weight, preamble.chunk_blocks
    data = prefix(Mode.RANS, layout, preamble.key)
    data += HEADER.pack(noise.low, noise.high, *sharing, classes, preamble.lanes, noise.flip)
    for index, exponent in enumerate(preamble.exponents):
        data += EXPONENT.pack(exponent)
        data += b"".join(map(_head, preamble.tables[2 * index : 2 * index + 2]))
    for table in filter(None, preamble.tables):
        entries = table.frequencies.clone()
        entries[0] |= (table.symbols.diff(prepend=table.symbols[:1] - 1) - 1) << PRECISION
        data += as_bytes(entries, "<u2")
    data += bytes(-len(data) % 4)
    shifts = _code_shifts(classes)
    codes = torch.nn.functional.pad(preamble.codes, (0, -len(preamble.codes) % len(shifts)))
    data += as_bytes((codes.view(-1, len(shifts)) << shifts).sum(1), "<u4")
    data += as_bytes(torch.tensor([len(chunk) for chunk in chunks]).cumsum(0), "<u4")
    return data + b"".join(as_bytes(chunk, "<u2") for chunk in chunks)


def _head(table: Table | None) -> bytes:
    if table is None:
        return bytes(TABLE_HEAD.size)
    last = table.dither | (len(table.frequencies) > 1) << 7
    return TABLE_HEAD.pack(table.step, int(table.symbols[0]), len(table.symbols), last)


def parse(
    data: bytes, blocks: int, max_exponent: int
) -> tuple[Preamble, torch.Tensor, torch.Tensor]:
    """The preamble, where each chunk ends, and the words that hold the chunks."""
    reader = Reader(data)
    if data[0] == 1:
        classes, lanes, key, weight, chunk_blocks = reader.unpack(_HEADER_V1)
        noise, head = Noise(0, 0), _TABLE_HEAD_V1
    else:
        key = reader.unpack(PREFIX)[3]
        low, high, weight, chunk_blocks, classes, lanes, flip = reader.unpack(HEADER)
        noise, head = Noise(low, high, bool(flip)), TABLE_HEAD
    if classes > MAX_CLASSES or lanes not in LANE_COUNTS or not chunk_blocks:
        raise damaged("its header is not valid")
    entries = [
        (reader.unpack(EXPONENT)[0], reader.unpack(head), reader.unpack(head))
        for _ in range(classes)
    ]
    exponents: list[int] = []
    tables: list[Table | None] = []
    for exponent, coarse, fine in entries:
        if abs(exponent) > max_exponent:
            raise damaged("a scale is out of range")
        exponents.append(exponent)
        tables += [_table(reader, *coarse), _table(reader, *fine) if fine[2] else None]
    reader.take(-reader.position % 4)
    words = reader.integers(code_words(blocks, classes), "<u4")
    mask = (1 << code_width(classes)) - 1
    codes = ((words[:, None] >> _code_shifts(classes)) & mask).flatten()[:blocks]
    if (codes >= FIRST_CLASS + classes).any():
        raise damaged("a block has no class")
    ends = reader.integers(-(-int((codes >= FIRST_CLASS).sum()) // chunk_blocks), "<u4")
    preamble = Preamble(lanes, key, noise, weight, chunk_blocks, exponents, tables, codes)
    return preamble, ends, reader.integers((len(data) - reader.position) // 2, "<u2")


def _table(reader: Reader, step: int, first: int, count: int, last: int = 0) -> Table:
    contexts = CONTEXTS if last >> 7 else 1
    entries = reader.integers(contexts * count, "<u2").view(contexts, count)
    frequencies = entries & (TOTAL - 1)
    symbols = first - 1 + ((entries[0] >> PRECISION) + 1).cumsum(0)
    valid = (frequencies.sum(1) == TOTAL).all() and frequencies.all()
    if not (valid and symbols.abs().max() <= MAX_SYMBOL):
        raise damaged("a table is not valid")
    if not MIN_STEP <= step <= MAX_STEP:
        raise damaged("a scale is out of range")
    return Table(step, symbols, frequencies, last & 127)


def _code_shifts(classes: int) -> torch.Tensor:
    width = code_width(classes)
    return width * torch.arange(32 // width)
