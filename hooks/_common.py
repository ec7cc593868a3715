"""What the adapters do alike: take their options, and say that compression is on."""

import logging
import os
import sys
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch.distributed as dist

from ecasq_comm.config import Config, load_config

ConfigSource = Config | str | os.PathLike[str] | None

_log = logging.getLogger("ecasq_comm")


def resolve(config: ConfigSource, options: Mapping[str, Any]) -> Config:
    """`config`, or the file that it names, with `options` on top."""
    if not isinstance(config, Config):
        config = Config() if config is None else load_config(config)
    return Config.from_options({**asdict(config), **options})


def tell(message: str) -> None:
    """Log one line on rank 0. It shows unless the "ecasq_comm" logger has a level above INFO."""
    if _log.level > logging.INFO or (dist.is_initialized() and dist.get_rank() != 0):
        return
    line = f"ecasq: {message}"
    if _log.hasHandlers():
        _log.handle(_log.makeRecord(_log.name, logging.INFO, __file__, 0, line, (), None))
    else:
        print(line, file=sys.stderr, flush=True)


def announce(config: Config, framework: str) -> None:
    """Say that `framework`'s gradients are compressed."""
    warmup = f", after {config.warmup_steps} exact steps" if config.warmup_steps else ""
    tell(f"compressing the gradients of {framework} to {config.bits:g} bits a value{warmup}")
