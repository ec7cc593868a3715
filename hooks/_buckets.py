"""The DDP models behind one state: how each gets the hook, and how its buckets are reduced."""

import warnings
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from ecasq_comm.exchange import Reducer

from . import _copies
from ._common import instances, refuse_weight_bits
from ._steps import Steps
from ._watch import Watch, before_next_check, watch

_ADVICE = (
    "Call the wrapped model, not its .module, and register each DDP that you build. DDP leaves "
    "out parameters that were frozen, ignored, delayed or missing when it was built."
)
_COPY_ADVICE = "A DDP model that was copied or unpickled has no hook: register the copy."
# The states that `register` has given no model, and whose hook has not been called.
_IDLE: "weakref.WeakSet[Reducer]" = weakref.WeakSet()


class _Model:
    """What the hook knows of one DDP model."""

    def __init__(self, names: dict[int, str | None], watch: Watch) -> None:
        self.names = names  # the copy name of each parameter, by its id
        self.watch = watch
        self.group: Callable[[], dist.ProcessGroup | None] = lambda: None  # None: the state's
        self.ddp: Callable[[], DistributedDataParallel | None] = lambda: None

    def leaves_out_joined_ranks(self) -> bool:
        """Whether a `Join` asks for the mean of the ranks that still have inputs."""
        return not getattr(self.ddp(), "_divide_by_initial_world_size", True)


class HookedModels:
    """Takes the state as an argument, so that the state can hold it without a cycle."""

    def __init__(self, hook: Callable[..., Future[Tensor]]) -> None:
        self.steps = Steps()
        self._hook = hook
        self._models: weakref.WeakKeyDictionary[nn.Module, _Model] = weakref.WeakKeyDictionary()
        self._unknown = _Model({}, Watch(_ADVICE))
        self._own_group: dist.ProcessGroup | None = None  # what `attach` gave the state

    def __contains__(self, ddp: nn.Module) -> bool:
        return ddp in self._models

    def attach(
        self, state: Reducer, ddp: DistributedDataParallel, root: nn.Module | None = None
    ) -> None:
        """Give `ddp` the hook. `root` is the model, if `replicate` made `ddp` of its parameters."""
        check(ddp)
        ddp.register_comm_hook(state, self._hook)
        named_by_user = state.group is not self._own_group
        if not named_by_user:
            state.group = self._own_group = ddp.process_group
        model = self._study(ddp, state.group, root)
        if not named_by_user:
            wrapper: Any = weakref.proxy(ddp)
            model.group = lambda: wrapper.process_group

    def reduce(
        self,
        state: Reducer,
        flat: Tensor,
        parameters: Sequence[Tensor],
        bucket: Hashable,
        last: bool,
    ) -> Future[Tensor]:
        """Start the mean of a bucket, which holds the gradients of `parameters`."""
        model = self._find(parameters) or self._discover(state, parameters)
        self.steps.arrive(state, model, bucket)
        model.watch.passed(parameters)
        # `bucket.gradients()` misreports channels_last and complex parameters, which count twice.
        spans = _copies.spans_of([p.numel() * (1 + p.is_complex()) for p in parameters])
        names = [model.names.get(id(parameter)) for parameter in parameters]
        share = _active_share(state, flat, model) if model.leaves_out_joined_ranks() else None
        future = _copies.mean(state, flat, spans, names, model.group())
        if share is not None:
            future = future.then(lambda mean: mean.wait().div_(share.wait()[0]))
        if last:
            self.steps.finish(state, model)
        return future

    def _find(self, parameters: Sequence[Tensor]) -> _Model | None:
        # The newest first, since a model may have been wrapped again.
        models = reversed([self._unknown, *self._models.values()])
        return next((m for m in models if all(id(p) in m.names for p in parameters[:1])), None)

    def _discover(self, state: Reducer, parameters: Sequence[Tensor]) -> _Model:
        """After `register_comm_hook(state, ecasq_hook)`: a bucket does not name its model."""
        refuse_weight_bits(state.config, "DDP")
        in_use(state)
        for ddp in instances(DistributedDataParallel):
            if ddp not in self and _lists(ddp, [state]):
                if state.group is None and ddp.process_group.size() < dist.get_world_size():
                    warnings.warn(
                        "ecasq: the model has a subgroup, but the state reduces over all ranks. "
                        "Pass the group to ECASQState, or use register(model).",
                        RuntimeWarning,
                        stacklevel=1,
                    )
                self._study(ddp, state.group or dist.group.WORLD)
        if model := self._find(parameters):
            return model
        # Another hook calls ours, with a state of its own.
        self._unknown.names |= dict.fromkeys(map(id, parameters))
        return self._unknown

    def _study(
        self, ddp: DistributedDataParallel, group: Any, root: nn.Module | None = None
    ) -> _Model:
        # DDP turns each DTensor into a plain parameter that keeps its spec, and hides it from
        # the module from the first forward pass on.
        names = {id(parameter): name for name, parameter in ddp.module.named_parameters()}
        weights = [
            _copies.Weight(
                names.get(id(p), str(index)), p, _copies.count_pieces(getattr(p, "_st_info", None))
            )
            for index, p in enumerate(ddp._module_parameters)
        ]
        copies = _copies.find_copies(weights, group.size(), getattr(ddp, "device_mesh", None))
        ids = [id(weight.parameter) for weight in weights]
        watched = ddp.module if root is None else root
        model = _Model(dict(zip(ids, copies, strict=True)), watch(watched, _ADVICE))
        model.ddp = weakref.ref(ddp)
        vars(ddp)["_ecasq_stowaway"] = _Stowaway(ddp.module)
        self._models[ddp] = model
        self.steps.join(model)
        return model


def _active_share(state: Reducer, flat: Tensor, model: _Model) -> Future[Tensor]:
    """The share of the ranks that have not joined. DDP counts them too, but tells no hook."""
    in_backward = torch._C._current_graph_task_id() != -1  # a joined rank runs none
    vote = torch.full([1], float(in_backward), device=flat.device)
    return state.mean(vote, group=model.group(), exact=True)


def expect_buckets(state: Reducer) -> None:
    """`register_comm_hook` does not tell a state of its model, and the hook may never be called."""
    _IDLE.add(state)
    before_next_check(_watch_models_of_idle_states)


def in_use(state: Reducer) -> None:
    _IDLE.discard(state)


def _watch_models_of_idle_states() -> None:
    states = list(_IDLE)
    for ddp in instances(DistributedDataParallel) if states else ():
        if _lists(ddp, states) and "_ecasq_stowaway" not in vars(ddp):
            watch(ddp.module, f"{_ADVICE} {_COPY_ADVICE}")


def _lists(ddp: DistributedDataParallel, states: Sequence[Reducer]) -> bool:
    """Whether one of `states` was given to `ddp`, or to the model that `ddp` is a copy of."""
    return any(given is state for _, given in vars(ddp).get("_comm_hooks", ()) for state in states)


def check(ddp: DistributedDataParallel) -> None:
    """DDP takes one hook, and its own error does not say who took it."""
    if getattr(ddp, "mixed_precision", None) is not None:
        raise RuntimeError(
            "DDP's mixed_precision argument has taken the model's one communication hook. Drop "
            "it and use torch.autocast, or FSDP2 with a MixedPrecisionPolicy."
        )
    if any(hasattr(parameter, "_in_backward_optimizers") for parameter in ddp._module_parameters):
        raise RuntimeError(
            "an optimizer that was applied in backward will take the model's one communication "
            "hook. Step the optimizer after the backward pass."
        )
    if ddp._delay_all_reduce_all_params:
        raise RuntimeError(
            "delay_all_reduce_named_params holds every parameter, so DDP calls no communication "
            "hook. Drop that argument."
        )
    # Not `_comm_hooks`, which misses the built-in hooks, and in a copy lists some that are gone.
    if name := ddp._get_ddp_logging_data().get("comm_hook"):  # type: ignore[no-untyped-call]
        raise hook_conflict(name)


def hook_conflict(name: str) -> RuntimeError:
    if name.endswith("ecasq_hook"):
        return RuntimeError("the gradients of this model are already compressed: register it once")
    return RuntimeError(
        f"the model already has the communication hook {name}, and takes only one. ecasq replaces "
        "it, so remove what set it: a call of register_comm_hook, comm_hook in Accelerate's "
        "DistributedDataParallelKwargs, or ddp_comm_hook in Lightning's DDPStrategy."
    )


class _Stowaway:
    """Travels with a DDP model. A copy of that calls no hook, so this has the copy watched."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module

    def __reduce__(self) -> tuple[Any, ...]:
        return _watch_copy, (self._module,)


def _watch_copy(module: nn.Module) -> _Stowaway:
    """Pickled models name this function, so it must stay where it is."""
    watch(module, _COPY_ADVICE)
    return _Stowaway(module)
