"""What a back end provides, and the data that passes between it and the codec."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, wraps
from typing import NamedTuple, ParamSpec, Protocol, TypeVar

import torch

from ..format.base import BLOCK, Noise

_P = ParamSpec("_P")
_R = TypeVar("_R")


@dataclass(frozen=True, eq=False)
class Blocks:
    """Disjoint runs of 1 to BLOCK values in a flat tensor."""

    starts: torch.Tensor  # int64
    lengths: torch.Tensor  # int32
    numel: int  # values in all blocks
    extent: int  # the least length of a tensor that holds them
    fingerprint: int
    share: "Share | None" = None

    @property
    def blocks(self) -> int:
        return self.starts.shape[0]

    @cached_property
    def offsets(self) -> torch.Tensor:
        """Where each block starts once the blocks are laid end to end."""
        return self.lengths.cumsum(0) - self.lengths

    @cached_property
    def compact(self) -> "Blocks":
        """The same blocks, laid end to end."""
        return Blocks(self.offsets, self.lengths, self.numel, self.numel, self.fingerprint)

    def positions(self) -> torch.Tensor:
        """The index of every value, in block order."""
        shifts = (self.starts - self.offsets).repeat_interleave(
            self.lengths.long(), output_size=self.numel
        )
        return shifts + torch.arange(self.numel, device=shifts.device)

    def filled(self) -> torch.Tensor:
        """bool[blocks, BLOCK]: which places of each block hold a value."""
        return torch.arange(BLOCK, device=self.lengths.device) < self.lengths[:, None]


class Share(NamedTuple):
    """Says of some blocks that they are one of several parts of a bucket, all alike."""

    whole: Blocks
    parts: int
    members: torch.Tensor  # int32, on the host: which of the whole's blocks they are


@dataclass(frozen=True, eq=False)
class Batch:
    """Frames that lie in one buffer, and that a device codes with one set of launches."""

    layouts: Sequence[Blocks]  # none is empty
    offsets: Sequence[int]  # bytes, in multiples of 4
    sizes: Sequence[int]

    @cached_property
    def extent(self) -> int:
        """The least length of a tensor that holds all blocks."""
        return max(layout.extent for layout in self.layouts)

    def frames(self, buffer: torch.Tensor) -> list[torch.Tensor]:
        return [buffer[at : at + size] for at, size in zip(self.offsets, self.sizes, strict=True)]


def on_host(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """For torch code that must make its tensors on the CPU, whatever the default device is."""

    @wraps(function)
    def pinned(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if torch.empty(0).is_cpu:
            return function(*args, **kwargs)
        with torch.device("cpu"):
            return function(*args, **kwargs)

    return pinned


class Total(IntEnum):
    """Indices into a frame's running sums."""

    ERROR = 0  # squared error, as it is or as it is expected to be
    ENERGY = 1  # squared norm of the values
    SOLVES = 2  # searches for λ: buckets that had no cached λ, or one that was far off
    OVERRUNS = 3  # codings that came out longer than their room and were done again


# The sums above saturate their scale here, so that fp64 values near 1e308 leave them finite.
STATS_EXPONENT = 450


@dataclass(frozen=True)
class Options:
    """The codec's options, with the coder chosen."""

    bits: float
    coder: str
    refine: bool
    time_share: bool
    uneven: bool  # False keeps every class on even levels, to measure what the solver gains


@dataclass(frozen=True)
class Policy:
    """How a bucket is to be coded. All of it follows from the options and the layout."""

    coder: str
    lanes: int  # blocks count as padded to whole rows of so many values
    max_classes: int  # the largest scales get a class each; the last class takes in the rest
    cap: int  # no class takes a larger step index for its scale, unless the first class does
    first_guess: float  # where a search starts, in the units of the cached λ
    table_copies: float  # how often a table is sent, for each time that the sampled values are
    refine: bool
    time_share: bool


@dataclass(frozen=True)
class Classes:
    """Blocks of one scale, which all have or all lack an exact zero. Large scales come first."""

    exponents: Sequence[int]
    blocks: Sequence[int]
    symbols: Sequence[int]  # values to code, with each block padded to whole rows of lanes
    samples: Sequence[int]  # how many of those the histogram has seen
    means: Sequence[float]  # their mean magnitude, in units of the scale
    peaks: Sequence[float]  # the largest magnitude, likewise
    finite: bool  # no block holds inf or NaN


class Freedom(IntEnum):
    """What the levels of a class may be."""

    UNDITHERED = 0  # even, and without dither
    EVEN = 1
    ANY = 2


Setting = tuple[int, Freedom]  # of a class: a step index relative to its scale, and its freedom


@dataclass(frozen=True)
class Prices:
    """What each class is predicted to take, with the best levels that its setting allows."""

    bits: Sequence[float]  # for each symbol
    tables: Sequence[int]  # bits of its table
    uneven: Sequence[bool]


@dataclass(frozen=True)
class Plan:
    coarse: Sequence[Setting]  # for each class
    fine: Sequence[Setting]  # equal to `coarse` where a class is not time-shared
    weight: int  # of 65,536: the share of the blocks that take the finer step
    # For blocks that the histograms have not seen: the absolute step index, and the cap in force.
    step: int
    cap: int


@dataclass(frozen=True)
class Written:
    size: int  # bytes needed; if the frame is shorter, it now holds nothing of use
    error: float
    energy: float
    overruns: int = 0  # that the coder has put right itself


class BucketQuantizer(Protocol):
    """The histograms of one bucket, and the levels that have been solved for them."""

    @property
    def classes(self) -> Classes: ...

    def price(self, settings: Sequence[Setting]) -> Prices:
        """Solve each class at its setting."""

    def census(self, members: torch.Tensor) -> tuple[Sequence[int], Sequence[int]]:
        """The blocks and the symbols that each class has among some of the sampled blocks."""

    def write_rans(
        self,
        part: Blocks,
        members: torch.Tensor,
        plan: Plan,
        chunk_blocks: int,
        key: int,
        noise: Noise,
        frame: torch.Tensor,
    ) -> Written:
        """Round and code `part`, which is `members` of the sampled blocks."""

    def write_rice(
        self, part: Blocks, plan: Plan, key: int, noise: Noise, frame: torch.Tensor, keep: bool
    ) -> Written:
        """Round and code any blocks of the bucket. The result always fits.

        With `keep`, the values may be replaced by whatever spares `add` the decoding of this frame.
        """


class Sum(NamedTuple):
    """How frames are added."""

    weight: float
    saturate: bool  # or else overflow to infinity
    first: bool = True  # start from zero, and not from what the result holds


class HostKernels(Protocol):
    """What `host.HostBackend` runs: the reference's kernels, or those in C++."""

    def quantizer(
        self, x: torch.Tensor, blocks: Blocks, policy: Policy, key: int
    ) -> BucketQuantizer:
        """Scale and class the blocks, and sample a histogram for each class."""

    def add_rans(self, frame: torch.Tensor, blocks: Blocks, total: torch.Tensor, how: Sum) -> None:
        """Add a frame of either version to fp32 or fp64 `total`."""

    def add_rice(
        self, frames: torch.Tensor, blocks: Blocks, out: torch.Tensor, how: Sum, kept: int | None
    ) -> None:
        """Add rows of frames in one pass. `out` may have 16 bits if the sum starts from zero.

        `kept` is the row, if any, that was written from `out` with `keep`.
        """

    def downcast(
        self, total: torch.Tensor, blocks: Blocks, key: int, saturate: bool, out: torch.Tensor
    ) -> None:
        """Round compact fp32 `total` without bias into the blocks of fp16 or bf16 `out`."""

    def checksum(self, words: torch.Tensor) -> int:
        """Of int32 `words`."""


class Job(NamedTuple):
    """What one frame of a batch is encoded with."""

    key: int
    noise: Noise
    rate: torch.Tensor  # its bucket's cached λ, which the encoder updates


class Solution(Protocol):
    """A bucket whose λ and levels have been found."""

    def write(
        self, part: Blocks, members: torch.Tensor, job: Job, frame: torch.Tensor, keep: bool
    ) -> Written | None:
        """None if no step fits. The values are then as they were."""


Solutions = dict[Blocks, Solution]  # by whole bucket


class Backend(Protocol):
    """All that the codec calls. `Codec` describes `solutions`, `keep` and `kept`, which save time
    and may be ignored.
    """

    def encode(
        self,
        x: torch.Tensor,
        batch: Batch,
        options: Options,
        jobs: Sequence[Job],
        totals: torch.Tensor,
        buffer: torch.Tensor,
        solutions: Solutions | None,
        keep: bool,
    ) -> None:
        """Fill the batch's frames in `buffer`, and add to the running sums in `totals`."""

    def decode(
        self,
        frames: torch.Tensor,
        blocks: Blocks,
        out: torch.Tensor,
        how: Sum,
        coder: str,
        check: bool,
        kept: int | None,
    ) -> None:
        """Write the sum of the rows of `frames`. With `check`, wait, and raise at a bad one.

        Without it, a GPU reads rANS frames only if that is the `coder`, as they need scratch.
        """

    def decode_batch(
        self, buffer: torch.Tensor, batch: Batch, out: torch.Tensor, coder: str
    ) -> None:
        """Write each frame of the batch into its own blocks."""

    def checksum(self, words: torch.Tensor) -> int:
        """Of int32 `words`."""
