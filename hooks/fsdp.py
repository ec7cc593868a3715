"""Gradient compression for FSDP2 (`fully_shard`), on one mesh dimension or two (HSDP)."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ecasq_comm.exchange import Reducer

from . import _copies
from ._common import ConfigSource, announce, refuse_weight_bits, require_members, resolve
from ._steps import Steps
from ._watch import Watch, watch
from .weights import attach_fsdp2

__all__ = ["register"]

# The private members that the adapter reads or replaces.
_FINAL_CALLBACK = "_root_post_backward_final_callback"
_STATE_MEMBERS = f"_is_root _state_ctx {_FINAL_CALLBACK}"
_GROUP_MEMBERS = (
    "_reduce_scatter_comm _all_reduce_hook _partial_reduce_output all_reduce_grads fsdp_params "
    "gradient_divide_factor lazy_init mesh_info post_backward"
)
_PARAMETER_MEMBERS = "padded_sharded_param_size sharded_param unsharded_accumulated_grad"
_ADVICE = (
    "Register the root module, after the last fully_shard, and set no other reduce-scatter or "
    "communication memory afterwards. FSDP2 does not reduce the parameters that it ignores."
)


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


def attach(model: nn.Module, reducer: Reducer, steps: Steps | None = None) -> None:
    """Send the gradients of every sharded module in `model` through `reducer`, once."""
    modules = sharded_modules(model)
    if not modules:
        raise ValueError("the model has no FSDP2 module: call fully_shard before register")
    if not hasattr(modules[0], "set_custom_reduce_scatter"):
        raise RuntimeError(
            f"FSDP2 of torch {torch.__version__} takes no custom reduce-scatter: upgrade to torch "
            "2.9, or use FSDP1 or DDP"
        )
    new = []
    # Modules that were sharded as a list share one state.
    for state in dict.fromkeys(module._get_fsdp_state() for module in modules):
        for group in _parameter_groups(state):
            if not isinstance(group._reduce_scatter_comm, _GroupReduction):
                new.append((state, group))
            elif group._reduce_scatter_comm.reducer is not reducer:
                raise ValueError("the gradients of this model are already compressed")
    if not new:
        return

    if all(group.mesh_info.shard_mesh_dim is None for _, group in new):
        refuse_weight_bits(reducer.config, "replicate")
    if reducer.config.weight_bits is not None:
        attach_fsdp2(model, reducer)
    steps, watched = steps or Steps(), watch(model, _ADVICE)
    paths = {id(parameter): path for path, parameter in model.named_parameters()}
    for state, group in new:
        _GroupReduction(state, group, _copy_names(group, paths), reducer, steps, watched)
        group.ecasq_model = model  # it may be a ModuleList that nobody else keeps for the watch
    announce(reducer.config, "FSDP2", weights=True)


def _parameter_groups(state: Any) -> list[Any]:
    """The groups of a state, once all that we use of them is known to be there."""
    require_members(state, _STATE_MEMBERS, "FSDP2")
    require_members(state._state_ctx, "all_states", "FSDP2")
    if hasattr(state, "_fsdp_param_groups"):
        groups = list(state._fsdp_param_groups)
    else:
        require_members(state, "_fsdp_param_group", "FSDP2")
        groups = [state._fsdp_param_group] if state._fsdp_param_group else []
    for group in groups:
        require_members(group, _GROUP_MEMBERS, "FSDP2")
        if group.mesh_info.replicate_mesh_dim is not None:
            require_members(group.mesh_info, "replicate_process_group", "FSDP2")
        for parameter in group.fsdp_params:
            require_members(parameter, _PARAMETER_MEMBERS, "FSDP2")
    return groups


def _copy_names(group: Any, paths: dict[int, str]) -> list[str | None]:
    info = group.mesh_info
    shards = 1 if info.shard_mesh_dim is None else info.mesh.size(info.shard_mesh_dim)
    weights = [
        _copies.Weight(paths.get(id(p), str(index)), p, _copies.count_pieces(p) / shards)
        for index, p in enumerate(each.sharded_param for each in group.fsdp_params)
    ]
    return _copies.find_copies(weights, info.mesh.size(), info.mesh)


class _GroupReduction:
    """The reduce-scatter, and under HSDP the all-reduce, of one FSDP parameter group."""

    def __init__(
        self,
        state: Any,
        group: Any,
        names: Sequence[str | None],
        reducer: Reducer,
        steps: Steps,
        watch: Watch,
    ) -> None:
        self.reducer = reducer
        self._state, self._group, self._steps, self._watch = state, group, steps, watch
        self._names = dict(zip(group.fsdp_params, names, strict=True))
        self._replicas = getattr(group.mesh_info, "replicate_process_group", None)
        self._sent: list[Any] = []  # the parameters of the reduction under way
        self._held: Tensor | None = None  # the sum that awaits an all-reduce, during a reduction
        self._stock_post_backward, self._stock_lazy_init = group.post_backward, group.lazy_init
        group.post_backward, group.lazy_init = self._post_backward, self._lazy_init
        group._reduce_scatter_comm = self
        if state._is_root is not None:
            self._count_steps()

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
        sizes, names = self._arrive(output_tensor)
        shards = [_copies.spans_of(sizes, rank * row) for rank in range(group.size())]
        names = _copies.of_replica(names, self._replicas)
        _copies.reduce_scatter(
            self.reducer, input_tensor, shards, names, output_tensor, group, divisor
        )
        self._watch.passed(parameter.sharded_param for parameter in self._sent)

    def _lazy_init(self) -> None:
        self._stock_lazy_init()
        self._count_steps()

    def _count_steps(self) -> None:
        """The first forward pass has found the root, which may lie outside what was registered."""
        tree = self._state._state_ctx
        if any(parameter.sharded_param.requires_grad for parameter in self._group.fsdp_params):
            self._steps.join(tree)
        for state in tree.all_states:  # the first that the backward pass meets will end it
            self._steps.finish_after(state, _FINAL_CALLBACK, self.reducer, tree)

    def _post_backward(self, *args: Any) -> None:
        group = self._group
        # FSDP drops the gradients before it calls us, so see now which of them it will send.
        self._sent = [each for each in group.fsdp_params if _is_reduced(each, group)]
        mesh, their_hook, replicas = group.mesh_info, group._all_reduce_hook, self._replicas
        if mesh.mesh.size() == (1 if replicas is None else replicas.size()):
            self._watch.passed(each.sharded_param for each in self._sent)  # no reduce-scatter
        if replicas is None:
            self._stock_post_backward(*args)
            return

        # HSDP's all-reduce cannot be replaced. Hide the replicas, and do it in the hook after it.
        def hook(shard: Tensor) -> None:
            self._all_reduce(shard, replicas, their_hook)

        group.mesh_info, group._all_reduce_hook = copy.copy(mesh), hook
        group.mesh_info.replicate_process_group = None
        # Between reductions the sum lies where FSDP keeps its own, so that a reset drops it.
        self._held = group._partial_reduce_output
        try:
            self._stock_post_backward(*args)
        finally:
            group.mesh_info, group._all_reduce_hook = mesh, their_hook
            group._partial_reduce_output, self._held = self._held, None

    def _all_reduce(self, shard: Tensor, replicas: dist.ProcessGroup, their_hook: Any) -> None:
        # Read only now: newer releases lay the sum out anew if this pass used other parameters.
        held, self._held = self._group._partial_reduce_output, None
        # FSDP allocates on the reduce-scatter's stream, and calls us on the all-reduce's. Only its
        # own all-reduce holds on to the memory, so the next reduce-scatter could get it.
        for tensor in (shard, held):
            if tensor is not None and not tensor.is_cpu:
                tensor.record_stream(torch.get_device_module(tensor.device).current_stream())
        if held is not None:
            shard += held
        if not self._group.all_reduce_grads:  # after set_requires_all_reduce(False)
            self._held = shard.clone()
            shard.zero_()
            return
        # A factor of the user's covers both dimensions, and FSDP applies it.
        divisor = None if self._group.gradient_divide_factor is None else 1
        sizes, names = self._arrive(shard)
        _copies.mean(self.reducer, shard, _copies.spans_of(sizes), names, replicas, divisor).wait()
        if their_hook is not None:
            their_hook(shard)

    def _arrive(self, shard: Tensor) -> tuple[list[int], Sequence[str | None]]:
        """The size and the copy name of each parameter in `shard`."""
        self._steps.arrive(self.reducer, self._state._state_ctx)
        sizes = [parameter.padded_sharded_param_size.numel() for parameter in self._sent]
        if sum(sizes) == shard.numel():
            return sizes, [self._names[parameter] for parameter in self._sent]
        if any(self._names.values()):
            raise RuntimeError(
                f"FSDP2 of torch {torch.__version__} lays gradients out in a way that ecasq does "
                "not know, so it cannot keep the copies of replicated weights equal"
            )
        return [shard.numel()], [None]  # boundaries then only sharpen the codec


def _is_reduced(parameter: Any, group: Any) -> bool:
    unsharded = getattr(parameter, "_unsharded_param", None)
    even_unused = getattr(group, "reduce_scatter_unused_params", False)
    awaiting_all_reduce = getattr(group, "_get_partial_reduce_grad", lambda _: None)
    return unsharded is not None and (
        parameter.unsharded_accumulated_grad is not None
        or unsharded.grad is not None
        or (even_unused and unsharded.requires_grad)
        or awaiting_all_reduce(parameter) is not None
    )
