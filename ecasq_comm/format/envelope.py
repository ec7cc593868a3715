"""What `compress` puts before a body: a version, a checksum, the dtype and the shape."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import torch

from .base import DTYPES, FORMAT_VERSION, LEAST_BYTES, damaged

MAGIC = b"ECQ"
# magic, version, checksum of all that follows it, dtype, dimensions; then the shape as varints
_HEAD = struct.Struct("<3sBIBB")
CHECKSUM = slice(4, 8)
MAX_DIMENSIONS = 32  # so many fit in the smallest frame
LONGEST_HEAD = _HEAD.size + 9 * MAX_DIMENSIONS + 4  # to the first byte of the body
MAX_VALUES = 2**31 - 1  # in one frame, whose offsets are 32 bits wide
MIN_BITS = 0.5  # a value; no frame is denser, so a small one cannot ask for much memory
TINY, ALLOWANCE = 2048, 64  # a frame of up to TINY values gets ALLOWANCE bytes over its budget


class Envelope(NamedTuple):
    dtype: torch.dtype
    shape: list[int]
    checksum: int
    body_at: int


def budget_bytes(numel: int, bits: float) -> int:
    if numel > MAX_VALUES:
        raise ValueError(f"a frame holds at most {MAX_VALUES:,} values, got {numel:,}: split them")
    return (int(bits * numel / 8) + ALLOWANCE * (numel <= TINY)) // 4 * 4


def serialize(dtype: torch.dtype, shape: Sequence[int]) -> bytes:
    """With zeros for the checksum."""
    head = _HEAD.pack(MAGIC, FORMAT_VERSION, 0, DTYPES.index(dtype), len(shape))
    head += b"".join(map(_varint, shape))
    return head + bytes(-len(head) % 4)


def parse(head: bytes, size: int) -> Envelope:
    """From the first LONGEST_HEAD bytes of a frame of `size` bytes."""
    if len(head) < _HEAD.size:
        raise damaged(f"it is cut short at {size} bytes")
    magic, version, stored, dtype, dimensions = _HEAD.unpack_from(head)
    if magic != MAGIC:
        raise ValueError(f"not an ECASQ frame: it starts with {magic!r}, not {MAGIC!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the frame has format version {version}, newer than this release's "
            f"{FORMAT_VERSION}: upgrade ecasq-comm"
        )
    if version == 0 or dtype >= len(DTYPES) or dimensions > MAX_DIMENSIONS:
        raise damaged("its header is not valid")
    shape, position = [], _HEAD.size
    for _ in range(dimensions):
        length, position = _read_varint(head, position)
        shape.append(length)
    start, numel = position + -position % 4, math.prod(shape)
    if numel > MAX_VALUES or math.prod(filter(None, shape)) >= 2**63:
        raise ValueError(
            f"the frame declares shape {shape}, over the limit of {MAX_VALUES:,} values"
        )
    least = max(budget_bytes(numel, MIN_BITS), start + LEAST_BYTES) if numel else start
    if size < least or size % 4:
        raise damaged(f"it is cut short: {size} bytes cannot hold shape {shape}")
    if numel and head[start] != version:  # the checksum does not cover the envelope's version
        raise damaged("its envelope and its body are of different versions")
    return Envelope(DTYPES[dtype], shape, stored, start)


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _read_varint(data: bytes, position: int) -> tuple[int, int]:
    number = 0
    for index, byte in enumerate(data[position : position + 9]):
        number |= (byte & 127) << (7 * index)
        if byte < 128:
            return number, position + index + 1
    raise damaged("its shape is cut short or not valid")
