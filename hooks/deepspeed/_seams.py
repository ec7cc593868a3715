"""Stand-ins for the private methods in which DeepSpeed reduces gradients.

Each keeps the signature, the divisor and the result of the method that it replaces. Predivision
is left out: it guards a 16-bit sum against overflow, and the reducer weights each term itself.
"""

import inspect
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ecasq_comm.exchange import Reducer

Span = tuple[int, int]


class Seams:
    """Routes the gradient traffic of one engine, and of its optimizer, through a reducer."""

    def __init__(self, engine: Any, reducer: Reducer) -> None:
        from deepspeed.runtime.zero.stage3 import DeepSpeedZeroOptimizer_Stage3
        from deepspeed.runtime.zero.stage_1_and_2 import DeepSpeedZeroOptimizer

        self.reached = False
        self._engine = engine
        self._reducer = reducer
        self._optimizer = optimizer = engine.optimizer
        # The one rank that needs each slice of the bucket in flight, at stages 1 and 2.
        self._owners: list[int] | None = None

        engine.allreduce_bucket = self._engine_bucket
        if isinstance(optimizer, DeepSpeedZeroOptimizer):
            self._copy_to_owners = optimizer.allreduce_and_copy_with_multiple_ranks
            optimizer.allreduce_and_copy_with_multiple_ranks = self._note_owners
            optimizer.allreduce_bucket = self._zero12_bucket
            optimizer.gradient_reduction_w_predivide = self._zero12_buffer
        elif isinstance(optimizer, DeepSpeedZeroOptimizer_Stage3):
            optimizer._DeepSpeedZeroOptimizer_Stage3__avg_scatter_grads = self._zero3_parameters
            optimizer._DeepSpeedZeroOptimizer_Stage3__avg_scatter_contiguous_grads = (
                self._zero3_buffer
            )

    def _engine_bucket(
        self, bucket: list[Tensor], dp_group: Any, dp_world_size: float | None = None
    ) -> Tensor:
        """Stage 0, and the BF16 optimizer, whose tensors each hold a whole parameter group."""
        engine = self._engine
        groups = getattr(self._optimizer, "fp32_groups_gradients", ())
        pieces = _cut(bucket, (gradient for group in groups for gradient in group))
        flat = engine.flatten(bucket).to(engine.communication_data_type)
        self._mean(flat, pieces, dp_group, dp_world_size if engine.gradient_average else 1)
        return flat.to(bucket[0].dtype)  # type: ignore[no-any-return]

    def _note_owners(self, *args: Any, **kwargs: Any) -> None:
        """Stock all-reduces the slices, then keeps only its own: so they need go nowhere else."""
        given = inspect.signature(self._copy_to_owners).bind(*args, **kwargs).arguments
        ranks = [r if isinstance(r, frozenset) else {r} for r in given["bucket_ranks"]]
        # Muon needs a whole matrix on every rank that holds a part of it.
        if all(len(each) == 1 for each in ranks):
            self._owners = [min(each) for each in ranks]
        try:
            self._copy_to_owners(*args, **kwargs)
        finally:
            self._owners = None

    def _zero12_bucket(
        self,
        bucket: list[Tensor],
        communication_data_type: torch.dtype,
        rank: int | None = None,
        log: Any = None,
        divide: bool = True,
        process_group: Any = None,
    ) -> Tensor:
        """Stages 1 and 2: slices of the gradient buffer, or whole gradients if there is none."""
        optimizer = self._optimizer
        group = optimizer.dp_process_group if process_group is None else process_group
        divisor = self._data_parallel(group) if divide and optimizer.gradient_average else 1
        dtype = torch.float32 if optimizer.sequence_parallel_size > 1 else communication_data_type
        pieces = _cut(bucket, optimizer.ipg_buckets[communication_data_type].grads)
        flat: Tensor = optimizer.flatten(bucket).to(dtype)

        owners = self._owners if rank is None else [rank] * len(bucket)
        if owners is None:
            self._mean(flat, pieces, group, divisor)
            return flat
        shards: list[list[Span]] = [[] for _ in range(dist.get_world_size(group))]
        for owner, spans in zip(owners, pieces, strict=True):
            shards[owner] += spans
        means = self._scatter(flat, shards, group, divisor)
        for (start, length), mean in zip(shards[dist.get_rank(group)], means, strict=True):
            flat[start : start + length] = mean
        return flat

    def _zero12_buffer(self, tensor: Tensor, communication_data_type: torch.dtype) -> Tensor:
        """Stages 1 and 2 with `reduce_scatter` off: the whole gradient buffer, in place."""
        if tensor.numel() == 0:
            return tensor
        mean = self._zero12_bucket([tensor], communication_data_type)
        tensor.copy_(mean)
        return mean

    def _zero3_parameters(
        self, params_to_reduce: list[Any], communication_data_type: torch.dtype
    ) -> list[Tensor]:
        """Stage 3: this rank's shard of each parameter's mean gradient, without padding."""
        optimizer = self._optimizer
        group = optimizer._get_param_partition_group(params_to_reduce[0])
        ranks = dist.get_world_size(group)
        replicas = optimizer._gradient_averaging_world_size(params_to_reduce, ranks)
        gradients = [parameter.grad for parameter in params_to_reduce]
        flat = torch.cat([each.reshape(-1).to(communication_data_type) for each in gradients])

        shards: list[list[Span]] = [[] for _ in range(ranks)]
        for [(start, length)] in _cut(gradients, ()):
            share = -(-length // ranks)
            for rank, shard in enumerate(shards):
                first = min(rank * share, length)
                shard.append((start + first, min(share, length - first)))
        means = self._scatter(flat, shards, group, replicas / optimizer.sequence_parallel_size)
        return [
            mean.to(optimizer._grad_accumulation_dtype(parameter))
            for mean, parameter in zip(means, params_to_reduce, strict=True)
        ]

    def _zero3_buffer(
        self, buffer_to_reduce: Tensor, communication_data_type: torch.dtype
    ) -> list[Tensor]:
        """Stage 3 with `reduce_scatter` off: the same shards, padded to one length."""
        parameters = self._optimizer.ipg_buckets[communication_data_type].params
        means = self._zero3_parameters(parameters, communication_data_type)
        return [
            torch.nn.functional.pad(mean, (0, parameter.partition_numel() - mean.numel()))
            for mean, parameter in zip(means, parameters, strict=True)
        ]

    def _data_parallel(self, group: Any) -> float:
        """Gradients are averaged over data, but summed over the parts of a sequence."""
        return dist.get_world_size(group) / float(self._optimizer.sequence_parallel_size)

    def _mean(
        self, flat: Tensor, pieces: list[list[Span]], group: Any, divisor: float | None
    ) -> None:
        self.reached = True
        sizes = [length for spans in pieces for _, length in spans]
        self._reducer.mean(flat, sizes, group=group, divisor=divisor).wait()

    def _scatter(
        self, flat: Tensor, shards: list[list[Span]], group: Any, divisor: float
    ) -> Sequence[Tensor]:
        """The mean of each of this rank's spans."""
        self.reached = True
        lengths = [length for _, length in shards[dist.get_rank(group)]]
        out = flat.new_empty(sum(lengths))
        self._reducer.reduce_scatter(flat, shards, out, group=group, divisor=divisor).wait()
        return out.split_with_sizes(lengths)


def _cut(tensors: Sequence[Tensor], gradients: Iterable[Tensor]) -> list[list[Span]]:
    """Each tensor's spans in the concatenation of all, cut wherever a gradient starts.

    DeepSpeed merges neighbouring gradients into one slice of its buffer. The gradients are views
    of that buffer, so their addresses give the boundaries back.
    """
    edges = sorted({gradient.data_ptr() for gradient in gradients})
    pieces = []
    start = 0
    for tensor in tensors:
        first = tensor.data_ptr()
        inside = edges[bisect_right(edges, first) : bisect_left(edges, first + tensor.nbytes)]
        cuts = [0, *((edge - first) // tensor.itemsize for edge in inside), tensor.numel()]
        pieces.append([(start + low, high - low) for low, high in pairwise(cuts)])
        start += tensor.numel()
    return pieces
