"""ZeRO 3's gathers: compressed for forward and backward, and exact for everything else.

DeepSpeed gives each parameter two functions. `all_gather_coalesced` fetches for a module.
`all_gather` serves `GatheredParameters` and saving, but also a module that reaches for another's
parameter, and the persistent parameters after each step.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ecasq_comm.exchange import Reducer

from ._patch import wrap, wrapped
from ._shards import FLOATS, Sharded, ShardGather, is_small

_UNDO = "_ecasq_remove_weights"


class Zero3Weights:
    def __init__(self, engine: Any, reducer: Reducer) -> None:
        from deepspeed.runtime.zero import partition_parameters

        self._zero: Any = partition_parameters
        if not callable(getattr(self._zero, "_dist_allgather_fn", None)):
            raise RuntimeError("'weight_bits' does not know how this DeepSpeed gathers weights")
        self._optimizer, self._reducer = engine.optimizer, reducer
        self._gather = ShardGather(reducer, "ZeRO 3")
        self._rounded: set[Tensor] = set()  # those whose latest gather may have been rounded
        self._forwards = 0  # under way
        self._postponed: list[Any] | None = None

        parameters = [each for each in engine.module.parameters() if hasattr(each, "ds_id")]
        for parameter in parameters:  # an earlier engine of this model may not have been destroyed
            getattr(parameter, _UNDO, lambda: None)()
        self._undo: list[Callable[[], object]] = [
            engine.module.register_forward_pre_hook(partial(self._count, 1), prepend=True).remove,
            engine.module.register_forward_hook(partial(self._count, -1), always_call=True).remove,
        ]
        for parameter in parameters:
            self._undo += [
                wrap(parameter, "all_gather_coalesced", self._fetch),
                wrap(parameter, "all_gather", partial(self._all_gather, parameter)),
                partial(delattr, parameter, _UNDO),
            ]
            setattr(parameter, _UNDO, self.remove)
        for name in ("_take_model_step", "load_checkpoint"):
            wrap(engine, name, self._postpone_persistent)

    def remove(self) -> None:
        """Give the parameters their own functions back, and their exact values at the next use."""
        while self._undo:
            self._undo.pop()()
        for parameter in filter(self.is_rounded, list(self._rounded)):
            parameter.ds_active_sub_modules.clear()  # type: ignore[attr-defined]
            parameter.partition()  # type: ignore[attr-defined]
        self._rounded.clear()

    def is_rounded(self, parameter: Any) -> bool:
        return parameter in self._rounded and self._is(parameter, "AVAILABLE")

    def exact(self, parameter: Any) -> Tensor:
        rounded = parameter.data
        parameter.all_gather(param_list=[parameter])
        exact: Tensor = parameter.data
        parameter.data = rounded
        self._rounded.add(parameter)
        return exact

    def _is(self, parameter: Any, status: str) -> bool:
        return parameter.ds_status is self._zero.ZeroParamStatus[status]

    def _count(self, change: int, *_: object) -> None:
        self._forwards = max(self._forwards + change, 0)

    def _fetch(self, stock: Any, params: Iterable[Any], *args: Any, **kwargs: Any) -> Any:
        """DeepSpeed builds the buffers and the handle. We only take the place of its collective."""
        params = sorted(params, key=lambda parameter: parameter.ds_id)
        # A secondary partition (hpZ) holds what forward saw, and must stay so.
        if kwargs.get("quantize") or any(each.ds_secondary_tensor is not None for each in params):
            self._rounded.update(params)  # an exact gather since has not renewed that partition
            return stock(params, *args, **kwargs)
        kinds: dict[object, list[Any]] = {}
        for each in params:
            kind = each.ds_process_group, each.ds_tensor.dtype, getattr(each, "comm_dtype", None)
            kinds.setdefault(kind, []).append(each)
        handles = []
        for alike in kinds.values():
            with wrapped(self._zero, "_dist_allgather_fn", partial(self._start, deque(alike))):
                handles.append(stock(alike, *args, **kwargs))
        return self._zero.MultipleAllGatherHandles(handles)

    def _start(self, waiting: deque[Any], stock: Any, own: Tensor, rows: Tensor, group: Any) -> Any:
        """`own` has the partitions of the next one or more of the parameters that are waiting."""
        if rows.dtype not in FLOATS:
            return stock(own, rows, group)
        shards: list[Sharded] = []
        left = own.numel()
        while left > 0:
            parameter = waiting.popleft()
            shards.append(Sharded(parameter, parameter.ds_shape, parameter.ds_tensor.ds_numel))
            left -= shards[-1].share
            if not (is_small(parameter.ds_shape) or self._reducer.warming_up()):
                self._rounded.add(parameter)
        if left or rows.numel() != own.numel() * group.size():
            raise RuntimeError("'weight_bits' does not know how this DeepSpeed lays out a gather")
        rows.narrow(0, group.rank() * own.numel(), own.numel()).copy_(own.detach())
        return self._gather.start(rows, shards, group)

    def _all_gather(
        self, parameter: Any, stock: Any, param_list: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        if param_list is self._optimizer.persistent_parameters:
            return self._fetch_now(param_list)
        computing = self._forwards or torch._C._current_graph_task_id() != -1
        if param_list is None and computing and not args and not kwargs:
            return self._fetch_now([parameter])
        # DeepSpeed skips what it holds already, and `GatheredParameters` may write that back.
        for each in [parameter] if param_list is None else param_list:
            if self.is_rounded(each):
                each.ds_status = self._zero.ZeroParamStatus.NOT_AVAILABLE
            if self._is(each, "NOT_AVAILABLE"):
                self._rounded.discard(each)
        return stock(param_list, *args, **kwargs)

    def _fetch_now(self, parameters: Sequence[Any]) -> None:
        if self._postponed is not None:
            self._postponed += parameters
        elif missing := [p for p in dict.fromkeys(parameters) if self._is(p, "NOT_AVAILABLE")]:
            with torch.no_grad():
                for secondary in (False, True):  # DeepSpeed takes no mix of the two
                    alike = [p for p in missing if (p.ds_secondary_tensor is not None) == secondary]
                    if alike:
                        alike[0].all_gather_coalesced(alike).wait()

    def _postpone_persistent(self, stock: Any, *args: Any, **kwargs: Any) -> Any:
        """They are gathered for the next step, so its count and its seed must be in force."""
        self._postponed = []
        try:
            result = stock(*args, **kwargs)
        finally:
            parameters, self._postponed = self._postponed, None
        self._fetch_now(parameters)
        return result
