"""Keeps the copies of a weight equal when several data-parallel groups each reduce one.

Tensor parallelism leaves such copies of every weight that it does not split, and a pipeline of its
tied weights. They stay equal only while those sibling groups reach the same bits. But siblings
hold other shards, and may cut their buckets elsewhere, so a copy shares its frame with nothing: a
large one is coded alone, with draws that follow its name, and the small ones are sent exactly.

Throughout, a parameter's *copy name* is the same in all siblings, and None if it has no copies.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future

from ecasq_comm.exchange import Reducer

from ._common import tell
from ._siblings import compare_terms

Span = tuple[int, int]

# A frame for fewer values saves too little to be worth a collective of its own.
_SMALLEST_CODED = 2048
_PIPELINE_DIMENSIONS = {"pp", "pipe", "pipeline", "pipeline_parallel"}


class Weight(NamedTuple):
    name: str
    parameter: Tensor
    pieces: float  # into how many shards tensor parallelism splits it, if it is a DTensor


def count_pieces(spec: Any) -> int:
    """How many different shards a DTensor, or its spec, has. None stands for a plain tensor."""
    if spec is None:
        return 1
    placements = enumerate(spec.placements)
    return math.prod(spec.device_mesh.size(dim) for dim, p in placements if not p.is_replicate())


def is_marked_shard(parameter: Tensor) -> bool:
    """By the marks of Megatron and DeepSpeed."""
    return any(getattr(parameter, mark, 0) for mark in ("tensor_model_parallel", "model_parallel"))


def tied_name(parameter: Tensor) -> str | None:
    tied = getattr(parameter, "ecasq_tied", None)
    return None if tied is None else f"tied/{tied}"


def find_copies(weights: Sequence[Weight], ranks: int, mesh: Any) -> list[str | None]:
    """The copy names of weights that are reduced over `ranks` ranks, which `mesh` may describe."""
    pieces = [math.inf if is_marked_shard(each.parameter) else each.pieces for each in weights]
    tied = [tied_name(each.parameter) for each in weights]
    world = dist.get_world_size() if dist.is_initialized() else ranks
    siblings = world / ranks / _stages(mesh)
    if mesh is None and max(pieces, default=1) == 1:
        if siblings > 1 < ranks and not any(tied):
            tell(
                f"this model's process group has {ranks} of {world} ranks. If other groups hold "
                "copies of its weights, as under tensor parallelism, those will drift apart "
                "unless you set tensor_model_parallel = True on each shard (and give FSDP1 "
                "use_orig_params=True)"
            )
        return tied
    return [
        tie or (each.name if count < siblings else None)
        for each, count, tie in zip(weights, pieces, tied, strict=True)
    ]


def _stages(mesh: Any) -> int:
    """The length of the pipeline in the mesh that `mesh` was cut from. Stages share no weights."""
    root = mesh._get_root_mesh() if hasattr(mesh, "_get_root_mesh") else None
    names = enumerate(getattr(root, "mesh_dim_names", None) or ())
    return math.prod(root.size(d) for d, n in names if root and n.lower() in _PIPELINE_DIMENSIONS)


def of_replica(names: Sequence[str | None], replicas: Any) -> Sequence[str | None]:
    """Names for the first half of a hybrid reduction, whose results `replicas` then average.

    Their errors cancel only if each replica draws its own.
    """
    if replicas is None:
        return names
    return [name and f"{name}/{replicas.rank()}" for name in names]


def spans_of(sizes: Sequence[int], start: int = 0) -> list[Span]:
    """Spans of these sizes, one after another."""
    return list(zip(accumulate(sizes, initial=start), sizes, strict=False))


def mean(
    reducer: Reducer,
    flat: Tensor,
    spans: Sequence[Span],
    names: Sequence[str | None],
    group: dist.ProcessGroup | None,
    divisor: float | None = None,
) -> Future[Tensor]:
    """`Reducer.mean` of the ascending `spans` of `flat`. A span with a name is a whole copy."""
    sizes = [length for _, length in spans]
    if flat.is_sparse or (not any(names) and sum(sizes) == flat.numel()):
        return reducer.mean(flat, sizes, group=group, divisor=divisor)
    parts, futures = [], []
    for indices, how in _calls(reducer, sizes, names, group):
        parts.append([flat.narrow(0, *spans[index]) for index in indices])
        lengths = [sizes[index] for index in indices]
        part = torch.cat(parts[-1])
        futures.append(reducer.mean(part, lengths, group=group, divisor=divisor, **how))

    def put_back(_: object) -> Tensor:
        for views, future in zip(parts, futures, strict=True):
            fill(views, future.wait())
        return flat

    # A GPU's futures are done at once, and only they know their streams: `collect_all` does not.
    done = futures and all(future.done() for future in futures)
    last: Future[Any] = futures[-1] if done else torch.futures.collect_all(futures)
    return last.then(put_back)


def reduce_scatter(
    reducer: Reducer,
    flat: Tensor,
    shards: Sequence[Sequence[Span]],
    names: Sequence[str | None],
    out: Tensor,
    group: dist.ProcessGroup,
    divisor: float,
) -> None:
    """`Reducer.reduce_scatter`, waited for. `shards[r][i]` is rank r's part of parameter i."""
    if not any(names):
        reducer.reduce_scatter(flat, shards, out, group=group, divisor=divisor).wait()
        return
    own = out.split_with_sizes([length for _, length in shards[group.rank()]])
    sizes = [sum(length for _, length in spans) for spans in zip(*shards, strict=True)]
    started = []
    for indices, how in _calls(reducer, sizes, names, group):
        spans = [shard[index] for shard in shards for index in indices]
        part = torch.cat([flat.narrow(0, *span) for span in spans])
        packed = spans_of([length for _, length in spans])
        rows = [packed[at : at + len(indices)] for at in range(0, len(packed), len(indices))]
        views = [own[index] for index in indices]
        result = flat.new_empty(sum(map(len, views)))
        future = reducer.reduce_scatter(part, rows, result, group=group, divisor=divisor, **how)
        started.append((views, future))
    for views, future in started:
        fill(views, future.wait())


def _calls(
    reducer: Reducer,
    sizes: Sequence[int],
    names: Sequence[str | None],
    group: dist.ProcessGroup | None,
) -> Iterator[tuple[list[int], dict[str, Any]]]:
    """The parameters of each call to the reducer, and its keywords."""
    if shards := [index for index, name in enumerate(names) if not name]:
        yield shards, {}
    copies = {index: name for index, name in enumerate(names) if name}
    if small := [index for index in copies if sizes[index] < _SMALLEST_CODED]:
        yield small, {"exact": True}
    large = {index: name for index, name in copies.items() if sizes[index] >= _SMALLEST_CODED}
    for index, name in large.items():
        yield [index], {"replicated": name}
    # Last, since the first call is where a group's ranks catch up with the one that loaded a state.
    compare_terms(reducer, large.values(), group)


def fill(views: Sequence[Tensor], values: Tensor) -> None:
    """Copy `values` into the views, one after another."""
    for view, part in zip(views, values.split_with_sizes(list(map(len, views))), strict=True):
        view.copy_(part)
