"""Finds every data-parallel wrapper in a model, and hands each to its adapter."""

import sys
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ecasq_comm.config import SECTION
from ecasq_comm.exchange import Reducer

from . import _buckets, _fsdp1, fsdp
from ._common import announce, refuse_weight_bits, require_members, tell
from .deepspeed import _engine


def as_module(model: object) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"expected a torch.nn.Module, not a {type(model).__name__}; "
            "several models can go into one ModuleList, and trainers have adapters of their own in "
            "ecasq_comm.hooks.transformers, .accelerate and .lightning"
        )
    return model


def attach(model: nn.Module, state: Reducer, hooked: _buckets.HookedModels) -> bool:
    """Send through `state` whatever does not go through it yet. False if nothing is wrapped."""
    _buckets.in_use(state)
    engines = _of_class(model, "deepspeed", "DeepSpeedEngine")
    sharded = fsdp.sharded_modules(model)
    flat = _of_class(model, "torch.distributed.fsdp", "FullyShardedDataParallel")
    ddps = [each for each in model.modules() if isinstance(each, DistributedDataParallel)]
    replicated = _of_class(model, "torch.distributed._composable.replicate", "DDP")
    if not (engines or sharded or flat or ddps or replicated):
        return False
    if not (engines or sharded):
        refuse_weight_bits(state.config, "FSDP1" if flat else "DDP")

    new = [ddp for ddp in ddps if ddp not in hooked]
    for ddp in new:  # all before any, so that an error leaves none of them changed
        _buckets.check(ddp)
    for engine in engines:
        _attach_deepspeed(engine, state)
    if sharded:
        fsdp.attach(model, state, hooked.steps)
    if flat:
        _fsdp1.attach(model, flat, state, hooked.steps)
    for ddp in new:
        hooked.attach(state, ddp)
    if new:
        announce(state.config, "DDP" if len(new) == 1 else f"{len(new)} DDP models")
    if sum(_attach_replicate(module, state, hooked) for module in replicated):
        announce(state.config, "replicate")
    return True


def nothing_wrapped(model: nn.Module, may_be_alone: bool) -> None:
    """An error, unless the model's trainer leaves it bare because this is the only process."""
    if not may_be_alone or (dist.is_initialized() and dist.get_world_size() > 1):
        raise TypeError(
            "expected a model that was wrapped or prepared for DDP, FSDP2 or DeepSpeed (or FSDP1 "
            f"or replicate), not a plain {type(getattr(model, '_orig_mod', model)).__name__}"
        )
    tell("this is the only process, so there are no gradients to send")


def _of_class(model: nn.Module, home: str, name: str) -> list[Any]:
    """Imports nothing: if `home` was never imported, no module can be of its class."""
    kind = getattr(sys.modules.get(home), name, ())
    return [module for module in model.modules() if isinstance(module, kind)]


def _attach_deepspeed(engine: Any, state: Reducer) -> None:
    if SECTION in engine._config._param_dict:
        raise ValueError(
            f'compression is asked for twice: by the "{SECTION}" entry of the DeepSpeed config, '
            "which needs only install(), and through the trainer or register. Drop one of them."
        )
    if vars(engine).get("ecasq") is not state:
        _engine.attach(engine, state)


def _attach_replicate(module: nn.Module, state: Reducer, hooked: _buckets.HookedModels) -> bool:
    """`replicate` builds its DDP in the first forward pass, and takes no hook after that."""
    theirs = sys.modules["torch.distributed._composable.replicate"].replicate.state(module)
    require_members(theirs, "has_initialized register_comm_hook _comm_hook_args", "replicate")
    if vars(theirs).get("ecasq") is state:
        return False
    if "ecasq" in vars(theirs):
        raise _buckets.hook_conflict("ecasq_hook")
    for arguments, keywords in theirs._comm_hook_args:
        raise _buckets.hook_conflict((keywords.get("hook") or arguments[1]).__qualname__)
    if theirs.has_initialized:
        hooked.attach(state, theirs._ddp, module)
    else:
        stock = theirs.register_comm_hook

        def register_ours_too() -> None:
            stock()
            hooked.attach(state, theirs._ddp, module)

        theirs.register_comm_hook = register_ours_too
    theirs.ecasq = state
    return True
