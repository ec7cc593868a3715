"""What the ranks of a group tell each other once, before any frame is sent."""

import hashlib
import json
import os
from dataclasses import asdict, astuple, dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch._C._distributed_c10d import Store

from ..codec import FORMAT_VERSION
from ..config import Config
from .topology import Topology, node_name

# Of the plans and the order of their collectives. Raise it with any change to either.
PROTOCOL_VERSION = 2
# Fixed for all versions: gloo aborts the process if ranks gather different sizes.
_MESSAGE_BYTES = 1024


@dataclass
class Progress:
    """All that decides which bits an exchange gives, besides the options and the gradients."""

    calls: int = 0
    steps: int = 0
    seed: int = 0


@dataclass(frozen=True)
class Agreement:
    topology: Topology
    progress: Progress  # of the rank that is furthest, in case only it loaded a checkpoint
    name: str  # never given to another agreement


def is_registered(group: dist.ProcessGroup) -> bool:
    """Whether torch.distributed made `group`. Those of torchft have only their own methods."""
    return group in dist.distributed_c10d._world.pg_map


def store_of(group: dist.ProcessGroup) -> Store:
    if is_registered(group):
        return dist.distributed_c10d._get_process_group_store(group)
    return group.get_group_store()


def library(group: dist.ProcessGroup, device: torch.device) -> Any:
    """The back end of torch.distributed that carries the group's tensors on `device`."""
    backend = group._get_backend(device)
    return getattr(backend, "wrapped_pg", backend)  # under TORCH_DISTRIBUTED_DEBUG=DETAIL


def handshake(
    group: dist.ProcessGroup, device: torch.device, config: Config, progress: Progress
) -> Agreement:
    """Meet the other ranks, on the caller's thread. All raise ValueError if any two differ."""
    options = asdict(config)
    del options["backend"]  # all back ends read each other's frames
    ranks = dist.get_process_group_ranks(group) if is_registered(group) else [*range(group.size())]
    node = node_name(ranks[group.rank()], config.ranks_per_node)
    messages = _all_gather(
        {
            "terms": {
                "frame format version": FORMAT_VERSION,
                "exchange protocol version": PROTOCOL_VERSION,
                **options,
            },
            "node": hashlib.sha256(node.encode()).hexdigest(),
            "progress": astuple(progress),
            # Not from `random` or torch, which users seed.
            "name": os.urandom(16).hex(),
        },
        group,
        device,
    )
    _compare([message["terms"] for message in messages], ranks)
    nodes = [message["node"] for message in messages]
    return Agreement(
        Topology.of(group.rank(), nodes, ranks[0]),
        Progress(*max(message["progress"] for message in messages)),
        f"ecasq/{messages[0]['name']}",
    )


def _all_gather(message: Any, group: dist.ProcessGroup, device: torch.device) -> list[Any]:
    text = bytearray(json.dumps(message).encode().ljust(_MESSAGE_BYTES))
    rows = torch.empty(group.size(), _MESSAGE_BYTES, dtype=torch.uint8, device=device)
    group.allgather([list(rows)], [torch.frombuffer(text, dtype=torch.uint8).to(device)]).wait()
    try:
        return [json.loads(row.tobytes()) for row in rows.cpu().numpy()]
    except ValueError:
        raise RuntimeError("not every rank of the group is starting an ECASQ exchange") from None


def _compare(terms: list[dict[str, Any]], ranks: list[int]) -> None:
    first = terms[0]
    differences: dict[str, str] = {}
    for rank, other in zip(ranks, terms, strict=True):
        for key in first | other:
            if first.get(key) != other.get(key):
                differences.setdefault(
                    key,
                    f"{key} is {first.get(key)!r} on rank {ranks[0]} "
                    f"but {other.get(key)!r} on rank {rank}",
                )
    if differences:
        raise ValueError(f"ECASQ ranks disagree: {'; '.join(differences.values())}")
