"""What all bodies share: blocks, steps, and the prefix that gives their version and mode."""

import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import torch

FORMAT_VERSION = 2
DTYPES = (torch.float32, torch.float16, torch.bfloat16, torch.float64)

BLOCK = 256  # values that share one scale

# A step is the distance between even levels, and the step index s stands for 2^(s/8). Uneven levels
# lie on a grid of cells, four to the step.
STEPS_PER_OCTAVE = 8
CELLS_PER_STEP = 4
MANTISSAS = struct.unpack("8f", struct.pack("8f", *(2 ** (k / 8) for k in range(8))))
MAX_EXPONENT = {4: 200, 8: 1200}  # by the byte width of the sum; half of it is a normal number
DITHER_UNIT = 0.25  # a table's dither is stored as a whole number of these, in cells


class Mode(IntEnum):
    RANS = 0
    PACKED = 1
    ALL_NAN = 2
    RICE = 3
    TWO_LEVELS = 4


_MODES = {1: range(Mode.RICE), 2: range(len(Mode))}  # by version
PREFIX = struct.Struct("<BBHI")  # version, mode, fingerprint of the layout, key
LEAST_BYTES = 16  # of a body


class Prefix(NamedTuple):
    version: int
    mode: Mode
    key: int


@dataclass(frozen=True)
class Noise:
    """Keys of the counter-based generator. `flip` turns every u into 1 - u."""

    low: int
    high: int
    flip: bool = False


def fingerprint(lengths: npt.NDArray[np.int32]) -> int:
    """Of the blocks' lengths, which a reader must know and the frame does not hold."""
    return zlib.crc32(lengths.astype("<i4", copy=False).data) & 0xFFFF


def prefix(mode: Mode, layout: int, key: int) -> bytes:
    return PREFIX.pack(FORMAT_VERSION, mode, layout, key)


def identify(body: bytes | memoryview, layout: int) -> Prefix:
    """Which reader a body needs. `layout` is the reader's own fingerprint."""
    version, mode, theirs, key = PREFIX.unpack_from(body)
    if mode not in _MODES.get(version, ()):
        raise damaged("its header is not valid")
    if version > 1 and theirs != layout:
        raise other_layout()
    return Prefix(version, Mode(mode), key)


def damaged(what: str) -> ValueError:
    return ValueError(f"the frame is damaged: {what}")


def other_layout() -> ValueError:
    return ValueError(
        "the ranks' gradient layouts differ: a frame was made for parameters of other sizes, or "
        "in another order"
    )


class Reader:
    """Takes fields off a body, and never reads past its end."""

    def __init__(self, data: bytes, position: int = 0) -> None:
        self.data, self.position = data, position

    def take(self, size: int) -> bytes:
        if self.position + size > len(self.data):
            raise damaged("it ends early")
        self.position += size
        return self.data[self.position - size : self.position]

    def unpack(self, fields: struct.Struct) -> tuple[int, ...]:
        return fields.unpack(self.take(fields.size))

    def integers(self, count: int, kind: str) -> torch.Tensor:
        data = self.take(count * np.dtype(kind).itemsize)
        return torch.from_numpy(np.frombuffer(data, kind).astype(np.int64))


def as_bytes(integers: torch.Tensor, kind: str) -> bytes:
    return integers.numpy().astype(kind).tobytes()
