"""The communication hook for DistributedDataParallel."""

# No `from __future__ import annotations` here: DDP compares the hook's annotations with classes.

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
import torch.distributed as dist
from torch._C._distributed_c10d import GradBucket
from torch._compile import _disable_dynamo  # unlike torch.compiler.disable, imports lazily
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer

from . import fsdp
from ._common import ConfigSource, resolve


class ECASQState(Reducer):
    """The state of `ecasq_hook`. `process_group` must be the model's; options are `Config`'s."""

    _seen: frozenset[int] = frozenset()  # the buckets of the current step

    def __init__(self, process_group: dist.ProcessGroup | None = None, **options: Any) -> None:
        super().__init__(Config.from_options(options), process_group)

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
        self._seen = frozenset()

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        saved["steps"] += bool(self._seen)  # a step whose last bucket DDP skipped
        return saved

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._seen = frozenset()

    def _arrive(self, bucket: int) -> None:
        # DDP may skip unused buckets, the last one too. Then a step ends when a bucket comes again.
        if bucket in self._seen:
            self.step()
        self._seen |= {bucket}


def ecasq_hook(state: ECASQState, bucket: GradBucket) -> Future[torch.Tensor]:
    """Replace a bucket by its compressed mean over the ranks, while the backward pass goes on."""
    if isinstance(bucket, tuple):
        future: Future[torch.Tensor] = _reduce_one_gradient(state, *bucket)
        return future
    state._arrive(bucket.index())
    flat = bucket.buffer()
    # `bucket.gradients()` misreports channels_last and complex parameters, which count twice.
    sizes = [p.numel() * (1 + p.is_complex()) for p in bucket.parameters()]
    future = state.mean(flat, sizes)
    if bucket.is_last():
        state.step()
    return future


@_disable_dynamo
def _reduce_one_gradient(
    state: ECASQState, gradient: torch.Tensor, parameter: torch.Tensor
) -> Future[torch.Tensor]:
    """torch.compile's "python_reducer" passes single gradients, and waits for no future."""
    state._arrive(id(parameter))
    real = torch.view_as_real(gradient) if gradient.is_complex() else gradient
    future = state.mean(real.contiguous().view(-1))
    real.copy_(future.wait().view_as(real))
    return future


def register(model: torch.nn.Module, config: ConfigSource = None, **options: Any) -> ECASQState:
    """Compress the gradients of a DDP or FSDP2 model, over the model's own process group.

    `config` is a file of options, which keywords override.
    """
    model = getattr(model, "_orig_mod", model)  # what torch.compile wrapped
    group = options.pop("process_group", None)
    state = ECASQState(group, **asdict(resolve(config, options)))
    if isinstance(model, DistributedDataParallel):
        state.process_group = group or model.process_group
        model.register_comm_hook(state, ecasq_hook)
    elif fsdp.sharded_modules(model):
        fsdp.attach(model, state)
    else:
        raise TypeError(
            f"register takes a model that DistributedDataParallel or fully_shard has wrapped, "
            f"not a plain {type(model).__name__}"
        )
    return state
