"""What differs between two runs of one plan."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch

from ..codec import Solutions


@dataclass(frozen=True)
class Encoding:
    """The frames of one piece of weights: made by the first gather, and sent again by later ones.

    `key` names the draws. Take a new `Encoding` when the values change.
    """

    key: int
    frames: dict[int, torch.Tensor] = field(default_factory=dict)  # by offset in the piece


@dataclass(frozen=True)
class Call:
    """The tensors and the randomness of one reduction or gather."""

    flat: torch.Tensor
    out: torch.Tensor  # written by the last hop; hops before it write into `flat`
    seed: int
    index: int
    paired: bool
    slot: int = 0  # tells apart the tensors that share a plan, so that each keeps its own λ
    solutions: Solutions = field(default_factory=dict)
    # Of a gather: see `Reducer.all_gather`.
    previous: torch.Tensor | None = None
    encodings: Sequence[Encoding | None] | None = None
