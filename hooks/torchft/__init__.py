"""Compression for torchft's DiLoCo and DDP, across its changing quorums."""

from typing import Any

from torchft import Manager

from .._common import ConfigSource, tell
from .._slow_links import resolve_for_slow_link
from ._seams import attach
from ._state import QuorumState

__all__ = ["register"]


def register(manager: Manager, config: ConfigSource = None, **options: Any) -> QuorumState:
    """Compress the sums and means that go through `manager`. Call it before the first quorum.

    `config` is a file of options, which keywords override. Every replica must register, with the
    same options. The result has `stats()`, `state_dict()` and `load_state_dict()`.
    """
    resolved = resolve_for_slow_link(config, options, "torchft")
    if not isinstance(manager, Manager):
        raise TypeError(f"register takes a torchft Manager, not a {type(manager).__name__}")
    state = attach(manager, resolved)
    tell(f"compressing the all-reduces of torchft to {resolved.bits:g} bits a value")
    return state
