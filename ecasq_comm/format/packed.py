"""Bodies of fixed-length codes. Where these do not fit, one value of every few is sent."""

import struct
from dataclasses import dataclass

import torch

from .base import MAX_EXPONENT, PREFIX, Mode, Reader, as_bytes, damaged
from .draws import mix
from .sums import restore

SCALE = struct.Struct("<Hh")  # mantissa and exponent of the largest level
# exponent; then in units of 2^(exponent - 14): what a value is that is not sent, and the two levels
TWO_LEVELS = struct.Struct("<hhhh")
TWO_LEVELS_UNIT = 2**14
HEADER_BYTES = {Mode.PACKED: PREFIX.size + SCALE.size, Mode.TWO_LEVELS: PREFIX.size + 8}


@dataclass(frozen=True)
class Geometry:
    """One value of every `stride` is sent, in `width` bits."""

    numel: int
    words: int
    stride: int
    width: int

    @staticmethod
    def of(mode: Mode, numel: int, size: int) -> "Geometry":
        words = (size - HEADER_BYTES[mode]) // 4
        if words < 1:
            raise damaged("it ends early")
        if mode == Mode.TWO_LEVELS:
            return Geometry(numel, words, -(-numel // (32 * words)), 1)
        stride = -(-numel // (16 * words))
        return Geometry(numel, words, stride, min(32 // -(-numel // (stride * words)), 16))

    @property
    def top(self) -> int:
        """Codes 0 to 2·top stand for the levels -top to top."""
        return (1 << self.width - 1) - 1

    def places(self, key: int) -> torch.Tensor:
        """The value that each code belongs to. The last may lie past the end."""
        groups = torch.arange(-(-self.numel // self.stride))
        return groups * self.stride + mix(mix(groups + key) ^ key) % self.stride

    def pack(self, codes: torch.Tensor) -> bytes:
        shifts = self._shifts()
        padded = torch.nn.functional.pad(codes, (0, self.words * len(shifts) - len(codes)))
        return as_bytes((padded.view(self.words, -1) << shifts).sum(1), "<u4")

    def unpack(self, reader: Reader) -> torch.Tensor:
        words = reader.integers(self.words, "<u4")
        codes = (words[:, None] >> self._shifts()) & ((1 << self.width) - 1)
        return codes.flatten()[: -(-self.numel // self.stride)]

    def _shifts(self) -> torch.Tensor:
        return self.width * torch.arange(32 // self.width)


def read(data: bytes, numel: int, weight: float, dtype: torch.dtype) -> torch.Tensor:
    """The terms of a packed body of either version."""
    reader = Reader(data)
    _, mode, _, key = reader.unpack(PREFIX)
    if mode == Mode.TWO_LEVELS:
        exponent, base, low, high = reader.unpack(TWO_LEVELS)
    else:
        mantissa, exponent = reader.unpack(SCALE)
    if abs(exponent) > MAX_EXPONENT[dtype.itemsize]:
        raise damaged("a scale is out of range")
    if mode == Mode.ALL_NAN:
        return torch.full((numel,), torch.nan, dtype=dtype)

    geometry = Geometry.of(Mode(mode), numel, len(data))
    codes, stride = geometry.unpack(reader), geometry.stride
    if mode == Mode.TWO_LEVELS:
        sent = base + stride * (low + codes * (high - low) - base)
        factor = weight / TWO_LEVELS_UNIT
    else:
        base, sent = 0, codes - geometry.top
        factor = mantissa * (stride * weight / (32768 * geometry.top))
    levels = torch.full((numel + stride,), base, dtype=dtype)
    levels[geometry.places(key)] = sent.to(dtype)
    return restore(levels[:numel], factor, exponent)
