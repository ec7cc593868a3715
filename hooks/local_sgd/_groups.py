"""Which ranks hold the same part of a parameter, across the slow link and on this side of it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ._exact import gather


@dataclass(frozen=True)
class Holders:
    across: dist.ProcessGroup  # the ranks with which this one takes the mean
    # The ranks that DDP or HSDP keeps equal to this one. Each sends an equal share of the values.
    inside: dist.ProcessGroup | None


class _Member(NamedTuple):
    rank: int
    shards: tuple[int, ...]  # along each dimension of the mesh that splits the parameter
    shard: tuple[int, ...]
    copies: tuple[int, ...]  # the ranks of `Holders.inside`


class Groups:
    """Finds the holders of parameters. Every rank must ask for the same ones in the same order."""

    def __init__(self, model: nn.Module, group: dist.ProcessGroup) -> None:
        self._group = group
        self._ddp_groups = {
            id(parameter): module.process_group
            for module in model.modules()
            if isinstance(module, DistributedDataParallel)
            for name, parameter in module.module.named_parameters()
            if name not in module.parameters_to_ignore
        }
        self._found: dict[Hashable, Holders] = {}

    def holders(self, parameter: Any) -> Holders:
        inside = self._ddp_groups.get(id(parameter))
        mesh = getattr(parameter, "device_mesh", None)
        placements = () if mesh is None else parameter.placements
        split = tuple(not placement.is_replicate() for placement in placements)
        key = inside, mesh, split
        if key not in self._found:
            self._found[key] = self._meet(parameter, inside, mesh, split)
        return self._found[key]

    def _meet(
        self,
        parameter: Tensor,
        inside: dist.ProcessGroup | None,
        mesh: Any,
        split: tuple[bool, ...],
    ) -> Holders:
        if False in split:
            inside = mesh.get_group(split.index(False))
        dimensions = [dimension for dimension, is_split in enumerate(split) if is_split]
        me = _Member(
            dist.get_rank(),
            tuple(mesh.size(dimension) for dimension in dimensions),
            tuple(mesh.get_local_rank(dimension) for dimension in dimensions),
            tuple([dist.get_rank()] if inside is None else dist.get_process_group_ranks(inside)),
        )
        members: list[_Member] = gather(me, self._group)
        if len({member.shards for member in members}) > 1:
            raise ValueError("every replica must be split into the same number of shards")
        whole_job = len(members) == dist.get_world_size()
        sharing = _can_share(members, whole_job)
        parts: dict[Hashable, list[int]] = {}
        for member in members:
            share = member.copies.index(member.rank) if sharing else 0
            parts.setdefault((member.shard, share), []).append(member.rank)
        if len(parts) == 1:
            across = self._group
        elif whole_job:
            across = self._subgroup([*parts.values()], parameter.device)
        else:
            raise ValueError(
                "the ranks of process_group hold different shards of the model: "
                "pass the ranks that hold the same shard, or no process_group"
            )
        return Holders(across, inside if sharing else None)

    def _subgroup(self, parts: list[list[int]], device: torch.device) -> dist.ProcessGroup:
        backend: Any = self._group._get_backend(device)
        timeout = getattr(backend, "wrapped_pg", backend).options._timeout  # it is not inherited
        made: tuple[dist.ProcessGroup, Any] = dist.new_subgroups_by_enumeration(  # type: ignore[no-untyped-call]
            parts, timeout, dist.get_backend(self._group)
        )
        return made[0]


def _can_share(members: list[_Member], whole_job: bool) -> bool:
    """Whether the copies inside each replica can divide the sending among themselves."""
    ranks = {member.rank for member in members}
    if all(ranks.issuperset(member.copies) for member in members):
        # All copies take part, so a mean over all of them is right too. That serves replicas of
        # unequal sizes, and a DDP that spans the job, as under torch's `post_localSGD_hook`.
        replicas = {member.copies for member in members if member.shard == members[0].shard}
        sizes = {len(member.copies) for member in members}
        return whole_job and len(replicas) > 1 and len(sizes) == 1 and sizes != {1}
    if len({(len(member.copies), member.copies.index(member.rank)) for member in members}) > 1:
        raise ValueError(
            "process_group must take the rank at one place from each of equally large replicas; "
            "or pass no process_group"
        )
    return True
