"""The same kernels three times, and the choice between them."""

from __future__ import annotations

import warnings
from functools import cache
from pkgutil import extend_path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import torch

    from .interface import DeviceBackend, HostBackend

__path__ = extend_path(__path__, __name__)

NAMES = ("auto", "reference", "cpu", "triton")


class Unavailable(RuntimeError):
    """A back end cannot run here. The message says why and what to do."""


def check_name(name: str) -> None:
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}, got {name!r}")


def load(name: str, device: torch.device) -> HostBackend | DeviceBackend:
    """A new instance of the named back end, for tensors on `device`."""
    if name != "auto":
        return _create(name, device)
    if device.type == "cuda":  # ROCm's devices go by this name too
        try:
            return _create("triton", device)
        except Unavailable as reason:
            _warn_once(f"{reason}. GPU tensors are copied to the host and coded there")
    elif device.type != "cpu":
        _warn_once(
            f"no kernels for {device.type}: its tensors are copied to the host and coded there"
        )
    try:
        return _create("cpu", device)
    except Unavailable as reason:
        _warn_once(f"{reason}. Using the reference back end")
        return _create("reference", device)


def describe() -> dict[str, str]:
    """For each back end, what it would run on, or why it cannot."""
    import torch

    found = {}
    for name in NAMES[1:]:
        device = torch.device("cuda" if name == "triton" and torch.cuda.is_available() else "cpu")
        try:
            found[name] = f"available ({_create(name, device)})"
        except Unavailable as reason:
            found[name] = f"not available: {reason}"
    return found


def _create(name: str, device: torch.device) -> HostBackend | DeviceBackend:
    if name == "reference":
        from .reference import ReferenceBackend

        return ReferenceBackend()
    if name == "cpu":
        try:
            from .cpu.backend import CpuBackend
        except ImportError as error:
            raise Unavailable(
                f"the C++ extension did not load ({error}); reinstall ecasq-comm with a C++17 "
                "compiler at hand"
            ) from error
        return CpuBackend()
    try:
        from .triton import TritonBackend
    except ImportError as error:
        raise Unavailable(f"Triton did not load ({error}); install the `triton` extra") from error
    return TritonBackend(device)


@cache
def _warn_once(reason: str) -> None:
    warnings.warn(f"ecasq-comm: {reason}, which is much slower.", RuntimeWarning, stacklevel=2)
