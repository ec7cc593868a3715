"""Gradient compression for FSDP2 (`fully_shard`), on one mesh dimension or two (HSDP)."""

import copy
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ecasq_comm.exchange import Reducer

from ._common import ConfigSource, announce, resolve

__all__ = ["register"]


def register(model: nn.Module, config: ConfigSource = None, **options: Any) -> Reducer:
    """Compress the gradients of every sharded module in `model`. Call it after `fully_shard`.

    `config` is a file of options, which keywords override. The result has `stats()`,
    `state_dict()` and `load_state_dict()`.
    """
    reducer = Reducer(resolve(config, options))
    attach(model, reducer)
    return reducer


def sharded_modules(model: nn.Module) -> list[Any]:
    """The modules in `model` that went through `fully_shard`."""
    return [module for module in model.modules() if hasattr(type(module), "_get_fsdp_state")]


def attach(model: nn.Module, reducer: Reducer) -> None:
    """Send the gradients of every sharded module in `model` through `reducer`, once."""
    modules = sharded_modules(model)
    if not modules:
        raise ValueError("the model has no FSDP2 module: call fully_shard before register")
    if not hasattr(modules[0], "set_custom_reduce_scatter"):
        raise RuntimeError(f"FSDP2 of torch {torch.__version__} takes no custom reduce-scatter")
    # Modules that were sharded as a list share one state.
    states = list(dict.fromkeys(module._get_fsdp_state() for module in modules))
    groups = [group for state in states for group in _parameter_groups(state)]
    for group in groups:
        if isinstance(group._reduce_scatter_comm, _GroupReduction):
            if group._reduce_scatter_comm.reducer is reducer:
                return
            raise ValueError("the gradients of this model are already compressed")
        if any(parameter.is_dtensor for parameter in group.fsdp_params):
            # Each data-parallel group would round its copy of a replicated weight differently.
            raise RuntimeError(
                "ecasq does not support FSDP2 over tensor parallelism, whose replicated weights "
                "would drift apart"
            )

    steps = _Steps(reducer)
    for state in states:
        steps.watch(state)
    for group in groups:
        _GroupReduction(group, reducer, steps)
    announce(reducer.config, "FSDP2")


def _parameter_groups(state: Any) -> list[Any]:
    if hasattr(state, "_fsdp_param_groups"):
        return list(state._fsdp_param_groups)
    return [state._fsdp_param_group] if state._fsdp_param_group else []


class _Steps:
    """Counts each backward pass that reduced gradients as a step, since we see no optimizer."""

    def __init__(self, reducer: Reducer) -> None:
        self.reduced = False
        self._reducer = reducer

    def watch(self, state: Any) -> None:
        # FSDP calls this on the root alone, but learns which that is only in the first forward.
        finish = state._root_post_backward_final_callback

        def finish_and_count() -> None:
            finish()
            if self.reduced:
                self._reducer.step()
            self.reduced = False

        state._root_post_backward_final_callback = finish_and_count


class _GroupReduction:
    """The reduce-scatter, and under HSDP the all-reduce, of one FSDP parameter group."""

    def __init__(self, group: Any, reducer: Reducer, steps: _Steps) -> None:
        self._group = group
        self.reducer = reducer
        self._steps = steps
        self._sizes: list[int] = []
        self._held: Tensor | None = None
        self._stock_post_backward = group.post_backward
        group.post_backward = self._post_backward
        group._reduce_scatter_comm = self

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.empty(size, dtype=dtype, device=device)

    def __call__(
        self,
        output_tensor: Tensor,
        input_tensor: Tensor,
        group: dist.ProcessGroup,
        op: Any,
        async_op: bool = False,
    ) -> None:
        """The input is one row per rank, and a row holds that rank's shard of each gradient."""
        if op == dist.ReduceOp.AVG:
            divisor = group.size()
        elif op == dist.ReduceOp.SUM:
            divisor = 1
        else:  # PREMUL_SUM, whose factor cannot be read back
            divisor = self._group.gradient_divide_factor
        row = output_tensor.numel()
        sizes = self._sizes_in(output_tensor)
        shards = [
            list(zip(accumulate(sizes, initial=rank * row), sizes, strict=False))
            for rank in range(group.size())
        ]
        self._steps.reduced = True
        self.reducer.reduce_scatter(
            input_tensor, shards, output_tensor, group=group, divisor=divisor
        ).wait()

    def _post_backward(self, *args: Any) -> None:
        group = self._group
        # FSDP drops the gradients before it calls us, so see now which of them it will send.
        self._sizes = [
            parameter.padded_sharded_param_size.numel()
            for parameter in group.fsdp_params
            if _is_reduced(parameter, getattr(group, "reduce_scatter_unused_params", False))
        ]
        mesh, their_hook = group.mesh_info, group._all_reduce_hook
        replicas = getattr(mesh, "replicate_process_group", None)
        if replicas is None:
            self._stock_post_backward(*args)
            return

        # HSDP's all-reduce cannot be replaced. Hide the replicas, and do it in the hook after it.
        def hook(shard: Tensor) -> None:
            self._all_reduce(shard, replicas, their_hook)

        group.mesh_info, group._all_reduce_hook = copy.copy(mesh), hook
        group.mesh_info.replicate_process_group = None
        try:
            self._stock_post_backward(*args)
        finally:
            group.mesh_info, group._all_reduce_hook = mesh, their_hook

    def _all_reduce(self, shard: Tensor, replicas: dist.ProcessGroup, their_hook: Any) -> None:
        if self._held is not None:
            shard += self._held
            self._held = None
        if not self._group.all_reduce_grads:  # after set_requires_all_reduce(False)
            self._held = shard.clone()
            shard.zero_()
            return
        # A factor of the user's covers both dimensions, and FSDP applies it.
        divisor = None if self._group.gradient_divide_factor is None else 1
        self._steps.reduced = True
        self.reducer.mean(shard, self._sizes_in(shard), group=replicas, divisor=divisor).wait()
        if their_hook is not None:
            their_hook(shard)

    def _sizes_in(self, shard: Tensor) -> list[int]:
        """Boundaries only sharpen the codec, so a layout that we did not foresee goes as one."""
        return self._sizes if sum(self._sizes) == shard.numel() else [shard.numel()]


def _is_reduced(parameter: Any, even_unused: bool) -> bool:
    unsharded = getattr(parameter, "_unsharded_param", None)
    return unsharded is not None and (
        parameter.unsharded_accumulated_grad is not None
        or unsharded.grad is not None
        or (even_unused and unsharded.requires_grad)
    )
