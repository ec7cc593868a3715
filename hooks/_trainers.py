"""What the trainers share: each wraps a model in DDP, FSDP2 or DeepSpeed, and saves to a folder."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ecasq_comm.config import SECTION

from . import fsdp
from ._common import ConfigSource, announce, resolve, tell
from .ddp import ECASQState, ecasq_hook
from .deepspeed import _engine


def new_state(config: ConfigSource, options: dict[str, Any]) -> ECASQState:
    """A state that suits whichever wrapper the trainer will choose."""
    return ECASQState(**asdict(resolve(config, options)))


def attach(model: nn.Module, state: ECASQState) -> None:
    """Compress the gradients of a wrapped model. Does nothing if `state` does so already."""
    deepspeed = sys.modules.get("deepspeed")
    for module in model.modules():  # torch.compile and Fabric add wrappers of their own
        if isinstance(module, DistributedDataParallel):
            return _attach_ddp(module, state)
        if deepspeed and isinstance(module, deepspeed.DeepSpeedEngine):
            return _attach_deepspeed(module, state)
    if fsdp.sharded_modules(model):
        fsdp.attach(model, state)
    elif dist.is_initialized() and dist.get_world_size() > 1:
        raise TypeError(
            f"cannot compress the gradients of a {type(model).__name__}: expected a model that "
            "was prepared for DDP, FSDP2 or DeepSpeed"
        )
    else:
        tell("this is the only process, so there are no gradients to send")


def _attach_ddp(model: DistributedDataParallel, state: ECASQState) -> None:
    if not any(theirs is state for _, theirs in model._comm_hooks):
        state.process_group = model.process_group
        model.register_comm_hook(state, ecasq_hook)
        announce(state.config, "DDP")


def _attach_deepspeed(engine: Any, state: ECASQState) -> None:
    if SECTION in engine._config._param_dict:
        raise ValueError(
            f'compression is asked for twice: by the "{SECTION}" entry of the DeepSpeed config, '
            "which needs only install(), and through the trainer. Drop one of them."
        )
    if vars(engine).get("ecasq") is not state:
        _engine.attach(engine, state)


def save_state(state: ECASQState, folder: str, index: int = 0) -> None:
    """Write the state of a trainer's `index`-th model into a checkpoint."""
    torch.save(state.state_dict(), _file(folder, index))


def load_state(state: ECASQState, folder: str, index: int = 0) -> None:
    """Read it back. The checkpoint of an uncompressed run has none, and changes nothing."""
    if _file(folder, index).exists():
        state.load_state_dict(torch.load(_file(folder, index), weights_only=True))


def _file(folder: str, index: int) -> Path:
    return Path(folder, f"ecasq_{index}.pt" if index else "ecasq.pt")
