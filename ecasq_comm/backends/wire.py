"""Constants and arithmetic of the frame body, shared by all back ends (see docs/format.md).

A change here is a change of format, and csrc/codec/wire.h must follow it.
"""

import struct
from dataclasses import dataclass

import torch

FORMAT_VERSION = 1
DTYPES = (torch.float32, torch.float16, torch.bfloat16, torch.float64)

BLOCK = 256  # values that share one scale
MAX_CLASSES = 62  # with the two codes below, a block's code fits in 6 bits
ZERO_BLOCK, NAN_BLOCK, FIRST_CLASS = 0, 1, 2

# A table's rung r sets its nominal step, 2^(r/8) of the class's scale. Levels lie on a grid of
# cells, four to the step. Within CORE cells of zero the dynamic program picks them. Beyond, every
# step is a level, and a symbol names a quarter of an octave of them, followed by raw low bits.
RUNGS_PER_OCTAVE = 8
MIN_RUNG, MAX_RUNG = -80, 96
CELLS_PER_STEP = 4
CORE = 64
MAX_GAP = 16  # cells between neighbouring levels; a gap is stored in 4 bits
MAX_SYMBOL = 120  # reaches 256 times the scale, the most a block can hold, on the finest rung
MANTISSAS = struct.unpack("8f", struct.pack("8f", *(2 ** (k / 8) for k in range(8))))

# rANS states stay in [2^15, 2^31), so that signed 32-bit lanes can compare and convert them.
PRECISION = 12
TOTAL = 1 << PRECISION
STATE_FLOOR = 1 << 15
LANE_COUNTS = (16, 64)

CODED, PACKED, PACKED_NAN = 0, 1, 2
# version, mode, classes, lanes, key, time-share weight, blocks per chunk
CODED_HEADER = struct.Struct("<BBBBIHH")
# version, mode, key, mantissa and exponent of the largest magnitude
PACKED_HEADER = struct.Struct("<BBxxIHh")
HEADER_BYTES = CODED_HEADER.size
# exponent, then for the coarse and for the fine table: rung, first symbol, number of symbols
CLASS_ENTRY = struct.Struct("<hbbBbbB")
MAX_EXPONENT = {4: 200, 8: 1200}  # by the byte width of the sum; half of it is a normal number


@dataclass(frozen=True)
class Noise:
    """Keys of the counter-based generator. `flip` turns every u into 1 - u."""

    low: int
    high: int
    flip: bool = False


def code_width(classes: int) -> int:
    return (classes + FIRST_CLASS - 1).bit_length()


def code_words(blocks: int, classes: int) -> int:
    """Block codes fill 32-bit words, and none straddles two."""
    return -(-blocks // (32 // code_width(classes)))


def packed_shape(numel: int, words: int) -> tuple[int, int]:
    """A packed frame sends one value of every so many, in so many bits."""
    stride = -(-numel // (16 * words))
    return stride, min(32 // -(-numel // (stride * words)), 16)


def narrowing_noise(key: int) -> Noise:
    """What a receiver rounds its fp32 sum to 16 bits with, given the first frame's key."""
    return Noise(key, 0x16B175)


def damaged(what: str) -> ValueError:
    return ValueError(f"the frame is damaged: {what}")
