"""The values of a group, as a tile [runs, GROUP, RUN]. What a block has one of is [1, GROUP, 1].

Triton deals out the last axis to a warp's threads, the next to the warps, and the first to
registers. So a warp has one block: what is true of the block takes a thread one register, and a sum
over it needs no shared memory. A tile [GROUP, BLOCK] would give each thread eight blocks.
"""

import triton
import triton.language as tl

from .arithmetic import before
from .constants import BLOCK, GROUP
from .launch import INTERPRETED, constant, inline

RUN = constant(32)
RUNS = constant(int(BLOCK) // int(RUN))
_NEEDS_HINT = constant(not INTERPRETED and triton.__version__.startswith(("3.4", "3.5", "3.6")))


@inline
def all_blocks() -> tl.tensor:
    return tl.arange(0, GROUP)[None, :, None]


@inline
def within_run(run: tl.constexpr) -> tl.tensor:
    return tl.arange(0, run)[None, None, :]


@inline
def places_in_runs(run: tl.constexpr) -> tl.tensor:
    """With runs shorter than RUN, a warp has several blocks."""
    return tl.arange(0, RUNS)[:, None, None] * run + within_run(run)


@inline
def all_places() -> tl.tensor:
    return places_in_runs(RUN)


@inline
def tiled(pointers: tl.tensor) -> tl.tensor:
    """Pointers of any shape, as a load or a store must get them if they may be a tile.

    An old Triton ranks the axes of an access by their contiguity, and the runs before the blocks at
    a tie. The hint only breaks that tie: with no alignment known, no access is made wider.
    """
    if _NEEDS_HINT and len(pointers.shape) == 3 and pointers.shape[2] > 1:
        return tl.max_contiguous(pointers.to(tl.int64).to(pointers.dtype), [1, 2, 4])
    else:
        return pointers


@inline
def load_values(at: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """In fp32, or in fp64 from fp64, with zeros at the places not `wanted`."""
    values = tl.load(tiled(at), wanted, 0.0)
    if values.dtype == tl.bfloat16:  # the interpreter's own conversion loses subnormals
        values = (values.to(tl.int16, bitcast=True).to(tl.int32) << 16).to(tl.float32, bitcast=True)
    elif values.dtype == tl.float16:
        values = values.to(tl.float32)
    return values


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
def group_sum(tile: tl.tensor) -> tl.tensor:
    """Axis by axis. A sum of all at once would flatten the tile, and undo its layout."""
    return tl.sum(tl.sum(tl.sum(tile, 0), 1), 0)


@inline
def group_max(tile: tl.tensor) -> tl.tensor:
    return tl.max(tl.max(tl.max(tile, 0), 1), 0)


@inline
def group_min(tile: tl.tensor) -> tl.tensor:
    return tl.min(tl.min(tl.min(tile, 0), 1), 0)


@inline
def group_any(tile: tl.tensor) -> tl.tensor:
    return group_max(tile.to(tl.int32)) != 0


@inline
def earlier_blocks(counts: tl.tensor) -> tl.tensor:
    return before(counts, 1)


@inline
def ranks_in_blocks(marks: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """How many places of its block are marked before each, and how many in all."""
    counts = run_sums(marks)
    return before(marks, 2) + before(counts, 0), tl.sum(counts, 0, keep_dims=True)
