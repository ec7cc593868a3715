"""One rank's part of an exchange, without a process group: for measuring what the hook would do."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from ..config import Config
from .call import Call
from .stream import SideStreams
from .subgroup import Complete, Subgroup, Work
from .topology import Topology


def round_trip(flat: torch.Tensor, sizes: Sequence[int], config: Config, number: int = 0) -> int:
    """Replace a bucket by what a peer would decode of it, and return the bytes that it took.

    `sizes` are the lengths of its parameters, and `number` tells its draws from other buckets'.
    """
    config = replace(config, exchange="all_gather")
    channel = SideStreams(_NoPeers(), flat.device, Topology.of(0, ["here"]), config, None)
    with channel.planning():
        plan = channel.planner(flat.dtype).mean([size for size in sizes if size], 1)
    channel.submit(plan, Call(flat, flat, config.seed, number, 0, {})).wait()
    return plan.traffic.bytes_packed


class _NoPeers:
    def subgroup(self, members: Sequence[int], queue: int = 0) -> Subgroup:
        return Subgroup(members, 0, lambda receives, sends: Complete)

    def all_reduce(self, tensor: torch.Tensor) -> Work:
        return Complete()
