"""Which ranks of a group share a node, and which exchange suits them."""

import os
import socket
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

# The index of a node, as torchrun, DeepSpeed's launcher and Lightning name it.
_NODE_VARIABLES = ("GROUP_RANK", "CROSS_RANK", "NODE_RANK")


def node_name(global_rank: int, ranks_per_node: int | None) -> str:
    """A name that the ranks of this node share, and no others."""
    if ranks_per_node is not None:
        return str(global_rank // ranks_per_node)
    # Containers on different machines may share a host name, so the launcher is asked as well.
    marks = [os.environ.get(variable, "") for variable in _NODE_VARIABLES]
    if not any(marks) and "LOCAL_WORLD_SIZE" in os.environ:
        marks = [str(global_rank // int(os.environ["LOCAL_WORLD_SIZE"]))]
    return "/".join([socket.gethostname(), *marks])


@dataclass(frozen=True)
class Topology:
    """A group as one of its ranks sees it."""

    rank: int
    nodes: tuple[tuple[int, ...], ...]  # the group ranks on each node
    first_global_rank: int = 0  # sets the randomness of this group apart from its siblings'

    @classmethod
    def of(cls, rank: int, node_names: Sequence[str], first_global_rank: int = 0) -> "Topology":
        nodes: dict[str, list[int]] = {}
        for member, name in enumerate(node_names):
            nodes.setdefault(name, []).append(member)
        return cls(rank, tuple(map(tuple, nodes.values())), first_global_rank)

    @property
    def size(self) -> int:
        return sum(map(len, self.nodes))

    def anywhere(self) -> "Topology":
        """The group with its placement forgotten, and so like any other of its size."""
        return Topology(self.rank, tuple((rank,) for rank in range(self.size)))

    def node(self) -> Sequence[int]:
        return next(node for node in self.nodes if self.rank in node)

    def rails(self) -> list[list[int]]:
        """For each place in a node, the ranks that have that place in theirs."""
        return [sorted(rail) for rail in zip(*self.nodes, strict=True)]

    def rail(self) -> Sequence[int]:
        return self.rails()[self.node().index(self.rank)]

    def choose(self, exchange: str) -> str:
        """The exchange to run when `exchange` is asked for. The same on every rank."""
        sizes = [len(node) for node in self.nodes]
        flat = flat_exchange(self.size)
        if exchange == "auto":
            return "hierarchical" if len(sizes) > 1 and min(sizes) == max(sizes) > 1 else flat
        if exchange != "hierarchical":
            return exchange
        if min(sizes) < max(sizes):
            warnings.warn(
                f"exchange 'hierarchical' needs as many ranks on each node, not {sizes}; "
                f"using {flat!r}",
                stacklevel=2,
            )
            return flat
        if len(sizes) == 1 < self.size:
            warnings.warn(
                "exchange 'hierarchical' compresses nothing here, as all ranks are on one node; "
                "choose another exchange or set 'ranks_per_node'",
                stacklevel=2,
            )
        return exchange if sizes[0] > 1 else flat


def flat_exchange(ranks: int) -> str:
    """On two ranks both send as much and one hop errs less; from three on, two hops send less."""
    return "all_gather" if ranks <= 2 else "two_hop"
