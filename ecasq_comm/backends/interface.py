"""What a back end provides, and the data that passes between it and the codec."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, wraps
from typing import ParamSpec, Protocol, TypeVar, runtime_checkable

import torch

from .wire import BLOCK, Noise

_P = ParamSpec("_P")
_R = TypeVar("_R")


@dataclass(frozen=True, eq=False)
class Blocks:
    """Disjoint runs of 1 to BLOCK values in a flat tensor."""

    starts: torch.Tensor  # int64
    lengths: torch.Tensor  # int32
    numel: int  # values in all blocks
    extent: int  # the least length of a tensor that holds them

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
        return Blocks(self.offsets, self.lengths, self.numel, self.numel)

    def positions(self) -> torch.Tensor:
        """The index of every value, in block order."""
        shifts = (self.starts - self.offsets).repeat_interleave(
            self.lengths.long(), output_size=self.numel
        )
        return shifts + torch.arange(self.numel, device=shifts.device)

    def spans(self) -> list[slice]:
        """The blocks, with neighbours joined. Far smaller than `positions`; for the host only."""
        starts, ends = self.starts, self.starts + self.lengths
        firsts, lasts = starts != ends.roll(1), ends != starts.roll(-1)
        firsts[:1] = lasts[-1:] = True
        return list(map(slice, starts[firsts].tolist(), ends[lasts].tolist()))

    def filled(self) -> torch.Tensor:
        """bool[blocks, BLOCK]: which places of each block hold a value."""
        return torch.arange(BLOCK, device=self.lengths.device) < self.lengths[:, None]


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

    ERROR = 0  # expected squared error, given the values and the levels
    ENERGY = 1  # squared norm of the values
    SOLVES = 2  # searches for λ: frames that had no cached bracket, or whose bracket failed
    OVERRUNS = 3  # codings that came out longer than the frame and were done again


# The sums above saturate their scale here, so that fp64 values near 1e308 leave them finite.
STATS_EXPONENT = 450


@dataclass(frozen=True)
class Policy:
    """How a frame is to be coded. All of it follows from the options and the layout."""

    lanes: int
    max_classes: int  # the loudest exponents get a class; quieter blocks join the quietest class
    cap: int  # quiet classes go no coarser than this rung, unless the loudest class does
    first_guess: float  # where a search starts, in the units of the cached λ
    packed: bool  # too small for tables to pay
    refine: bool
    time_share: bool


@dataclass(frozen=True)
class Classes:
    """The scale classes of one frame, loudest first."""

    exponents: Sequence[int]
    blocks: Sequence[int]
    symbols: Sequence[int]  # values to code, with each block padded to whole rows of lanes
    samples: Sequence[int]  # how many of those the histogram has seen
    means: Sequence[float]  # their mean magnitude, in units of the scale
    finite: bool  # no block holds inf or NaN


@dataclass(frozen=True)
class Prices:
    """Predicted bits of each class."""

    payload: Sequence[int]
    table: Sequence[int]


@dataclass(frozen=True)
class Plan:
    coarse: Sequence[int]  # a rung for each class
    fine: Sequence[int]  # equal to `coarse` where a class is not time-shared
    weight: int  # of 65,536: the share of a time-shared class's blocks on the fine table
    chunk_blocks: int
    # Unless 0, a back end may replace the values by this many times what they decode to. It does so
    # only on scales where a sum of two frames is the same in either order.
    keep: float = 0.0


@dataclass(frozen=True)
class Written:
    size: int  # bytes needed; if the frame is shorter, it now holds nothing of use
    error: float
    energy: float
    kept: bool = False


class HostBackend(Protocol):
    """Kernels that the codec drives from the host. One frame is encoded at a time."""

    def survey(self, x: torch.Tensor, blocks: Blocks, policy: Policy, key: int) -> Classes:
        """Begin a frame: scale and class the blocks, and sample a histogram for each class."""

    def price(self, rungs: Sequence[int]) -> Prices:
        """Solve each class at its rung."""

    def write(self, plan: Plan, noise: Noise, frame: torch.Tensor) -> Written:
        """Round, entropy-code and lay out the surveyed values."""

    def finish(self) -> None:
        """Let go of the surveyed values."""

    def add(
        self, frame: torch.Tensor, blocks: Blocks, total: torch.Tensor, weight: float, first: bool
    ) -> None:
        """Add `weight` times a coded frame to fp32 or fp64 `total`, or to zero if `first`."""

    def narrow(self, total: torch.Tensor, blocks: Blocks, noise: Noise, out: torch.Tensor) -> None:
        """Round compact fp32 `total` without bias into the blocks of fp16 or bf16 `out`."""

    def checksum(self, words: torch.Tensor) -> int:
        """Of int32 `words`."""


@runtime_checkable
class DeviceBackend(Protocol):
    """A back end that keeps rate control on its device, because the host must not wait for it."""

    def encode(
        self,
        x: torch.Tensor,
        blocks: Blocks,
        policy: Policy,
        key: int,
        noise: Noise,
        rate: torch.Tensor,
        totals: torch.Tensor,
        frame: torch.Tensor,
    ) -> None:
        """Fill `frame`, and update the cached λ in `rate` and the sums in `totals`."""

    def decode(
        self, frames: torch.Tensor, blocks: Blocks, out: torch.Tensor, weight: float, check: bool
    ) -> None:
        """Write the weighted sum of `frames`. With `check`, wait, and raise if one is damaged."""
