"""FSDP2's all-gather, on one mesh dimension or two (HSDP)."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ecasq_comm.exchange import Reducer

from ._shards import FLOATS, Sharded, ShardGather


def attach_fsdp2(model: nn.Module, reducer: Reducer) -> None:
    """Send the weights of every sharded module in `model` through `reducer`, once."""
    from ..fsdp import _parameter_groups, sharded_modules  # which imports this package

    states = dict.fromkeys(module._get_fsdp_state() for module in sharded_modules(model))
    groups = [group for state in states for group in _parameter_groups(state)]
    if not all(hasattr(group, "_all_gather_comm") for group in groups):
        raise RuntimeError(
            f"'weight_bits' needs a custom all-gather, and FSDP2 of torch {torch.__version__} "
            "takes none"
        )
    gather = ShardGather(reducer, "FSDP2")
    for group in groups:
        if not isinstance(group._all_gather_comm, _GroupGather):
            group._all_gather_comm = _GroupGather(group, gather)


class _GroupGather:
    """The all-gather of one FSDP parameter group."""

    def __init__(self, group: Any, gather: ShardGather) -> None:
        self._group, self._gather = group, gather
        self._stock = group._all_gather_comm
        self.allocate = self._stock.allocate

    def __call__(
        self,
        output_tensor: Tensor,
        input_tensor: Tensor,
        group: dist.ProcessGroup,
        async_op: bool = False,
    ) -> Any:
        """The output has a row for each rank, and the input is this rank's row of it."""
        parameters = self._group.fsdp_params
        # After `reshard_after_forward=n` the input holds what forward saw, and must stay so.
        if self._group.is_sharded_post_forward or not all(map(_is_served, parameters)):
            return self._stock(output_tensor, input_tensor, group, async_op)
        if output_tensor.dtype == torch.uint8:
            self._gather_each_dtype(output_tensor.view(group.size(), -1), parameters, group)
            return None
        work = self._gather.start(output_tensor, list(map(_sharded, parameters)), group)
        if async_op or output_tensor.is_cpu:  # FSDP waits when it needs the weights
            return work
        work.wait()  # which holds up FSDP's stream for gathers, and not the host
        return None

    def _gather_each_dtype(
        self, rows: Tensor, parameters: Sequence[Any], group: dist.ProcessGroup
    ) -> None:
        """FSDP lays parameters of several dtypes side by side as bytes, without aligning them."""
        sizes = [_sharded(each).share * _dtype(each).itemsize for each in parameters]
        columns = dict(zip(parameters, rows.split_with_sizes(sizes, dim=1), strict=True))
        for dtype in dict.fromkeys(map(_dtype, parameters)):
            alike = [each for each in parameters if _dtype(each) == dtype]
            packed = torch.cat([columns[each] for each in alike], dim=1)
            self._gather.start(
                packed.view(-1).view(dtype), list(map(_sharded, alike)), group
            ).wait()
            widths = [columns[each].shape[1] for each in alike]
            for each, part in zip(alike, packed.split_with_sizes(widths, dim=1), strict=True):
                columns[each].copy_(part)


def _sharded(parameter: Any) -> Sharded:
    return Sharded(parameter, parameter._orig_size, parameter.padded_sharded_param_size.numel())


def _dtype(parameter: Any) -> torch.dtype:
    dtype: torch.dtype = parameter.param_dtype or parameter._sharded_param_data.dtype
    return dtype


def _is_served(parameter: Any) -> bool:
    extended = hasattr(parameter._sharded_local_tensor, "fsdp_pre_all_gather")
    if extended or _dtype(parameter) not in FLOATS:
        warnings.warn(
            "ecasq: 'weight_bits' leaves alone the FSDP2 modules that have a quantized parameter, "
            "or one with an all-gather extension: they are gathered uncompressed",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True
