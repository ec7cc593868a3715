"""Which devices the kernels can serve, and the way into them."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
import triton

from ...format.base import PREFIX, Mode, damaged, identify
from ...format.draws import checksum
from .. import Unavailable
from ..interface import Batch, Blocks, Job, Options, Solutions, Sum
from . import decoding, encoding
from .batches import Placed, Planned
from .launch import GPU_TILES, INTERPRETED, WIDE_TILES

_Built = TypeVar("_Built")


class TritonBackend:
    """A `Backend`. It works on the current stream, and keeps only what layouts imply."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self.tiles = WIDE_TILES if INTERPRETED else GPU_TILES
        self._check_device()
        self._built = weakref.WeakKeyDictionary[Blocks, dict[Hashable, Any]]()
        self._unread: torch.Tensor | None = None  # takes the faults that nobody waits for

    def _check_device(self) -> None:
        if self._device.type not in ("cpu", "cuda"):
            raise Unavailable(f"the Triton kernels do not run on {self._device.type} tensors")
        if INTERPRETED:
            return
        if self._device.type == "cpu":
            raise Unavailable(
                "Triton needs tensors on a CUDA or ROCm GPU; to interpret its kernels on CPU "
                "tensors, set TRITON_INTERPRET=1 before Triton is imported"
            )
        try:  # Triton builds its driver at first use, which fails in many ways
            with self._running():
                triton.runtime.driver.active.get_current_target()
        except Exception as error:
            raise Unavailable(
                f"Triton cannot drive {self._device} ({error}); it needs the GPU's driver, a C "
                "compiler and Python's headers"
            ) from error

    def __str__(self) -> str:
        if INTERPRETED:
            return f"Triton {triton.__version__}, interpreted on the CPU"
        return f"Triton {triton.__version__} on {torch.cuda.get_device_name(self._device)}"

    def _running(self) -> AbstractContextManager[object]:
        if INTERPRETED:
            from .interpreter import interpreting

            return interpreting()
        return torch.cuda.device(self._device)  # Triton launches on the current device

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
        planned = self._once(batch, options, lambda: Planned.of(batch, options))
        aligned = _aligned(buffer)
        with self._running():
            encoding.encode(self.tiles, planned, options, x, jobs, totals, aligned)
        if aligned is not buffer:
            for frame, written in zip(batch.frames(buffer), batch.frames(aligned), strict=True):
                frame.copy_(written)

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
        frames = _aligned(frames)
        senders, size = frames.shape
        batch = Batch(
            [blocks], [row * frames.stride(0) for row in range(senders)], [size] * senders
        )
        if not check:
            self._decode(frames, batch, out, how, coder == "rans", self._unread_fault())
            return
        prefixes = frames[:, : PREFIX.size].cpu().numpy()
        modes = [identify(row.tobytes(), blocks.fingerprint).mode for row in prefixes]
        fault = torch.zeros(1, dtype=torch.int32, device=out.device)
        self._decode(frames, batch, out, how, Mode.RANS in modes, fault)
        if fault.item():
            raise damaged("it does not decode")

    def decode_batch(
        self, buffer: torch.Tensor, batch: Batch, out: torch.Tensor, coder: str
    ) -> None:
        how, fault = Sum(1.0, True), self._unread_fault()
        self._decode(_aligned(buffer), batch, out, how, coder == "rans", fault)

    def checksum(self, words: torch.Tensor) -> int:
        return checksum(words)

    def _decode(
        self,
        buffer: torch.Tensor,
        batch: Batch,
        out: torch.Tensor,
        how: Sum,
        with_rans: bool,
        fault: torch.Tensor,
    ) -> None:
        placed = self._once(
            batch, None, lambda: Placed.of(batch.layouts, batch.offsets, batch.sizes)
        )
        with self._running():
            decoding.decode(self.tiles, placed, buffer, out, how, with_rans, fault)

    def _unread_fault(self) -> torch.Tensor:
        if self._unread is None:
            self._unread = torch.empty(1, dtype=torch.int32, device=self._device)
        return self._unread

    def _once(self, batch: Batch, purpose: Hashable, build: Callable[[], _Built]) -> _Built:
        """What is built for a batch lasts as long as its first layout."""
        built: dict[Hashable, _Built] = self._built.setdefault(batch.layouts[0], {})
        key = purpose, *map(weakref.ref, batch.layouts), *batch.offsets, *batch.sizes
        if (found := built.get(key)) is None:
            found = built[key] = build()
        return found


def _aligned(frames: torch.Tensor) -> torch.Tensor:
    """Kernels read and write 32-bit fields, and a misaligned one would end the CUDA context."""
    if all(step % 4 == 0 for step in (frames.data_ptr(), *frames.stride()[:-1])):
        return frames
    return frames.clone(memory_format=torch.contiguous_format)
