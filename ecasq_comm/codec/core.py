"""The codec that the exchanges use: blocks of a flat tensor to frames of fixed size, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import torch

from .. import backends
from ..backends.interface import Backend, Batch, Blocks, Job, Options, Solutions, Sum, Total
from ..backends.margins import CODERS, MAX_BITS, MIN_BITS, RICE_FROM
from ..format.base import DTYPES, LEAST_BYTES
from ..format.envelope import budget_bytes
from ..format.sums import is_mean
from .random_key import RandomKey
from .selfcheck import verify


@dataclass(frozen=True)
class LambdaCache:
    """What a recurring bucket keeps between steps. It stays on the bucket's device."""

    rate: torch.Tensor  # the cached λ, or NaN; it shortens the search and does not steer it
    totals: torch.Tensor  # running sums, indexed by `Total`

    @staticmethod
    def new(device: torch.device | str = "cpu") -> "LambdaCache":
        return LambdaCache(
            torch.full((1,), math.nan, dtype=torch.float64, device=device),
            torch.zeros(len(Total), dtype=torch.float64, device=device),
        )


def _check_bits(bits: object) -> float:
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
        self.bits, self.backend = _check_bits(bits), backend
        if coder == "auto":
            coder = "rice" if self.bits >= RICE_FROM else "rans"
        self.options = Options(self.bits, coder, refine, time_share, uneven)
        self._loaded: dict[tuple[torch.device, torch.dtype], Backend] = {}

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
        key: RandomKey,
        cache: LambdaCache,
        frame: torch.Tensor,
        solutions: Solutions | None = None,
        keep: bool = False,
    ) -> None:
        """Fill all of `frame`, whose length is the budget. See `encode_batch`."""
        if layout.numel:
            batch = Batch([layout], [0], [len(frame)])
            self.encode_batch(x, batch, [key], [cache], frame, solutions, keep)

    def encode_batch(
        self,
        x: torch.Tensor,
        batch: Batch,
        keys: Sequence[RandomKey],
        caches: Sequence[LambdaCache],
        buffer: torch.Tensor,
        solutions: Solutions | None = None,
        keep: bool = False,
    ) -> None:
        """Fill the batch's frames. All add to the running sums of the first of `caches`.

        Pass one dict as `solutions` with all parts of a bucket, and the host solves the bucket once
        for all of them. Its values must then be in place before the first part is encoded.

        With `keep`, the encoded blocks of `x` are given up to the codec: they hold nothing of use
        until `decode` is told which of its frames was `kept` in them, and spares decoding that one.
        """
        _check(x, batch.extent, buffer, batch.sizes)
        jobs = [Job(k.shared, k.noise, c.rate) for k, c in zip(keys, caches, strict=True)]
        self.backend_for(x.device, x.dtype).encode(
            x.detach(), batch, self.options, jobs, caches[0].totals, buffer, solutions, keep
        )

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
        _check(out, layout.extent, frames, frames.shape[-1:])
        how = Sum(weight, is_mean(weight, frames.shape[0]))
        backend = self.backend_for(out.device, out.dtype)
        backend.decode(frames, layout, out.detach(), how, self.options.coder, check, kept)

    def decode_batch(self, buffer: torch.Tensor, batch: Batch, out: torch.Tensor) -> None:
        """Write each frame of the batch into its own blocks of `out`."""
        _check(out, batch.extent, buffer, batch.sizes)
        backend = self.backend_for(out.device, out.dtype)
        backend.decode_batch(buffer, batch, out.detach(), self.options.coder)

    def backend_for(self, device: torch.device, dtype: torch.dtype = torch.float32) -> Backend:
        if (device, dtype) not in self._loaded:
            check = partial(verify, dtype=dtype, coder=self.options.coder)
            self._loaded[device, dtype] = backends.load(self.backend, device, check)
        return self._loaded[device, dtype]


def _check(flat: torch.Tensor, extent: int, frames: torch.Tensor, sizes: Sequence[int]) -> None:
    check_dtype(flat.dtype)
    if flat.dim() != 1 or not flat.is_contiguous() or flat.shape[0] < extent:
        raise ValueError(
            f"expected a flat, contiguous tensor of at least {extent} values, "
            f"got shape {tuple(flat.shape)} and strides {flat.stride()}"
        )
    whole_words = math.gcd(*sizes) % 4 == 0 and min(sizes) >= LEAST_BYTES
    if frames.dtype != torch.uint8 or frames.stride(-1) != 1 or not whole_words:
        raise ValueError(f"{frames.dtype} of shape {tuple(frames.shape)} cannot hold frames")
