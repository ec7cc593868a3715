"""Gradient compression for Lightning, over DDP, FSDP2 or DeepSpeed."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from ecasq_comm.exchange import Stats

from ._common import ConfigSource
from ._trainers import attach, new_state

__all__ = ["ECASQCallback"]


class ECASQCallback(Callback):
    """Compresses the gradients in `trainer.fit`, on any device.

    `config` is a file of options, which keywords override. The state goes with the trainer's
    checkpoints.
    """

    def __init__(self, config: ConfigSource = None, **options: Any) -> None:
        self._state = new_state(config, options)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert trainer.strategy.model is not None
        attach(trainer.strategy.model, self._state)

    def stats(self) -> Stats:
        """What this rank has sent so far."""
        return self._state.stats()

    def state_dict(self) -> dict[str, Any]:
        return self._state.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state.load_state_dict(state_dict)
