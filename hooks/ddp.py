"""The communication hook for DistributedDataParallel."""

# No `from __future__ import annotations` here: DDP compares the hook's annotations with classes.

import os
import weakref
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Any

import torch
import torch.distributed as dist
from torch._C._distributed_c10d import GradBucket
from torch._compile import _disable_dynamo  # unlike torch.compiler.disable, imports lazily
from torch.futures import Future

from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer

from . import _wrappers
from ._buckets import HookedModels, expect_buckets
from ._common import ConfigSource, resolve


class ECASQState(Reducer):
    """The state of `ecasq_hook`. `process_group` must be the model's; options are `Config`'s."""

    _layers: weakref.WeakSet[torch.nn.Module] | None = None  # of the model, inside any wrapper
    _stepped = False  # since it was made or loaded

    def __init__(self, process_group: dist.ProcessGroup | None = None, **options: Any) -> None:
        super().__init__(Config.from_options(options), process_group)
        expect_buckets(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        expect_buckets(self)

    @classmethod
    def from_config(
        cls,
        path: str | os.PathLike[str],
        process_group: dist.ProcessGroup | None = None,
        **options: Any,
    ) -> "ECASQState":
        """Take the options from a YAML or JSON file, except those given as keywords."""
        return cls(process_group, **asdict(resolve(path, options)))

    @property
    def process_group(self) -> dist.ProcessGroup | None:
        return self.group

    @process_group.setter
    def process_group(self, group: dist.ProcessGroup | None) -> None:
        self.group = group

    def step(self) -> None:
        super().step()
        self._models.steps.clear()
        self._stepped = True

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        saved["steps"] += self._models.steps.under_way  # as when DDP skipped the last bucket
        return saved

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._models.steps.clear()
        self._stepped = False

    @cached_property
    def _models(self) -> HookedModels:
        return HookedModels(ecasq_hook)

    def _attach(self, model: torch.nn.Module) -> bool:
        """Compress all that is wrapped in `model`, or return False if nothing is.

        A trainer may bring another model than before. It starts from step 0, unless a checkpoint
        has just been loaded for it.
        """
        layers = weakref.WeakSet(each for each in model.modules() if each._parameters)
        if self._layers is not None and not layers <= self._layers:
            if self._stepped:
                self.load_state_dict(Reducer(self.config).state_dict())
            self._models.steps.retire()
        self._layers = layers
        return _wrappers.attach(model, self, self._models)


def ecasq_hook(state: ECASQState, bucket: GradBucket) -> Future[torch.Tensor]:
    """Replace a bucket by its compressed mean over the ranks, while the backward pass goes on."""
    if isinstance(bucket, tuple):
        future: Future[torch.Tensor] = _reduce_one_gradient(state, *bucket)
        return future
    return state._models.reduce(
        state, bucket.buffer(), bucket.parameters(), bucket.index(), bucket.is_last()
    )


@_disable_dynamo
def _reduce_one_gradient(
    state: ECASQState, gradient: torch.Tensor, parameter: torch.Tensor
) -> Future[torch.Tensor]:
    """torch.compile's "python_reducer" passes single gradients, and waits for no future."""
    real = torch.view_as_real(gradient) if gradient.is_complex() else gradient
    flat = real.contiguous().view(-1)
    future = state._models.reduce(state, flat, [parameter], id(parameter), last=False)
    real.copy_(future.wait().view_as(real))
    return future


def register(model: torch.nn.Module, config: ConfigSource = None, **options: Any) -> ECASQState:
    """Compress the gradients of all that is wrapped for data parallelism in `model`.

    That is DDP, `replicate`, FSDP1, FSDP2 or DeepSpeed, each over its own process group, also
    inside torch.compile or Fabric. `config` is a file of options, which keywords override.
    """
    group = options.pop("process_group", None)
    state = ECASQState(group, **asdict(resolve(config, options)))
    if not state._attach(_wrappers.as_module(model)):
        # Fabric on one device wraps nothing, and the same script must run there.
        _wrappers.nothing_wrapped(model, may_be_alone=type(model).__name__ == "_FabricModule")
    return state
