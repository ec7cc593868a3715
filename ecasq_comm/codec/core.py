"""The codec that the exchanges use: blocks of a flat tensor to frames of fixed size, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import torch

from .. import backends
from ..backends.interface import Batch, Blocks, DeviceBackend, Job, Options, Sum, Total
from ..backends.margins import CODERS, MAX_BITS, MIN_BITS, RICE_FROM
from ..format.base import DTYPES, LEAST_BYTES
from ..format.envelope import budget_bytes
from ..format.sums import is_mean
from .draw import Draw
from .host import HostDriver, Solutions
from .selfcheck import verify


@dataclass(frozen=True)
class Memory:
    """What a recurring bucket keeps between steps. It stays on the bucket's device."""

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
        self,
        bits: float,
        backend: str = "auto",
        refine: bool = True,
        time_share: bool = True,
        coder: str = "auto",
        uneven: bool = True,
    ) -> None:
        backends.check_name(backend)
        if coder not in CODERS:
            raise ValueError(f"coder must be one of {', '.join(CODERS)}, got {coder!r}")
        self.bits, self.backend = check_bits(bits), backend
        if coder == "auto":
            coder = "rice" if self.bits >= RICE_FROM else "rans"
        self.options = Options(self.bits, coder, refine, time_share, uneven)
        self._drivers: dict[tuple[torch.device, torch.dtype], DeviceBackend | HostDriver] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        ours = self.options
        return Codec, (
            ours.bits,
            self.backend,
            ours.refine,
            ours.time_share,
            ours.coder,
            ours.uneven,
        )

    def frame_size(self, layout: Blocks) -> int:
        return budget_bytes(layout.numel, self.bits) if layout.numel else 0

    def encode(
        self,
        x: torch.Tensor,
        layout: Blocks,
        draw: Draw,
        memory: Memory,
        frame: torch.Tensor,
        solutions: Solutions | None = None,
        keep: bool = False,
    ) -> None:
        """Fill all of `frame`, whose length is the budget. See `encode_batch`."""
        if layout.numel:
            batch = Batch([layout], [0], [len(frame)])
            self.encode_batch(x, batch, [draw], [memory], frame, solutions, keep)

    def encode_batch(
        self,
        x: torch.Tensor,
        batch: Batch,
        draws: Sequence[Draw],
        memories: Sequence[Memory],
        buffer: torch.Tensor,
        solutions: Solutions | None = None,
        keep: bool = False,
    ) -> None:
        """Fill the batch's frames. All add to the running sums of the first of `memories`.

        Pass one dict as `solutions` with all parts of a bucket, and the host solves the bucket once
        for all of them. Its values must then be in place before the first part is encoded.

        With `keep`, the encoded blocks of `x` are given up to the codec: they hold nothing of use
        until `decode` is told which of its frames was `kept` in them, and spares decoding that one.
        """
        for layout, size in zip(batch.layouts, batch.sizes, strict=True):
            _check(x, layout, buffer, size)
        driver = self.driver(x.device, x.dtype)
        jobs = [Job(d.key, d.noise, m.rate) for d, m in zip(draws, memories, strict=True)]
        work = x.detach(), batch, self.options, jobs, memories[0].totals, buffer
        if isinstance(driver, HostDriver):
            driver.encode(*work, solutions, keep)
        else:
            driver.encode(*work)

    def decode(
        self,
        frames: torch.Tensor,
        layout: Blocks,
        out: torch.Tensor,
        weight: float = 1.0,
        check: bool = False,
        kept: int | None = None,
    ) -> None:
        """Write `weight` times the sum of the rows of `frames`, taken in order, into `out`.

        A mean saturates at the largest number of the dtype, and a larger sum overflows to infinity.
        A GPU reports a frame that does not decode only with `check`, as the host must wait for it.
        """
        if not layout.numel:
            return
        _check(out, layout, frames, frames.shape[-1])
        driver = self.driver(out.device, out.dtype)
        how = Sum(weight, is_mean(weight, frames.shape[0]))
        if isinstance(driver, HostDriver):
            driver.decode(frames, layout, out.detach(), how, kept)
        else:
            driver.decode(frames, layout, out.detach(), how, self.options.coder, check)

    def decode_batch(self, buffer: torch.Tensor, batch: Batch, out: torch.Tensor) -> None:
        """Write each frame of the batch into its own blocks of `out`."""
        for layout, size in zip(batch.layouts, batch.sizes, strict=True):
            _check(out, layout, buffer, size)
        driver = self.driver(out.device, out.dtype)
        if isinstance(driver, HostDriver):
            driver.decode_batch(buffer, batch, out.detach())
        else:
            driver.decode_batch(buffer, batch, out.detach(), self.options.coder)

    def driver(
        self, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> DeviceBackend | HostDriver:
        if (device, dtype) not in self._drivers:
            check = partial(verify, dtype=dtype, coder=self.options.coder)
            backend = backends.load(self.backend, device, check)
            driver = backend if isinstance(backend, DeviceBackend) else HostDriver(backend)
            self._drivers[device, dtype] = driver
        return self._drivers[device, dtype]


def _check(flat: torch.Tensor, layout: Blocks, frames: torch.Tensor, size: int) -> None:
    check_dtype(flat.dtype)
    if flat.dim() != 1 or not flat.is_contiguous() or flat.shape[0] < layout.extent:
        raise ValueError(
            f"expected a flat, contiguous tensor of at least {layout.extent} values, "
            f"got shape {tuple(flat.shape)} and strides {flat.stride()}"
        )
    if frames.dtype != torch.uint8 or frames.stride(-1) != 1 or size % 4 or size < LEAST_BYTES:
        raise ValueError(f"{frames.dtype} of shape {tuple(frames.shape)} cannot hold frames")
