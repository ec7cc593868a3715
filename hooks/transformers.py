"""Gradient compression for the Hugging Face Trainer, over DDP, FSDP or DeepSpeed."""

from typing import Any

from transformers import Trainer, TrainerCallback

from ._common import ConfigSource
from ._trainers import attach, load_state, new_state, save_state
from .ddp import ECASQState

__all__ = ["register"]


def register(trainer: Trainer, config: ConfigSource = None, **options: Any) -> ECASQState:
    """Compress the gradients in every later `trainer.train()`.

    `config` is a file of options, which keywords override. The result has `stats()`, and its
    state goes with the trainer's checkpoints.
    """
    state = new_state(config, options)
    trainer.add_callback(_Attach(trainer, state))
    _attach_engine_early(trainer.accelerator, state)

    # A callback is not told which checkpoint a run resumes from, so go with the optimizer.
    save, load = trainer._save_optimizer_and_scheduler, trainer._load_optimizer_and_scheduler

    def save_too(output_dir: str) -> None:
        save(output_dir)
        if trainer.args.should_save:
            save_state(state, output_dir)

    def load_too(checkpoint: str | None) -> None:
        load(checkpoint)
        if checkpoint is not None:
            load_state(state, checkpoint)

    vars(trainer).update(
        _save_optimizer_and_scheduler=save_too, _load_optimizer_and_scheduler=load_too
    )
    return state


def _attach_engine_early(accelerator: Any, state: ECASQState) -> None:
    """DeepSpeed loads its checkpoint before any callback, and `weight_bits` must see that."""
    stock = accelerator.prepare

    def prepare(*args: Any, **kwargs: Any) -> Any:
        prepared = stock(*args, **kwargs)
        # An engine that comes without an optimizer is for evaluation.
        if isinstance(prepared, tuple) and hasattr(prepared[0], "zero_optimization_stage"):
            attach(prepared[0], state)
        return prepared

    accelerator.prepare = prepare


class _Attach(TrainerCallback):
    """The trainer wraps its model only once training starts."""

    def __init__(self, trainer: Trainer, state: ECASQState) -> None:
        self._trainer = trainer
        self._state = state

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        attach(self._trainer.model_wrapped, self._state)
