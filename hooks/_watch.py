"""The check that all adapters share: it warns of gradients that go past the compressor.

An adapter notes what it reduces. After each step of an optimizer that holds a parameter of a
watched model, every gradient that the optimizer used must have been noted. So the check needs no
list of the ways round the compressor. It sends nothing, and reads no gradient while all is well.

Parameters are known by `id`: `Module.to` cannot swap a tensor that has a weak reference.
"""

import functools
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook

# Optimizer steps that one reduction may serve: optimizers nest, and some loops step twice.
_PATIENCE = 3
_MODELS: "WeakKeyDictionary[nn.Module, Watch]" = WeakKeyDictionary()
_PENDING: set[Callable[[], None]] = set()


class Watch:
    """Knows how many optimizer steps ago each thing passed the compressor."""

    def __init__(self, advice: str) -> None:
        self.known: set[int] = set()
        self.reported: set[int] = set()
        self.advice = advice
        self._ages: dict[int, int] = {}

    def passed(self, things: Iterable[object]) -> None:
        self._ages.update(dict.fromkeys(map(id, things), 0))

    def step(self, keys: Collection[int]) -> set[int]:
        """Count an optimizer step for the things with these ids, and return the overdue ones."""
        self._ages.update({key: self._ages[key] + 1 for key in keys if key in self._ages})
        return {key for key in keys if self._ages.get(key, _PATIENCE + 1) > _PATIENCE}

    def holds_any(self, keys: Collection[int]) -> bool:
        return not (self.known.isdisjoint(keys) and self._ages.keys().isdisjoint(keys))

    def warn(self, what: str) -> None:
        warnings.warn(
            f"ecasq: {what} bypassed the compressor, and went uncompressed or were not reduced "
            f"at all. {self.advice}",
            RuntimeWarning,
            stacklevel=2,
        )


def watch(model: nn.Module, advice: str) -> Watch:
    """Watch `model` for as long as it lives. `advice` names the likely causes of a bypass."""
    _listen()
    each = _MODELS.setdefault(model, Watch(advice))  # two adapters may share a model
    each.advice, each.known = advice, set()
    return each


def is_watched(model: nn.Module) -> bool:
    return model in _MODELS


def before_next_check(find_models: Callable[[], None]) -> None:
    """Call `find_models` once, at the next step of any optimizer."""
    _listen()
    _PENDING.add(find_models)


@functools.cache
def _listen() -> None:
    register_optimizer_step_post_hook(_after_step)


def _after_step(optimizer: Optimizer, *_: Any) -> None:
    if torch.compiler.is_compiling() or not dist.is_initialized() or dist.get_world_size() == 1:
        return
    while _PENDING:
        _PENDING.pop()()
    groups = optimizer.param_groups
    used = {id(p): p for group in groups for p in group["params"] if p.grad is not None}
    for model, each in _MODELS.items():
        # No sooner, because loading a model or moving it may replace its parameters.
        each.known = each.known or set(map(id, model.parameters()))
    watches = {model: each for model, each in _MODELS.items() if each.holds_any(used)}
    if not watches:
        return
    overdue = set.intersection(*(each.step(used) - each.reported for each in watches.values()))
    # A gradient that `zero_grad` has only zeroed was not computed, so not sent either.
    late = {key: p for key, p in used.items() if key in overdue and _is_nonzero(p.grad)}
    if late:
        model, each = next(
            (pair for pair in watches.items() if pair[1].holds_any(late)), [*watches.items()][-1]
        )
        each.reported |= late.keys()
        each.warn(_describe(late, len(used), model))


def _is_nonzero(gradient: Any) -> bool:
    local = getattr(gradient, "_local_tensor", gradient)  # of a DTensor, which would communicate
    return bool((local._values() if local.is_sparse else local).any())


def _describe(late: dict[int, Tensor], total: int, model: nn.Module) -> str:
    names = [repr(name) for name, parameter in model.named_parameters() if id(parameter) in late]
    listed = ", ".join(names[:3]) + (", ..." if len(late) > len(names[:3]) else "")
    return (
        f"the gradients of {len(late)} of an optimizer's {total} parameters "
        f"({listed if names else 'outside the registered model'})"
    )
