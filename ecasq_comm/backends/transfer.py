"""From the host to a device, without waiting for the device."""

from typing import Any

import numpy.typing as npt
import torch


def upload(array: npt.NDArray[Any], device: torch.device | str) -> torch.Tensor:
    """On a GPU the copy is queued on the current stream, which any other reader must wait for.

    Only a copy from pinned memory is sure not to block. Torch keeps that memory until it is done.
    """
    tensor = torch.from_numpy(array)
    if torch.device(device).type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)
