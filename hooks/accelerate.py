"""Gradient compression for Hugging Face Accelerate, over DDP, FSDP or DeepSpeed."""

from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, ref

from torch import nn

from ._common import ConfigSource
from ._trainers import attach, load_state, new_state, save_state
from ._watch import before_next_check, is_watched, watch
from .ddp import ECASQState

if TYPE_CHECKING:
    from accelerate import Accelerator

__all__ = ["register"]

# How many models each accelerator compresses, to keep their checkpoint files apart.
_counts: "WeakKeyDictionary[Accelerator, int]" = WeakKeyDictionary()


def register(
    accelerator: "Accelerator", model: nn.Module, config: ConfigSource = None, **options: Any
) -> ECASQState:
    """Compress the gradients of `model`, as `accelerator.prepare` returned it, or of each such
    model inside it.

    `config` is a file of options, which keywords override. The result has `stats()`, and its
    state goes with `accelerator.save_state` and `load_state`.
    """
    state = new_state(config, options)
    attach(model, state)
    before_next_check(partial(_watch_the_others, ref(accelerator)))
    index = _counts.get(accelerator, 0)
    _counts[accelerator] = index + 1

    # Not register_for_checkpointing: that would refuse the checkpoints of an uncompressed run.
    def save(models: Any, weights: Any, folder: str) -> None:
        on_each_node = accelerator.project_configuration.save_on_each_node
        if accelerator.is_local_main_process if on_each_node else accelerator.is_main_process:
            save_state(state, folder, index)

    def load(models: Any, folder: str) -> None:
        load_state(state, folder, index)

    accelerator.register_save_state_pre_hook(save)
    accelerator.register_load_state_pre_hook(load)
    return state


def _watch_the_others(accelerator: "ref[Accelerator]") -> None:
    """A user who registers one of several prepared models may think that it covers them all."""
    for model in getattr(accelerator(), "__dict__", {}).get("_models", ()):
        is_deepspeed = hasattr(model, "zero_optimization_stage")  # whose check goes by steps
        if not (is_deepspeed or is_watched(model)):
            watch(model, "Register each model that accelerator.prepare returned.")
