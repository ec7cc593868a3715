"""Stand-ins for the private methods in which DeepSpeed reduces gradients.

Each keeps the signature, the divisor and the result of the method that it replaces. Predivision
is left out: it guards a 16-bit sum against overflow, and the reducer weights each term itself.
"""

import inspect
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ecasq_comm.exchange import Reducer

from .. import _copies
from .._copies import Span
from .._watch import Watch
from ._copies import copy_names

_ZERO3 = "_DeepSpeedZeroOptimizer_Stage3__"


class _Piece(NamedTuple):
    """A part of a bucket that lies within one gradient."""

    span: Span
    tensor: int  # its index in the bucket
    gradient: int | None  # None for padding
    offset: int  # within the gradient


class Seams:
    """Routes the gradient traffic of one engine, and of its optimizer, through a reducer."""

    def __init__(self, engine: Any, reducer: Reducer, watch: Watch) -> None:
        from deepspeed.runtime.zero.stage3 import DeepSpeedZeroOptimizer_Stage3
        from deepspeed.runtime.zero.stage_1_and_2 import DeepSpeedZeroOptimizer

        self.reached = False
        self._engine, self._reducer, self._watch = engine, reducer, watch
        self._optimizer = optimizer = engine.optimizer
        self._names = copy_names(engine)
        # At stages 1 and 2, of the bucket in flight: the one rank that needs each slice,
        self._owners: list[int] | None = None
        # and for each copy its whole mean, and how many values of that are yet to be asked for.
        self._copy_means: dict[int, tuple[Tensor, int]] = {}

        engine.allreduce_bucket = self._engine_bucket
        if isinstance(optimizer, DeepSpeedZeroOptimizer):
            self._copy_to_owners = optimizer.allreduce_and_copy_with_multiple_ranks
            optimizer.allreduce_and_copy_with_multiple_ranks = self._note_owners
            optimizer.allreduce_bucket = self._zero12_bucket
            optimizer.gradient_reduction_w_predivide = self._zero12_buffer
        elif isinstance(optimizer, DeepSpeedZeroOptimizer_Stage3):
            self._average_and_scatter = getattr(optimizer, _ZERO3 + "avg_scatter_grads")
            setattr(optimizer, _ZERO3 + "avg_scatter_grads", self._zero3_parameters)
            setattr(optimizer, _ZERO3 + "avg_scatter_contiguous_grads", self._zero3_buffer)

    def _engine_bucket(
        self, bucket: list[Tensor], dp_group: Any, dp_world_size: float | None = None
    ) -> Tensor:
        """Stage 0, and the BF16 optimizer, whose tensors each hold a whole parameter group."""
        self._arrive()
        engine, optimizer = self._engine, self._optimizer
        if hasattr(optimizer, "fp32_groups_gradients"):
            parameters = list(chain.from_iterable(optimizer.bf16_groups))
            gradients = list(chain.from_iterable(optimizer.fp32_groups_gradients))
        else:
            parameters = [p for p in engine.module.parameters() if p.grad is not None]
            gradients = [parameter.grad for parameter in parameters]
        pieces = _cut(bucket, gradients)
        names = [
            None if piece.gradient is None else self._names.get(id(parameters[piece.gradient]))
            for piece in pieces
        ]
        flat: Tensor = engine.flatten(bucket).to(engine.communication_data_type)
        divisor = dp_world_size if engine.gradient_average else 1
        spans = [piece.span for piece in pieces]
        _copies.mean(self._reducer, flat, spans, names, dp_group, divisor).wait()
        return flat.to(bucket[0].dtype)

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
        self._arrive()
        optimizer = self._optimizer
        group = optimizer.dp_process_group if process_group is None else process_group
        averages = divide and getattr(optimizer, "gradient_average", True)
        divisor = self._data_parallel(dist.get_world_size(group)) if averages else 1
        dtype = torch.float32 if optimizer.sequence_parallel_size > 1 else communication_data_type
        waiting = optimizer.ipg_buckets[communication_data_type]
        flat: Tensor = optimizer.flatten(bucket).to(dtype)
        pieces = _cut(bucket, waiting.grads)
        if self._names:
            pieces = self._zero12_copies(flat, pieces, waiting, group, divisor)
        if not pieces:
            return flat

        owners = self._owners if rank is None else [rank] * len(bucket)
        if owners is None:
            spans = [piece.span for piece in pieces]
            _copies.mean(self._reducer, flat, spans, [None] * len(spans), group, divisor).wait()
            return flat
        shards: list[list[Span]] = [[] for _ in range(dist.get_world_size(group))]
        for piece in pieces:
            shards[owners[piece.tensor]].append(piece.span)
        own = [flat.narrow(0, *span) for span in shards[dist.get_rank(group)]]
        out = flat.new_empty(sum(map(len, own)))
        self._reducer.reduce_scatter(flat, shards, out, group=group, divisor=divisor).wait()
        _copies.fill(own, out)
        return flat

    def _zero12_copies(
        self, flat: Tensor, pieces: list[_Piece], waiting: Any, group: Any, divisor: float
    ) -> list[_Piece]:
        """Put the means of the copies into `flat`, and return the other pieces.

        Each sibling cuts a copy at its own partitions' edges, and may ask for the parts in several
        calls. So the whole gradient is reduced, to all ranks, when its first part comes.
        """
        groups = self._optimizer.bit16_groups
        names = [self._names.get(id(groups[g][index])) for g, index, _ in waiting.params]
        parts = {p: p.gradient for p in pieces if p.gradient is not None and names[p.gradient]}
        if new := sorted(set(parts.values()) - self._copy_means.keys()):
            whole = torch.cat([waiting.grads[index].reshape(-1) for index in new]).to(flat.dtype)
            sizes = [waiting.grads[index].numel() for index in new]
            spans, own = _copies.spans_of(sizes), [names[index] for index in new]
            _copies.mean(self._reducer, whole, spans, own, group, divisor).wait()
            for index, mean in zip(new, whole.split_with_sizes(sizes), strict=True):
                self._copy_means[index] = mean, len(mean)
        for piece, index in parts.items():
            (start, length), (mean, left) = piece.span, self._copy_means.pop(index)
            flat.narrow(0, start, length).copy_(mean.narrow(0, piece.offset, length))
            if left > length:
                self._copy_means[index] = mean, left - length
        return [piece for piece in pieces if piece not in parts]

    def _zero12_buffer(self, tensor: Tensor, communication_data_type: torch.dtype) -> Tensor:
        """Stages 1 and 2 with `reduce_scatter` off: the whole gradient buffer, in place."""
        if tensor.numel() == 0:
            return tensor
        mean = self._zero12_bucket([tensor], communication_data_type)
        tensor.copy_(mean)
        return mean

    def _zero3_parameters(self, params_to_reduce: list[Any], *args: Any, **kwargs: Any) -> Any:
        """Stage 3. Releases scale and cast in different ways, so only the collective is ours."""
        from deepspeed.runtime.zero import stage3

        stock = stage3.reduce_scatter_coalesced
        stage3.reduce_scatter_coalesced = partial(self._zero3_shards, params_to_reduce, None)
        try:
            return self._average_and_scatter(params_to_reduce, *args, **kwargs)
        finally:
            stage3.reduce_scatter_coalesced = stock

    def _zero3_buffer(
        self, buffer_to_reduce: Tensor, communication_data_type: torch.dtype
    ) -> list[Tensor]:
        """Stage 3 with `reduce_scatter` off: the same shards, padded to one length."""
        optimizer = self._optimizer
        parameters = optimizer.ipg_buckets[communication_data_type].params
        # Older releases have one group and one dtype for all parameters, and lack these helpers.
        group, dtypes = optimizer.dp_process_group, [optimizer.gradient_accumulation_dtype]
        ranks = dist.get_world_size(group)
        if hasattr(optimizer, "_gradient_averaging_world_size"):
            group = optimizer._get_param_partition_group(parameters[0])
            ranks = optimizer._gradient_averaging_world_size(parameters, group.size())
        dtypes *= len(parameters)
        if hasattr(optimizer, "_grad_accumulation_dtype"):
            dtypes = list(map(optimizer._grad_accumulation_dtype, parameters))
        gradients = [parameter.grad.to(communication_data_type) for parameter in parameters]
        means = self._zero3_shards(parameters, self._data_parallel(ranks), gradients, group)
        return [
            torch.nn.functional.pad(mean.to(dtype), (0, parameter.partition_numel() - len(mean)))
            for mean, parameter, dtype in zip(means, parameters, dtypes, strict=True)
        ]

    def _zero3_shards(
        self, parameters: list[Any], divisor: float | None, tensors: list[Tensor], group: Any
    ) -> list[Tensor]:
        """This rank's shard of each parameter's mean gradient, without padding."""
        self._arrive()
        group = dist.group.WORLD if group is None else group
        flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
        shards: list[list[Span]] = [[] for _ in range(group.size())]
        for start, length in _copies.spans_of([tensor.numel() for tensor in tensors]):
            share = -(-length // group.size())
            for rank, shard in enumerate(shards):
                first = min(rank * share, length)
                shard.append((start + first, min(share, length - first)))
        lengths = [length for _, length in shards[group.rank()]]
        out = flat.new_empty(sum(lengths))
        names = [self._names.get(id(parameter)) for parameter in parameters]
        by = divisor or group.size()
        _copies.reduce_scatter(self._reducer, flat, shards, names, out, group, by)
        return list(out.split_with_sizes(lengths))

    def _data_parallel(self, ranks: int) -> float:
        """Gradients are averaged over data, but summed over the parts of a sequence."""
        return ranks / float(self._optimizer.sequence_parallel_size)

    def _arrive(self) -> None:
        self.reached = True
        self._watch.passed([self._engine])


def _cut(tensors: Sequence[Tensor], gradients: Sequence[Tensor]) -> list[_Piece]:
    """The concatenation of `tensors`, cut wherever one of them or a gradient starts or ends.

    DeepSpeed merges neighbouring gradients into one slice of its buffer. The gradients are views
    of that buffer, so their addresses give the boundaries back.
    """
    places = sorted(
        (gradient.data_ptr(), gradient.data_ptr() + gradient.nbytes, index)
        for index, gradient in enumerate(gradients)
        if gradient.numel()
    )
    starts = [place[0] for place in places]
    edges = sorted({edge for place in places for edge in place[:2]})
    pieces = []
    position = 0
    for number, tensor in enumerate(tensors):
        first, last = tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes
        inside = edges[bisect_right(edges, first) : bisect_left(edges, last)]
        for low, high in pairwise([first, *inside, last]):
            span = position, (high - low) // tensor.itemsize
            position += span[1]
            at = bisect_right(starts, low) - 1
            if at >= 0 and low < places[at][1]:
                offset = (low - starts[at]) // tensor.itemsize
                pieces.append(_Piece(span, number, places[at][2], offset))
            else:
                pieces.append(_Piece(span, number, None, 0))
    return pieces
