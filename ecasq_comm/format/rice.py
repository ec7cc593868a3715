"""The Rice body: a header, a directory, and groups of blocks that are each read on their own.

A value's symbol is the number of its level, counted from zero. It is folded by its draw into a
code z ≥ 0. The low k bits of z go into k bit planes, and z >> k goes in unary, as planes that
shrink: each has one bit for every value that is not yet finished. Nothing depends on the value
before, so a processor takes 32 values at a time and a GPU program a whole group, by prefix sums.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from .base import (
    BLOCK,
    CELLS_PER_STEP,
    PREFIX,
    STEPS_PER_OCTAVE,
    Mode,
    Noise,
    Reader,
    as_bytes,
    damaged,
    prefix,
)

GROUP = 16  # blocks
ESCAPE = 10  # a unary number stops here, and what is left of it follows in binary
MAX_CODE = 2**16 - 1  # so that a rank can keep its codes in the place of 16-bit values
LISTED = 32  # levels on each side of zero that a table lists

# A block's mode. Under a mask, only the values that it marks are sent.
EMPTY = 0  # every code is zero
QUADS = 1  # a mask of the runs of four that are not all zero, and k = 0
PLAIN = 2  # and the next 14: no mask, and k = mode - PLAIN
NONZERO = 17  # and the next 13: a mask of the codes above zero, sent less one; k = mode - NONZERO
NAN = 31

# After the prefix: the noise's keys, the main step, the phase of the other steps, flip, tables
HEADER = struct.Struct("<IIhBBB3x")
HEADER_BYTES = PREFIX.size + HEADER.size
TABLE_HEAD = struct.Struct("<hBx")  # its cell as a step index, its dither; then 2 · LISTED bytes
TABLE_BYTES = TABLE_HEAD.size + 2 * LISTED

# A group's head, lowest bits first: offset + OFFSET_BIAS, top + TOP_BIAS, bits of a choice, least
# mode, bits of a mode, dither (0: no block has it, 1: all have, else a bit each), bits of an escape
HEAD_FIELDS = (9, 12, 4, 5, 3, 2, 5)
HEAD_BYTES = 5
OFFSET_BIAS, TOP_BIAS = 64, 2048
MAX_ESCAPE_BITS = 16


@dataclass(frozen=True)
class Table:
    """Uneven levels. After those listed they go on in whole steps."""

    cell: int  # a step index
    dither: int  # in DITHER_UNIT
    levels: torch.Tensor  # [2, LISTED] in cells: the magnitudes above zero, then those below

    def level_of(self, symbols: torch.Tensor) -> torch.Tensor:
        listed = torch.nn.functional.pad(self.levels, (1, 0))
        near = listed[(symbols < 0).long(), symbols.abs().clamp(max=LISTED)]
        return symbols.sign() * (near + CELLS_PER_STEP * (symbols.abs() - LISTED).clamp(min=0))


@dataclass(frozen=True)
class Header:
    key: int
    noise: Noise
    step: int
    phase: int
    tables: Sequence[Table]


@dataclass(frozen=True)
class Group:
    offset: int  # added to every even step in it
    top: int  # the octave of its largest step other than the main one
    choices: list[int]  # by block: 0 for the main step, then the tables, then octaves below `top`
    modes: list[int]
    dithered: list[bool]
    codes: torch.Tensor  # int64[blocks, BLOCK]

    def quantizer(self, header: Header, block: int) -> Table | int:
        """A block's table, or the step index of its even levels."""
        choice, tables = self.choices[block], header.tables
        if choice == 0:
            return header.step + self.offset
        if choice <= len(tables):
            return tables[choice - 1]
        octave = self.top - (choice - 1 - len(tables))
        return STEPS_PER_OCTAVE * octave + header.phase + self.offset


def fold(symbols: torch.Tensor, draws: torch.Tensor) -> torch.Tensor:
    """0, then ±1, ±2, ... with the sign first that the draw makes likelier: up, where u < ½."""
    turned = symbols * draws.sign()
    return torch.where(turned < 0, -2 * turned - 1, 2 * turned)


def unfold(codes: torch.Tensor, draws: torch.Tensor) -> torch.Tensor:
    return ((codes >> 1) ^ -(codes & 1)) * draws.sign()


def low_bits(mode: int) -> int:
    """The Rice parameter k."""
    return mode - NONZERO if NONZERO <= mode < NAN else mode - PLAIN if PLAIN <= mode < NAN else 0


def groups(blocks: int) -> int:
    return -(-blocks // GROUP)


def entry_bytes(size: int) -> int:
    """Of the directory of a body of `size` bytes."""
    return 2 if size <= 2**16 else 3 if size <= 2**24 else 4


def groups_at(size: int, blocks: int, tables: int) -> int:
    return HEADER_BYTES + tables * TABLE_BYTES + groups(blocks) * entry_bytes(size)


def serialize_header(header: Header, layout: int, directory: Sequence[int], size: int) -> bytes:
    """`directory` has each group's place in the body, or 0 for a group of zeros."""
    noise, tables = header.noise, header.tables
    data = prefix(Mode.RICE, layout, header.key)
    data += HEADER.pack(noise.low, noise.high, header.step, header.phase, noise.flip, len(tables))
    for table in tables:
        data += TABLE_HEAD.pack(table.cell, table.dither) + as_bytes(table.levels, "u1")
    return data + b"".join(at.to_bytes(entry_bytes(size), "little") for at in directory)


def parse_header(data: bytes, blocks: int) -> tuple[Header, list[int]]:
    reader = Reader(data)
    key = reader.unpack(PREFIX)[3]
    low, high, step, phase, flip, count = reader.unpack(HEADER)
    tables = []
    for _ in range(count):
        cell, dither = reader.unpack(TABLE_HEAD)
        tables.append(Table(cell, dither, reader.integers(2 * LISTED, "u1").view(2, LISTED)))
    width = entry_bytes(len(data))
    directory = [int.from_bytes(reader.take(width), "little") for _ in range(groups(blocks))]
    return Header(key, Noise(low, high, bool(flip)), step, phase, tables), directory


def serialize_group(group: Group, lengths: Sequence[int]) -> bytes:
    """Head, descriptors, masks, low planes, and then as one string of bits, unary and escapes."""
    masks, lows, highs = b"", b"", [torch.zeros(0, dtype=torch.int64)]
    for mode, codes, length in zip(group.modes, group.codes, lengths, strict=True):
        if mode in (EMPTY, NAN):
            continue
        sent, k = codes[:length], low_bits(mode)
        if granule := _granule(mode):
            runs = codes.view(-1, granule)[: -(-length // granule)]
            masks += _packed(runs.any(1))
            sent = runs[runs.any(1)].flatten() - int(granule == 1)
        lows += b"".join(_packed(sent >> bit & 1) for bit in range(k))
        highs.append(sent >> k)
    high = torch.cat(highs)
    planes = [high[high >= plane].clamp(max=ESCAPE) > plane for plane in range(ESCAPE + 1)]
    rests = high[high >= ESCAPE] - ESCAPE
    rest_bits = max(rests.tolist(), default=0).bit_length()

    least, dither = min(group.modes), _dither_field(group.dithered)
    choice_bits, mode_bits = (
        max(group.choices).bit_length(),
        (max(group.modes) - least).bit_length(),
    )
    head = (group.offset + OFFSET_BIAS, group.top + TOP_BIAS, choice_bits, least, mode_bits, dither)
    descriptors = torch.tensor([group.choices, group.modes, group.dithered]).T
    descriptors[:, 1] -= least
    data = _packed(_binary(torch.tensor([[*head, rest_bits]]), HEAD_FIELDS))
    data += _packed(_binary(descriptors, (choice_bits, mode_bits, dither >> 1)))
    return data + masks + lows + _packed(torch.cat([*planes, _binary(rests[:, None], [rest_bits])]))


def parse_group(data: bytes, at: int, lengths: Sequence[int]) -> Group:
    count, reader = len(lengths), Reader(data, at)
    codes = torch.zeros(count, BLOCK, dtype=torch.int64)
    if at == 0:
        return Group(0, 0, [0] * count, [EMPTY] * count, [False] * count, codes)
    head = _numbers(_bits(reader, 8 * HEAD_BYTES), 1, HEAD_FIELDS)[0].tolist()
    offset, top, choice_bits, least, mode_bits, dither, rest_bits = head
    widths = choice_bits, mode_bits, dither >> 1
    choices, modes, flags = _numbers(_bits(reader, count * sum(widths)), count, widths).T.tolist()
    modes = [least + mode for mode in modes]
    if max(modes) > NAN or rest_bits > MAX_ESCAPE_BITS:
        raise damaged("a group's head is not valid")

    sent = torch.zeros(count, BLOCK, dtype=torch.bool)
    for row, mode, length in zip(sent, modes, lengths, strict=True):
        if granule := _granule(mode):
            marks = _bits(reader, -(-length // granule)).repeat_interleave(granule)
            row[: len(marks)] = marks
        elif mode not in (EMPTY, NAN):
            row[:length] = True
    ks = torch.tensor([low_bits(mode) for mode in modes])
    for block, k in enumerate(ks.tolist()):
        for bit in range(k):
            codes[block, sent[block]] += _bits(reader, int(sent[block].sum())) << bit
    high = torch.zeros_like(codes)
    high[sent] = _unary(reader, int(sent.sum()), rest_bits)
    less_one = sent & torch.tensor([_granule(mode) == 1 for mode in modes])[:, None]
    codes = (codes + (high << ks[:, None]) + less_one) & MAX_CODE
    dithered = [dither == 1 or flag == 1 for flag in flags]
    return Group(offset - OFFSET_BIAS, top - TOP_BIAS, choices, modes, dithered, codes)


def _unary(reader: Reader, count: int, rest_bits: int) -> torch.Tensor:
    """The high parts of `count` codes, with their escapes."""
    longest = (count * (ESCAPE + 1 + rest_bits) + 7) // 8
    bits = _bits(reader, 8 * min(longest, len(reader.data) - reader.position))

    def take(length: int) -> torch.Tensor:
        nonlocal bits
        if length > len(bits):
            raise damaged("it ends early")
        taken, bits = bits[:length], bits[length:]
        return taken

    high = torch.zeros(count, dtype=torch.int64)
    for plane in range(ESCAPE + 1):
        going = high == plane
        high[going] += take(int(going.sum()))
    if (high > ESCAPE).any():
        raise damaged("a unary code does not end")
    escapes = int((high == ESCAPE).sum())
    high[high == ESCAPE] += _numbers(take(escapes * rest_bits), escapes, [rest_bits])[:, 0]
    return high


def _granule(mode: int) -> int:
    """How many values a bit of the mask stands for; 0 if there is no mask."""
    return 4 if mode == QUADS else int(NONZERO <= mode < NAN)


def _dither_field(dithered: Sequence[bool]) -> int:
    return 1 if all(dithered) else 2 * any(dithered)


def _packed(bits: torch.Tensor) -> bytes:
    return np.packbits(bits.bool().numpy(), bitorder="little").tobytes()


def _bits(reader: Reader, count: int) -> torch.Tensor:
    """From whole bytes."""
    data = np.frombuffer(reader.take((count + 7) // 8), np.uint8)
    return torch.from_numpy(np.unpackbits(data, bitorder="little")[:count].astype(np.int64))


def _binary(rows: torch.Tensor, widths: Sequence[int]) -> torch.Tensor:
    """The bits of each row's fields, which have these widths."""
    fields = [rows[:, i, None] >> torch.arange(width) & 1 for i, width in enumerate(widths)]
    return torch.cat(fields, 1).flatten().bool()


def _numbers(bits: torch.Tensor, rows: int, widths: Sequence[int]) -> torch.Tensor:
    fields = bits.view(rows, sum(widths)).split_with_sizes(list(widths), 1)
    return torch.stack([(field << torch.arange(field.shape[1])).sum(1) for field in fields], 1)
