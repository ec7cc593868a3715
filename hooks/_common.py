"""What the adapters do alike: take their options, check their footing, and say what is on."""

import gc
import logging
import os
import sys
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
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


def announce(config: Config, framework: str, weights: bool = False) -> None:
    """Say that `framework`'s gradients are compressed, and its `weights` if it gathers any."""
    warmup = f", after {config.warmup_steps} exact steps" if config.warmup_steps else ""
    budgets = f"{config.bits:g} bits a value"
    if weights and config.weight_bits is not None:
        budgets += f", and the weights to {config.weight_bits:g}"
    tell(f"compressing the gradients of {framework} to {budgets}{warmup}")


def require_members(thing: object, members: str, framework: str) -> None:
    """Refuse a torch in which `thing` lacks one of the private `members` that an adapter uses."""
    for member in members.split():
        if not hasattr(thing, member):
            raise RuntimeError(
                f"ecasq does not support {framework} in torch {torch.__version__}, whose "
                f"{type(thing).__name__} has no {member!r}"
            )


def refuse_weight_bits(config: Config, framework: str) -> None:
    """For a framework with no gather of weights that could be compressed."""
    if config.weight_bits is not None:
        raise ValueError(
            f"option 'weight_bits' would have no effect: under {framework} there is no gather of "
            "weights that ecasq can compress. It serves FSDP2 and ZeRO 1 to 3; leave it out here."
        )


def instances(kind: type) -> list[Any]:
    """The live objects of a class or its subclasses. It walks the heap, so call it seldom."""
    kinds = [kind]
    for each in kinds:
        kinds += each.__subclasses__()
    return [each for each in gc.get_referrers(*kinds) if issubclass(type(each), kind)]
