"""Gradient compression for FSDP1 (`FullyShardedDataParallel`), in every sharding strategy.

Its `register_comm_hook` refuses the hybrid strategies, and does not tell a hook which parameters
it is given. So each unit gets a hook of its own, in the place where that method would put it.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from ecasq_comm.exchange import Reducer

from . import _copies
from ._buckets import hook_conflict
from ._common import announce, require_members
from ._copies import Span
from ._steps import Steps
from ._watch import Watch, watch

_ADVICE = "Register the outermost FSDP module. FSDP does not reduce the states that it ignores."


def attach(model: nn.Module, modules: Sequence[Any], reducer: Reducer, steps: Steps) -> None:
    """Send the gradients of the FSDP `modules` in `model` through `reducer`, once."""
    units = []
    for module in modules:
        require_members(module, "_comm_hook _comm_hook_state _exec_order_data _handle", "FSDP1")
        require_members(module._exec_order_data, "next_iter", "FSDP1")
        hook = module._comm_hook
        if isinstance(hook, _Unit) and hook.reducer is reducer:
            continue
        if hook is not None:
            theirs = getattr(hook, "__qualname__", repr(hook))
            raise hook_conflict("ecasq_hook" if isinstance(hook, _Unit) else theirs)
        if module._handle:
            members = "_fqns _param_extensions _numels_with_padding _is_padding_mask _params"
            require_members(module._handle.flat_param, members, "FSDP1")
            units.append(module)
    if not units:
        return

    paths = {module: path for path, module in model.named_modules()}
    weights = [_weights(module._handle.flat_param, paths[module]) for module in units]
    narrowest = min(units, key=_ranks)
    every, mesh = [each for own in weights for each in own], vars(narrowest).get("_device_mesh")
    names = iter(_copies.find_copies(every, _ranks(narrowest), mesh))
    watched = watch(model, _ADVICE)
    for module, own in zip(units, weights, strict=True):
        module._comm_hook = _Unit(module, [next(names) for _ in own], reducer, steps, watched)
        module._handle.ecasq_model = model  # as in fsdp.attach
    announce(reducer.config, "FSDP1")


def _weights(flat: Any, path: str) -> list[_copies.Weight]:
    """Without `use_orig_params` FSDP keeps no parameter, and so none of the user's marks."""
    parameters = flat._params or [flat] * len(flat._fqns)
    return [
        _copies.Weight(f"{path}.{name}", parameter, _copies.count_pieces(spec))
        for name, parameter, spec in zip(
            flat._fqns, parameters, flat._param_extensions, strict=True
        )
    ]


def _ranks(module: Any) -> int:
    return math.prod(group.size() for group in (module.process_group, _replicas(module)) if group)


def _replicas(module: Any) -> Any:
    return vars(module).get("_inter_node_pg") if "HYBRID" in module.sharding_strategy.name else None


class _Unit:
    """The communication hook of one flat parameter."""

    def __init__(
        self,
        module: Any,
        names: Sequence[str | None],
        reducer: Reducer,
        steps: Steps,
        watch: Watch,
    ) -> None:
        self.reducer = reducer
        self._module, self._steps, self._watch = module, steps, watch
        flat = module._handle.flat_param
        spans = zip(_copies.spans_of(flat._numels_with_padding), flat._is_padding_mask, strict=True)
        self._spans = [span for span, is_padding in spans if not is_padding]
        self._names = names

    def __call__(self, _: object, gradient: Tensor, shard: Tensor | None = None) -> None:
        """`shard` is for this rank's part of the mean. Without one, `gradient` takes it all."""
        module, reducer = self._module, self.reducer
        self._arrive()
        group, replicas = module.process_group, _replicas(module)
        if shard is None:
            _copies.mean(reducer, gradient, self._spans, self._names, group).wait()
            return
        # A copy may lie elsewhere, and have other owners, in each sibling. So all ranks take all.
        pairs = list(zip(self._spans, self._names, strict=True))
        spans, names = [span for span, name in pairs if name], [name for _, name in pairs if name]
        if names:
            _copies.mean(
                reducer, gradient, spans, _copies.of_replica(names, replicas), group
            ).wait()
            if replicas is not None:
                _copies.mean(reducer, gradient, spans, names, replicas).wait()

        size, rest = shard.numel(), [span for span, name in pairs if not name]
        first = group.rank() * size
        shard.copy_(gradient[first : first + size])
        shards = [_within(rest, rank * size, size) for rank in range(group.size())]
        own = shards[group.rank()]
        lengths = [length for _, length in own]
        means = gradient.new_empty(sum(lengths))
        if rest:
            reducer.reduce_scatter(gradient, shards, means, group=group).wait()
        if replicas is not None:
            reducer.mean(means, lengths, group=replicas).wait()
        _copies.fill([shard.narrow(0, start - first, length) for start, length in own], means)

    def _arrive(self) -> None:
        flat = self._module._handle.flat_param
        self._watch.passed([flat, *(flat._params or ())])
        # All units share the root's record, which the root advances after each backward pass.
        order = self._module._exec_order_data
        self._steps.finish_after(order, "next_iter", self.reducer, order)
        self._steps.arrive(self.reducer, order)


def _within(spans: Sequence[Span], start: int, length: int) -> list[Span]:
    """What lies of `spans` in one range."""
    ends = [(max(first, start), min(first + n, start + length)) for first, n in spans]
    return [(low, high - low) for low, high in ends if low < high]
