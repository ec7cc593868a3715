"""The values of a group, as a tile [runs, GROUP, RUN]. What a block has one of is [1, GROUP, 1].

Triton deals out the last axis to a warp's threads, the next to the warps, and the first to
registers. So a warp has one block: what is true of the block takes a thread one register, and a sum
over it needs no shared memory. A tile [GROUP, BLOCK] would give each thread eight blocks.
"""

import triton.language as tl

from .arithmetic import before
from .constants import BLOCK, GROUP
from .launch import constant, inline

RUN = constant(32)
RUNS = constant(int(BLOCK) // int(RUN))


@inline
def all_blocks() -> tl.tensor:
    return tl.arange(0, GROUP)[None, :, None]


@inline
def within_run() -> tl.tensor:
    return tl.arange(0, RUN)[None, None, :]


@inline
def first_places(runs: tl.constexpr) -> tl.tensor:
    return RUN * tl.arange(0, runs)[:, None, None] + within_run()


@inline
def all_places() -> tl.tensor:
    return first_places(RUNS)


@inline
def run_sums(tile: tl.tensor) -> tl.tensor:
    return tl.sum(tile, 2, keep_dims=True)


@inline
def block_sums(tile: tl.tensor) -> tl.tensor:
    return run_sums(tl.sum(tile, 0, keep_dims=True))


@inline
def block_maxima(tile: tl.tensor) -> tl.tensor:
    return tl.max(tl.max(tile, 0, keep_dims=True), 2, keep_dims=True)


@inline
def earlier_blocks(counts: tl.tensor) -> tl.tensor:
    return before(counts, 1)


@inline
def ranks_in_blocks(marks: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """How many places of its block are marked before each, and how many in all."""
    counts = run_sums(marks)
    return before(marks, 2) + before(counts, 0), tl.sum(counts, 0, keep_dims=True)
