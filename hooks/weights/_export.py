"""Makes `state_dict()` exact where a module holds rounded weights.

Only its owner knows the exact value of a weight. But `state_dict()` is no collective, and scripts
often call it on one rank, where a gather would hang. So a rank first waits a little for the others.
"""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch.distributed as dist
from torch import Tensor, nn

from ecasq_comm.exchange.plans import digest

PATIENCE_SECONDS = 10.0  # halved by each wait in vain, so that those of a run add up to twice this
_POLL_SECONDS = 0.01


class Weights(Protocol):
    """Knows which parameters are rounded now, which is the same on all ranks."""

    def is_rounded(self, parameter: Tensor) -> bool: ...

    def exact(self, parameter: Tensor) -> Tensor:
        """A copy with the values that the stock framework would hold. All ranks call this."""


class Exporter:
    """Hooks the `state_dict()` of a model, and of each of its modules."""

    def __init__(self, model: nn.Module, weights: Weights, group: dist.ProcessGroup) -> None:
        self._model, self._weights, self._group = model, weights, group
        self._places = {parameter: place for place, parameter in enumerate(model.parameters())}
        self._patience = PATIENCE_SECONDS
        self._rounds: Counter[int] = Counter()
        hook = _Hook(self._replace)
        modules: list[Any] = list(model.modules())
        self._handles = [module._register_state_dict_hook(hook) for module in modules]

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()

    def _replace(self, module: nn.Module, state: dict[str, Any], prefix: str) -> None:
        if prefix and module is not self._model:  # the outermost call sees to it
            return
        rounded = [each for each in module.parameters() if self._weights.is_rounded(each)]
        # With `keep_vars` the entries are the parameters themselves, and must stay so.
        entries = {key: value for key, value in state.items() if type(value) is Tensor}
        if not rounded or any(isinstance(value, nn.Parameter) for value in state.values()):
            return
        if not self._meet([self._places[each] for each in rounded]):
            warnings.warn(
                "ecasq: state_dict() was not called on all ranks at once, so under 'weight_bits' "
                "it holds the rounded weights that this rank computes with. For the exact ones, "
                "call it on every rank and save on one, or use save_checkpoint",
                RuntimeWarning,
                stacklevel=4,
            )
            return
        # On the host, as a second copy of the model may not fit on the device.
        exact = {_identity(each): self._weights.exact(each).cpu() for each in rounded}
        state.update({key: exact.get(_identity(value), value) for key, value in entries.items()})

    def _meet(self, places: Sequence[int]) -> bool:
        """Whether all ranks came for these parameters. All that came get the same answer."""
        store: Any = dist.distributed_c10d._get_process_group_store(self._group)
        name = digest((dist.get_process_group_ranks(self._group), places))
        while store.check([verdict := f"ecasq/state_dict/{name}/{self._rounds[name]}"]):
            self._rounds[name] += 1  # that round is over
        everyone = store.add(f"{verdict}/arrivals", 1) == self._group.size()
        deadline = time.monotonic() + self._patience
        while not (everyone or store.check([verdict]) or time.monotonic() > deadline):
            time.sleep(_POLL_SECONDS)
        # Only the first verdict is stored, and it is returned to all.
        met: bool = store.compare_set(verdict, "", "met" if everyone else "missed") == b"met"
        self._patience = PATIENCE_SECONDS if met else self._patience / 2
        return met


def _identity(tensor: Tensor) -> tuple[int, tuple[int, ...]]:
    return (tensor.data_ptr(), tuple(tensor.shape)) if not tensor.is_sparse else (0, ())


class _Hook:
    """Does nothing in a copy or a pickle of the model, whose weights are no longer ours."""

    def __init__(self, replace: Callable[[nn.Module, dict[str, Any], str], None] | None = None):
        self._replace = replace

    def __call__(self, module: nn.Module, state: dict[str, Any], prefix: str, _: object) -> None:
        if self._replace is not None:
            self._replace(module, state, prefix)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Hook, ()
