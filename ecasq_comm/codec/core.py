"""The codec that the exchanges use: blocks of a flat tensor to a frame of fixed size, and back."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch

from .. import backends
from ..backends.interface import Blocks, DeviceBackend, Total
from ..backends.margins import MAX_BITS, MIN_BITS
from ..backends.wire import DTYPES, HEADER_BYTES
from .draw import Draw
from .host import HostDriver
from .rate import policy_for

MAX_VALUES = 2**31 - 1  # in one frame, whose offsets are 32 bits wide
TINY, ALLOWANCE = 2048, 64  # a frame of up to TINY values gets ALLOWANCE bytes over its budget


@dataclass(frozen=True)
class Memory:
    """What a recurring frame keeps between steps. It stays on the frame's device."""

    rate: torch.Tensor  # the cached λ, or NaN; it shortens the search and does not steer it
    totals: torch.Tensor  # running sums, indexed by `Total`

    @staticmethod
    def new(device: torch.device | str = "cpu") -> "Memory":
        return Memory(
            torch.full((1,), math.nan, dtype=torch.float64, device=device),
            torch.zeros(len(Total), dtype=torch.float64, device=device),
        )

    def forget(self) -> None:
        self.rate.fill_(math.nan)


def budget_bytes(numel: int, bits: float) -> int:
    if numel > MAX_VALUES:
        raise ValueError(f"a frame holds at most {MAX_VALUES:,} values, got {numel:,}: split them")
    return (int(bits * numel / 8) + ALLOWANCE * (numel <= TINY)) // 4 * 4


def check_bits(bits: object) -> float:
    number = isinstance(bits, Real) and not isinstance(bits, bool) and float(bits)
    if not MIN_BITS <= number <= MAX_BITS:
        raise ValueError(f"bits must be a number from {MIN_BITS} to {MAX_BITS}, got {bits!r}")
    return number


def check_dtype(dtype: torch.dtype) -> None:
    if dtype not in DTYPES:
        raise ValueError(f"dtype must be float16, bfloat16, float32 or float64, got {dtype}")


class Codec:
    """Holds scratch memory, so one thread uses it at a time."""

    def __init__(
        self, bits: float, backend: str = "auto", refine: bool = True, time_share: bool = True
    ) -> None:
        backends.check_name(backend)
        self.bits = check_bits(bits)
        self.backend = backend
        self.refine = refine
        self.time_share = time_share
        self._drivers: dict[torch.device, DeviceBackend | HostDriver] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Codec, (self.bits, self.backend, self.refine, self.time_share)

    def frame_size(self, layout: Blocks) -> int:
        return budget_bytes(layout.numel, self.bits) if layout.numel else 0

    def encode(
        self,
        x: torch.Tensor,
        layout: Blocks,
        draw: Draw,
        memory: Memory,
        frame: torch.Tensor,
        keep: float = 0.0,
    ) -> bool:
        """Fill all of `frame`, whose length is the budget.

        For a sum of two frames, pass their weight as `keep`, which allows `x` to be overwritten. If
        the result is True, `x` holds this frame's term, and `add` of the other frame gives the bits
        that `decode` of both would, for half the work.
        """
        if not layout.numel:
            return False
        _check(x, layout, frame)
        policy = policy_for(self.bits, frame.shape[0], layout.blocks, self.refine, self.time_share)
        driver = self.driver(x.device)
        job = x.detach(), layout, policy, draw.key, draw.noise, memory.rate, memory.totals, frame
        if isinstance(driver, HostDriver):
            return driver.encode(*job, keep)
        driver.encode(*job)
        return False

    def add(self, frame: torch.Tensor, layout: Blocks, kept: torch.Tensor, weight: float) -> None:
        """Complete the sum that `encode` began in `kept`."""
        _check(kept, layout, frame)
        driver = self.driver(kept.device)
        assert isinstance(driver, HostDriver), "only a host back end keeps its term"
        driver.add(frame, layout, kept.detach(), weight, False)

    def decode(
        self,
        frames: torch.Tensor,
        layout: Blocks,
        out: torch.Tensor,
        weight: float = 1.0,
        check: bool = False,
    ) -> None:
        """Write `weight` times the sum of the rows of `frames`, taken in order, into `out`.

        A GPU reports a frame that does not decode only with `check`, as the host must wait for it.
        """
        if layout.numel:
            _check(out, layout, frames)
            self.driver(out.device).decode(frames, layout, out.detach(), weight, check)

    def driver(self, device: torch.device) -> DeviceBackend | HostDriver:
        if device not in self._drivers:
            backend = backends.load(self.backend, device)
            driver = backend if isinstance(backend, DeviceBackend) else HostDriver(backend)
            self._drivers[device] = driver
        return self._drivers[device]


def _check(flat: torch.Tensor, layout: Blocks, frames: torch.Tensor) -> None:
    check_dtype(flat.dtype)
    if flat.dim() != 1 or not flat.is_contiguous() or flat.shape[0] < layout.extent:
        raise ValueError(
            f"expected a flat, contiguous tensor of at least {layout.extent} values, "
            f"got shape {tuple(flat.shape)} and strides {flat.stride()}"
        )
    size = frames.shape[-1]
    if frames.dtype != torch.uint8 or frames.stride(-1) != 1 or size % 4 or size <= HEADER_BYTES:
        raise ValueError(f"{frames.dtype} of shape {tuple(frames.shape)} cannot hold frames")
