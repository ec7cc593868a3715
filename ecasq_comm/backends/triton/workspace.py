"""The scratch memory of one encoding. Kernels pass everything to each other through it.

A problem is a class at a rung, numbered class · RUNG_SLOTS + rung - MIN_RUNG. A position is a
coded block's place in the order of coding, which goes class by class.
"""

from itertools import accumulate
from typing import Any, NamedTuple

import torch
import triton.language as tl

from .constants import BINS, BLOCK, CLASS_SLOTS, MIN_RUNG, RUNG_SLOTS, SYMBOL_SLOTS
from .launch import constant, inline

OCTAVES = constant(4096)  # room for every exponent of fp64

_CLASSES, _PROBLEMS = int(CLASS_SLOTS), int(CLASS_SLOTS) * int(RUNG_SLOTS)
_BINS = 2 * _CLASSES * int(BINS)


def _lay_out(*lengths: int) -> list[Any]:
    return [constant(offset) for offset in accumulate(lengths, initial=0)]


(
    PEAK,  # the frame's largest magnitude, as fp64
    STAGE,
    CLASSES,
    ACTIVE,  # blocks in all classes
    QUEUED,  # problems in QUEUE
    START,  # the rung that the cached λ predicts
    RUNG,  # the rung of the first attempt
    WEIGHT,  # of the time-share
    LISTED,  # entries in all of the frame's tables
    EXPONENTS,  # this and the next three are by class
    FIRSTS,  # positions; the last class is followed by ACTIVE
    COARSE,  # rungs
    FINE,
    CENSUS,  # blocks by octave
    CODE_OF,  # by octave
    WANTED,  # by problem
    ENTRIES,  # by problem: the length of its table, or 0 while it is unsolved
    QUEUE,
    HISTOGRAMS,  # by class, sign and bin
    _STATE_LENGTH,
) = _lay_out(2, *[1] * 8, *[_CLASSES] * 4, *[int(OCTAVES)] * 2, *[_PROBLEMS] * 3, _BINS)

(
    SYMBOLS,  # this and the next two are by class; see `interface.Classes`
    SAMPLES,
    PEAKS,  # in units of the class's scale
    MAGNITUDES,  # by class and sign: the sum of the samples
    PAYLOADS,  # bits, by problem
    COUNTS_BEYOND,  # by class, sign and bin: how many samples lie in higher bins
    SUMS_BEYOND,  # and their sum
    _REALS_LENGTH,
) = _lay_out(*[_CLASSES] * 3, 2 * _CLASSES, _PROBLEMS, _BINS, _BINS)

# Every launch is made for every frame, and does nothing unless the frame is at its stage.
PACKING, SEARCHING, CODING, FITTED = map(constant, range(4))


class Work(NamedTuple):
    state: torch.Tensor  # int32, laid out as above
    reals: torch.Tensor  # fp64, laid out as above
    tables: torch.Tensor  # by problem and entry: a recipe, with its symbol
    finders: torch.Tensor  # by problem and symbol: the last entry that is not above it
    octaves: torch.Tensor  # by block
    codes: torch.Tensor  # by block
    peaks: torch.Tensor  # by block
    order: torch.Tensor  # by position: the block
    recipes: torch.Tensor  # by position and place; coding replaces them with the words it spills
    raws: torch.Tensor  # likewise
    moments: torch.Tensor  # by position: squared error and squared norm
    rests: torch.Tensor  # by position: the words from here to the end of its chunk
    heads: torch.Tensor  # by chunk and lane: the last state
    ends: torch.Tensor  # by chunk

    @staticmethod
    def new(blocks: int, classes: int, chunks: int, lanes: int, device: torch.device) -> "Work":
        """From torch's allocator, which neither waits nor lends one stream's memory to another."""

        def empty(length: int, dtype: torch.dtype = torch.int32) -> torch.Tensor:
            return torch.empty(length, dtype=dtype, device=device)

        entries = classes * int(RUNG_SLOTS) * int(SYMBOL_SLOTS)
        return Work(
            state=empty(int(_STATE_LENGTH)).zero_(),
            reals=empty(int(_REALS_LENGTH), torch.float64),
            tables=empty(entries),
            finders=empty(entries, torch.uint8),
            octaves=empty(blocks),
            codes=empty(blocks),
            peaks=empty(blocks, torch.float64),
            order=empty(blocks),
            recipes=empty(blocks * int(BLOCK)),
            raws=empty(blocks * int(BLOCK), torch.int16),
            moments=empty(2 * blocks, torch.float64),
            rests=empty(blocks),
            heads=empty(chunks * lanes),
            ends=empty(chunks),
        )


@inline
def problem_of(index: tl.tensor, rung: tl.tensor) -> tl.tensor:
    return index * RUNG_SLOTS + (rung - MIN_RUNG)


@inline
def class_span(work: Work, index: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The first position of each class and its number of blocks; zeros if there is none such."""
    exists = index < tl.load(work.state + CLASSES)
    first = tl.load(work.state + FIRSTS + index, exists, 0)
    return first, tl.load(work.state + FIRSTS + 1 + index, exists, 0) - first
