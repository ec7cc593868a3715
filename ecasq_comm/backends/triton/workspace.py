"""The scratch memory that the encoders of both coders share. Kernels pass everything through it.

A bucket is what is solved once: the frames of a batch that are parts of one whole, or else one
frame. A problem is one of its classes at one step, and has one of the class's SLOTS.
"""

from typing import NamedTuple

import torch
import triton.language as tl

from .constants import BINS, CLASS_SLOTS, SYMBOL_SLOTS
from .draws import Noise
from .frames import Frame, load32
from .launch import constant, fields, inline

# The slots of a class: a window of neighbouring steps, and then a step for each octave.
WINDOW = constant(32)
SLOTS = constant(2 * int(WINDOW))

# What is found of a bucket
(
    CLASSES,
    ACTIVE,  # sampled blocks in all classes
    MAGNITUDES,  # the sum of their mean magnitudes, as step indices
    BROKEN,  # sampled blocks with inf or NaN
    FINEST,  # the first step of the window
    MAIN_STEP,  # this and the next two are the plan of Rice frames
    CAP,
    TABLES,
    BUCKET_LENGTH,
) = fields(*[1] * 8)

# Of a class; see `interface.Classes`
(
    EXPONENT,
    KIND,  # of its largest blocks
    ZEROS,  # some block holds an exact zero
    SYMBOLS,
    SAMPLES,
    PEAK,  # in units of its scale, as the bits of fp32
    PICKS,  # its coarse and its fine table in Rice frames
    HISTOGRAM,  # by sign and bin
    CLASS_LENGTH,
) = fields(*[1] * 6, 2, 2 * int(BINS))

MOMENTS = constant(4)  # of a bin; see `histograms.accumulate`

# Of a problem, as fp64
(
    BITS,  # of a symbol
    TABLE_BITS,
    STEP,
    DITHER,
    UNEVEN,
    ESTIMATE_LENGTH,
) = fields(*[1] * 5)

# A problem's table begins with a finder for each sign and cell; the rest is the coder's.
FINDER_CELLS = constant(int(SYMBOL_SLOTS) // 2)
CODER_TABLE = constant(int(SYMBOL_SLOTS))

# A frame's record begins with its stage; the rest is the coder's. Every launch is made for every
# frame, and does nothing unless the frame is at its stage.
PACKING, CODING, FITTED = map(constant, range(3))
FRAME_LENGTH = constant(6 * int(CLASS_SLOTS) + 8)


class Work(NamedTuple):
    buckets: torch.Tensor  # these three are built once for a batch; see `bucket_of`
    members: torch.Tensor  # by frame: its bucket or -1 if it is packed, and its slack in bits
    tiles: torch.Tensor  # by tile of GROUP sampled blocks: its bucket
    keys: torch.Tensor  # by frame: its key and its noise
    found: torch.Tensor  # by bucket. This and the next three are int64, and start as zeros
    census: torch.Tensor  # by bucket and kind of block
    classes: torch.Tensor
    progress: torch.Tensor  # by frame
    codes: torch.Tensor  # by sampled block: its kind, and later its code as in a rANS body
    peaks: torch.Tensor  # by sampled block
    moments: torch.Tensor  # by class, sign and bin
    estimates: torch.Tensor  # by class and slot
    tables: torch.Tensor  # likewise, in int16


class Bucket(NamedTuple):
    """The host fills the same fields, from `leader` on."""

    number: tl.tensor
    found: tl.tensor
    leader: tl.tensor  # its first frame
    parts: tl.tensor
    first_block: tl.tensor
    blocks: tl.tensor
    first_tile: tl.tensor
    sampled: tl.tensor  # blocks
    first_class: tl.tensor
    max_classes: tl.tensor
    max_tables: tl.tensor  # that all its Rice frames have room for
    cap: tl.tensor
    budget: tl.tensor  # bits for symbols and tables, roughly


_COLUMNS = constant(len(Bucket._fields) - 2)


@inline
def bucket_of(work: Work, number: tl.tensor) -> Bucket:
    row = work.buckets + number * _COLUMNS
    return Bucket(
        number,
        work.found + number * BUCKET_LENGTH,
        load32(row),
        load32(row + 1),
        load32(row + 2),
        load32(row + 3),
        load32(row + 4),
        load32(row + 5),
        load32(row + 6),
        load32(row + 7),
        load32(row + 8),
        load32(row + 9),
        tl.load(row + 10).to(tl.float64),
    )


@inline
def owner_of(work: Work, frame: Frame) -> tl.tensor:
    return tl.load(work.members + 2 * frame.number)


@inline
def slack_of(work: Work, frame: Frame) -> tl.tensor:
    return tl.load(work.members + 2 * frame.number + 1)


@inline
def record_of(work: Work, frame: Frame) -> tl.tensor:
    return work.progress + frame.number * FRAME_LENGTH


@inline
def key_of(work: Work, frame: tl.tensor) -> tl.tensor:
    return tl.load(work.keys + 4 * frame)


@inline
def noise_of(work: Work, frame: Frame) -> Noise:
    keys = work.keys + 4 * frame.number
    return Noise(tl.load(keys + 1), tl.load(keys + 2), tl.load(keys + 3))


@inline
def class_of(work: Work, bucket: Bucket, index: tl.tensor) -> tl.tensor:
    return work.classes + (bucket.first_class + index) * CLASS_LENGTH


@inline
def class_field(work: Work, bucket: Bucket, index: tl.tensor, field: tl.tensor) -> tl.tensor:
    """0 beyond the bucket's classes."""
    exists = index < load32(bucket.found + CLASSES)
    return tl.load(class_of(work, bucket, index) + field, exists, 0)


@inline
def problem_of(bucket: Bucket, index: tl.tensor, slot: tl.tensor) -> tl.tensor:
    return (bucket.first_class + index).to(tl.int64) * SLOTS + slot


@inline
def estimated(work: Work, problems: tl.tensor, field: tl.constexpr, wanted: tl.tensor) -> tl.tensor:
    return tl.load(work.estimates + problems * ESTIMATE_LENGTH + field, wanted, 0.0)
