"""The options of the adapters for slow links, where bytes are all that counts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ecasq_comm.config import Config

from ._common import ConfigSource, refuse_weight_bits, resolve


def resolve_for_slow_link(
    config: ConfigSource, options: Mapping[str, Any], framework: str
) -> Config:
    """As `resolve`, but the coder "auto" is rANS at every budget."""
    resolved = resolve(config, options)
    refuse_weight_bits(resolved, framework)
    return replace(resolved, coder="rans") if resolved.coder == "auto" else resolved
