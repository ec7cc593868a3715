"""Which devices the kernels can serve, and the way into them."""

from contextlib import AbstractContextManager

import torch
import triton

from .. import Unavailable
from ..interface import Blocks, Policy
from ..wire import Noise
from . import schedule
from .launch import GPU_TILES, INTERPRETED, WIDE_TILES


class TritonBackend:
    """A `DeviceBackend`. It works on the current stream, and keeps nothing between calls."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self.tiles = WIDE_TILES if INTERPRETED else GPU_TILES
        if tuple(map(int, triton.__version__.split(".")[:2])) < (3, 4):
            raise Unavailable(f"Triton {triton.__version__} is too old; install 3.4 or newer")
        if device.type == "cuda" and not INTERPRETED:
            self._check_driver()
        elif device.type == "cpu" and not INTERPRETED:
            raise Unavailable(
                "Triton needs tensors on a CUDA or ROCm GPU; to interpret its kernels on CPU "
                "tensors, set TRITON_INTERPRET=1 before Triton is imported"
            )
        elif device.type not in ("cpu", "cuda"):
            raise Unavailable(f"the Triton kernels do not run on {device.type} tensors")

    def _check_driver(self) -> None:
        """Triton builds its driver with a C compiler at first use, which fails in many ways."""
        try:
            with self._running():
                triton.runtime.driver.active.get_current_target()
        except Exception as error:
            raise Unavailable(f"Triton cannot drive {self._device} ({error})") from error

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
        blocks: Blocks,
        policy: Policy,
        key: int,
        noise: Noise,
        rate: torch.Tensor,
        totals: torch.Tensor,
        frame: torch.Tensor,
    ) -> None:
        with self._running():
            schedule.encode(self.tiles, x, blocks, policy, key, noise, rate, totals, frame)

    def decode(
        self, frames: torch.Tensor, blocks: Blocks, out: torch.Tensor, weight: float, check: bool
    ) -> None:
        with self._running():
            inbox = schedule.decode(self.tiles, frames, blocks, out, weight)
        if check:
            inbox.check()
