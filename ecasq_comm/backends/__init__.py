"""The same kernels three times, and the choice between them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from functools import cache
from pkgutil import extend_path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import torch

    from .interface import Backend

    Check = Callable[[Backend, torch.device], None]  # raises `Unavailable`

__path__ = extend_path(__path__, __name__)

NAMES = ("auto", "reference", "cpu", "triton")
OLDEST_TRITON = (3, 4)


class Unavailable(RuntimeError):
    """A back end cannot run here. The message says why and what to do."""


def check_name(name: str) -> None:
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}, got {name!r}")


def load(name: str, device: torch.device, check: Check | None = None) -> Backend:
    """A new instance of the named back end, for tensors on `device`. Kernels must pass `check`."""
    if name != "auto":
        return _create(name, device, check)
    if device.type == "cuda":  # ROCm's devices go by this name too
        try:
            return _create("triton", device, check)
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


def describe(check: Check | None = None) -> dict[str, str]:
    """For each back end, what it would run on, or why it cannot."""
    import torch

    found = {}
    for name in NAMES[1:]:
        device = torch.device("cuda" if name == "triton" and torch.cuda.is_available() else "cpu")
        try:
            found[name] = f"available ({_create(name, device, check)})"
        except Unavailable as reason:
            found[name] = f"not available: {reason}"
    return found


def _create(name: str, device: torch.device, check: Check | None = None) -> Backend:
    from .host import HostBackend

    if name == "reference":
        from .reference import ReferenceKernels

        return HostBackend(ReferenceKernels())
    if name == "cpu":
        try:
            from .cpu.kernels import CpuKernels
        except ImportError as error:
            raise Unavailable(
                f"the C++ extension did not load ({error}); reinstall ecasq-comm with a C++17 "
                "compiler at hand"
            ) from error
        return HostBackend(CpuKernels())
    backend = _triton_backend()(device)
    if check:
        check(backend, device)
    return backend


def _triton_backend() -> Callable[[torch.device], Backend]:
    """The version is looked at first, as an old Triton cannot even declare the kernels."""
    try:
        from triton import __version__ as version

        if tuple(map(int, re.findall(r"\d+", version)[:2])) >= OLDEST_TRITON:
            from .triton import TritonBackend

            return TritonBackend
    except Exception as error:
        raise Unavailable(f"Triton did not load ({error}); install the `triton` extra") from error
    raise Unavailable(
        f"Triton {version} is too old; use torch 2.8 or newer, which brings Triton 3.4 or newer"
    )


@cache
def _warn_once(reason: str) -> None:
    warnings.warn(f"ecasq-comm: {reason}, which is much slower.", RuntimeWarning, stacklevel=2)
