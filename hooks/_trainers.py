"""What the trainers share: each chooses a wrapper for its model, and saves to a folder."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ._common import ConfigSource, resolve
from ._wrappers import as_module, nothing_wrapped
from .ddp import ECASQState


def new_state(config: ConfigSource, options: dict[str, Any]) -> ECASQState:
    """A state that suits whichever wrapper the trainer will choose."""
    return ECASQState(**asdict(resolve(config, options)))


def attach(model: nn.Module, state: ECASQState) -> None:
    """Compress the gradients of a wrapped model. Does nothing if `state` does so already."""
    if not state._attach(as_module(model)):
        nothing_wrapped(model, may_be_alone=True)


def save_state(state: ECASQState, folder: str, index: int = 0) -> None:
    """Write the state of a trainer's `index`-th model into a checkpoint."""
    torch.save(state.state_dict(), _file(folder, index))


def load_state(state: ECASQState, folder: str, index: int = 0) -> None:
    """Read it back. The checkpoint of an uncompressed run has none, and changes nothing."""
    if _file(folder, index).exists():
        state.load_state_dict(torch.load(_file(folder, index), weights_only=True))


def _file(folder: str, index: int) -> Path:
    return Path(folder, f"ecasq_{index}.pt" if index else "ecasq.pt")
