"""Gradient compression for Lightning, over DDP, FSDP or DeepSpeed."""

import contextlib
import functools
import sys
from importlib import import_module
from typing import Any

from ecasq_comm.exchange import Stats

from ._common import ConfigSource
from ._trainers import attach, new_state

__all__ = ["ECASQCallback"]


def _callback_classes() -> list[Any]:
    """Lightning is published twice, and each Trainer takes only its own package's callbacks."""
    classes = []
    for package in ("lightning.pytorch", "pytorch_lightning"):
        with contextlib.suppress(ImportError):
            classes.append(import_module(package).Callback)
    if not classes:
        raise ModuleNotFoundError(
            'neither lightning nor pytorch_lightning can be imported; the extra "lightning" of '
            "ecasq-comm brings them",
            name="lightning",
        )
    return classes


class ECASQCallback(*_callback_classes()):  # type: ignore[misc]
    """Compresses the gradients in `trainer.fit`, on any device.

    `config` is a file of options, which keywords override. The state goes with the trainer's
    checkpoints.
    """

    def __init__(self, config: ConfigSource = None, **options: Any) -> None:
        self._state = new_state(config, options)

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        attach(trainer.strategy.model, self._state)

    def on_after_setup(self, fabric: Any, module: Any) -> None:
        """Fabric takes callbacks too, and calls this for each model that it sets up."""
        attach(module, self._state)

    def stats(self) -> Stats:
        """What this rank has sent so far."""
        return self._state.stats()

    def state_dict(self) -> dict[str, Any]:
        return self._state.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state.load_state_dict(state_dict)


def _follow_setup_module(fabric_class: Any) -> None:
    """`fabric.setup_module`, unlike `fabric.setup`, calls no callback. Have it call ours."""
    stock = fabric_class.setup_module

    @functools.wraps(stock)
    def setup_module(fabric: Any, *args: Any, **kwargs: Any) -> Any:
        module = stock(fabric, *args, **kwargs)
        for callback in fabric._callbacks:
            if isinstance(callback, ECASQCallback):
                callback.on_after_setup(fabric, module)
        return module

    fabric_class.setup_module = setup_module


for _package in sys.modules.keys() & {"lightning.fabric", "lightning_fabric"}:
    _follow_setup_module(sys.modules[_package].Fabric)
