"""What follows from the options and a layout alone, for the host and for devices."""

from functools import lru_cache

import numpy as np

from ..format import rans, rice
from .interface import Blocks, Options, Policy
from .margins import FLOOR_BYTES

# Adam rescales every coordinate, so small values matter although they add little to the error of
# the whole. These step indices keep them at a half to two thirds of the budget.
_BITS = (0.5, 1.0, 2.0, 3.0, 4.0, 8.0)
_CAPS = (33, 24, 13, 2, -8, -30)
# The step index at which typical values meet a budget.
_GUESSES = (24, 12, 1, -8, -16, -48)

# Bytes below which headers, and for rANS tables and lane states, would take a third of a frame.
PACKED_BELOW = {"rice": 128, "rans": 384}
WIDE_FROM = 131_072  # values; with fewer, 64 lane states would cost over 0.012 bit each


def is_packed(coder: str, size: int, layout: Blocks) -> bool:
    """Whether a frame is too small, or its blocks too short, for an entropy coder to pay."""
    if size < PACKED_BELOW[coder] or layout.numel < rans.LANE_COUNTS[0] * layout.blocks:
        return True
    return coder == "rice" and not rice_fits(size, layout.blocks, 0)


def rice_fits(size: int, blocks: int, tables: int) -> bool:
    return size >= rice.groups_at(size, blocks, tables) + FLOOR_BYTES * rice.groups(blocks)


@lru_cache(maxsize=1024)
def policy_for(options: Options, size: int, blocks: int, parts: int, seen: float = 1.0) -> Policy:
    """For a bucket that goes in `parts` frames of `size` bytes in all. `seen` of it is sampled."""
    values = 8 * size / options.bits
    few, many = rans.LANE_COUNTS  # a block is padded to whole rows, so short ones want few lanes
    wide = options.coder == "rans" and values >= max(WIDE_FROM * parts, 2 * many * blocks)
    tables = size // parts // 64 if options.coder == "rans" else rans.MAX_CLASSES
    return Policy(
        coder=options.coder,
        lanes=many if wide else few,
        max_classes=max(1, min(tables, rans.MAX_CLASSES)),
        cap=round(float(np.interp(options.bits, _BITS, _CAPS))),
        first_guess=float(np.interp(options.bits, _BITS, _GUESSES)),
        table_copies=parts * seen,
        refine=options.refine,
        time_share=options.time_share,
    )
