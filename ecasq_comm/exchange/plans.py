"""The exchanges, each written as the hops that a slice of the tensor goes through.

A plan depends only on what all ranks know, so that they make the same collectives with matching
sizes and never exchange a length.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Sequence
from hashlib import blake2b
from itertools import accumulate, pairwise

import torch

from ..codec import Layout
from .hops import AllReduce, Hop, Swap, Team
from .parcels import Coded, Coder, Memories, Parcel, Plain, Region, Span
from .topology import Topology, flat_exchange

# Values in a slice. On the CPU a slice is coded while others are on the wire, and a smaller one
# would spend too much on its tables. A GPU is better served by few launches, and is only spared
# the scratch memory of the one giant bucket of DDP's first step.
CPU_SLICE = 2**21
DEVICE_SLICE = 2**26
# Below this a frame's header and tables leave too little for the values.
MIN_FRAME_BYTES = 512
# Two hops use fewer owners rather than give one a shard of fewer bytes than this.
MIN_SHARD_BYTES = 2048
# Ranks of a node take turns at runs of at most this many values, so that their shards are alike.
STRIPE = 2**14


class Plan:
    """For each slice its chain of hops, and what one run of them adds to the statistics.

    `layout` describes the tensor, and must be the same on all ranks.
    """

    def __init__(self, slices: Sequence[Sequence[Hop]], layout: object) -> None:
        self.slices = slices
        self.fingerprint = digest(layout)
        hops = [hop for chain in slices for hop in chain]
        self.bytes_sent = sum(hop.bytes_sent for hop in hops)
        self.bytes_packed = sum(hop.bytes_packed for hop in hops if hop.counted)
        self.values_packed = sum(hop.values_packed for hop in hops if hop.counted)


def digest(value: object) -> int:
    """63 bits that stand for plain numbers, words and sequences of them, in any process."""
    return int.from_bytes(blake2b(repr(value).encode(), digest_size=8).digest(), "little") >> 1


class Planner:
    """Builds the plans of one rank, for tensors of one dtype on one device."""

    def __init__(
        self,
        topology: Topology,
        exchange: str,
        coder: Coder,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self._topology, self._exchange, self._coder = topology, exchange, coder
        self._dtype, self._device = dtype, device
        self._slice = CPU_SLICE if device.type == "cpu" else DEVICE_SLICE
        self._streams = 0
        self._memories: dict[Hashable, Memories] = {}

    def sparse_mean(self, numel: int, divisor: float) -> Plan:
        """Each rank may hold another number of values."""
        return Plan(self._all_reduce(numel, divisor), (self._dtype, "sparse"))

    def stock_mean(self, sizes: Sequence[int], divisor: float) -> Plan:
        return Plan(self._all_reduce(sum(sizes), divisor), (self._dtype, "stock", sizes))

    def exact_mean(self, sizes: Sequence[int], divisor: float) -> Plan:
        """Unlike a ring's, its result for a value does not depend on where the value lies."""
        team, numel = self._topology.everyone(), sum(sizes)
        if flat_exchange(team.group_size) == "all_gather":
            chain = [self._all_gather(team, self._plain([(0, numel)]), divisor)]
        else:
            shards = [Plain(regions, self._dtype) for regions in _stripes(numel, team.group_size)]
            own = shards[team.me]
            chain = [self._scatter(team, shards, own, divisor), self._gather(team, shards)]
        return Plan([chain], (self._dtype, "exact", sizes))

    def mean(self, sizes: Sequence[int], divisor: float) -> Plan:
        return Plan(self._mean(sizes, divisor), (self._dtype, "coded", sizes))

    def reduce_scatter(
        self, shards: Sequence[Sequence[Span]], divisor: float, exact: bool = False
    ) -> Plan:
        slices = (self._exact_reduce_scatter if exact else self._reduce_scatter)(shards, divisor)
        lengths = [[int(length) for _, length in shard if length] for shard in shards]
        return Plan(slices, (self._dtype, exact, lengths))

    def _all_reduce(self, numel: int, divisor: float) -> list[list[Hop]]:
        return [[AllReduce(numel, self._dtype.itemsize, self._topology.size, divisor)]]

    def _mean(self, sizes: Sequence[int], divisor: float) -> list[list[Hop]]:
        everyone, numel = self._topology.everyone(), sum(sizes)
        layout = Layout.of(sizes, self._device)
        if not self._pays(layout):
            return [[self._all_gather(everyone, self._plain([(0, numel)]), divisor)]]
        if self._exchange == "hierarchical":
            return self._hierarchical(sizes, divisor)
        # Two hops cut a slice again, into a frame for each rank.
        frames = 1 if self._exchange == "all_gather" else everyone.group_size / 2
        slices = layout.interleave(self._slices(numel / frames))
        return [self._chain(self._exchange, everyone, each, divisor) for each in slices]

    def _exact_reduce_scatter(
        self, shards: Sequence[Sequence[Span]], divisor: float
    ) -> list[list[Hop]]:
        everyone = self._topology.everyone()
        own = self._plain(_packed(shards[everyone.me]))
        return [[self._scatter(everyone, list(map(self._plain, shards)), own, divisor)]]

    def _reduce_scatter(self, shards: Sequence[Sequence[Span]], divisor: float) -> list[list[Hop]]:
        topology = self._topology
        if self._exchange != "hierarchical":
            largest = max(sum(length for _, length in shard) for shard in shards)
            count = self._slices(largest)
            return [[hop] for hop in self._to_owners(topology.everyone(), shards, count, divisor)]
        # A rank first takes its node's mean of the shards that the ranks of its rail own.
        node, rail = topology.node(), topology.rail()
        parcels = [
            self._plain([span for rank in members for span in shards[rank]])
            for members in topology.rails()
        ]
        inside = self._scatter(node, parcels, parcels[node.me], len(node.members), counted=False)
        owned = [shards[rank] for rank in rail.members]
        return [[inside, *self._to_owners(rail, owned, 1, divisor / len(node.members))]]

    def _chain(self, exchange: str, team: Team, layout: Layout, divisor: float) -> list[Hop]:
        """The compressed mean of one slice over a team."""
        if exchange == "all_gather":
            return [self._all_gather(team, self._coded(layout, "gradients"), divisor)]
        size = len(team.members)
        owners = min(max(self._coder.codec.frame_size(layout) // MIN_SHARD_BYTES, 1), size)
        layouts = layout.interleave(owners)
        nothing = [self._plain([])] * (size - owners)
        shards: list[Parcel] = [*(self._coded(each, "gradients") for each in layouts), *nothing]
        means: list[Parcel] = [*(self._coded(each, "means") for each in layouts), *nothing]
        return [self._scatter(team, shards, shards[team.me], divisor), self._gather(team, means)]

    def _hierarchical(self, sizes: Sequence[int], divisor: float) -> list[list[Hop]]:
        """Each rank of a node takes the node's mean of a shard, and trades that along its rail."""
        node, rail = self._topology.node(), self._topology.rail()
        width, depth, numel = len(node.members), len(rail.members), sum(sizes)
        count = self._slices(numel / width / max(depth / 2, 1))
        stripes = _stripes(numel, count * width)
        starts = list(accumulate(sizes))
        chains = []
        for first in range(0, len(stripes), width):
            shards = [Plain(regions, self._dtype) for regions in stripes[first : first + width]]
            own = shards[node.me]
            chain: list[Hop] = []
            if depth == 1:
                chain += [self._scatter(node, shards, own, divisor)]
            else:
                spans = [span for region in stripes[first + node.me] for span in region.spans()]
                layout = Layout.of_spans(_cut(spans, starts), self._device)
                chain += [self._scatter(node, shards, own, width, counted=False)]
                # Every rail must make as many collectives, so the smallest shard decides for all.
                smallest = min(shard.numel for shard in shards)
                if self._pays(Layout.of([smallest], self._device)):
                    chain += self._chain(flat_exchange(depth), rail, layout, divisor / width)
                else:
                    chain += [self._all_gather(rail, own, divisor / width)]
            chains.append([*chain, self._gather(node, shards, counted=False)])
        return chains

    def _to_owners(
        self, team: Team, shards: Sequence[Sequence[Span]], count: int, divisor: float
    ) -> list[Hop]:
        """A hop for each of `count` slices, which sends every member its shard of that slice."""
        outgoing = [self._sliced(shard, count) for shard in shards]
        incoming = self._sliced(_packed(shards[team.me]), count)
        return [
            self._scatter(team, [parcels[index] for parcels in outgoing], incoming[index], divisor)
            for index in range(count)
        ]

    def _sliced(self, spans: Sequence[Span], count: int) -> list[Parcel]:
        """`count` parcels that hold the spans. A small shard leaves the last ones empty."""
        layout = Layout.of_spans([span for span in spans if span[1]], self._device)
        parcels: list[Parcel] = [self._plain(spans)]
        if self._pays(layout):
            parts = layout.interleave(min(count, self._slices(layout.numel)))
            parcels = [self._coded(part, tuple(spans)) for part in parts]
        return parcels + [self._plain([])] * (count - len(parcels))

    def _all_gather(self, team: Team, parcel: Parcel, divisor: float) -> Swap:
        """Everyone sends the same values to everyone, who adds them."""
        copies = [parcel] * len(team.members)
        return self._swap(team, copies, copies, divisor, True)

    def _scatter(
        self,
        team: Team,
        shards: Sequence[Parcel],
        own: Parcel,
        divisor: float,
        counted: bool = True,
    ) -> Swap:
        """Everyone sends each shard to its owner, who adds them."""
        return self._swap(team, shards, [own] * len(shards), divisor, counted)

    def _gather(self, team: Team, shards: Sequence[Parcel], counted: bool = True) -> Swap:
        """Every owner sends its shard to everyone."""
        return self._swap(team, [shards[team.me]] * len(shards), shards, 1, counted)

    def _swap(
        self,
        team: Team,
        outgoing: Sequence[Parcel],
        incoming: Sequence[Parcel],
        divisor: float,
        counted: bool,
    ) -> Swap:
        return Swap(team, outgoing, incoming, divisor, self._new_streams(team), counted)

    def _new_streams(self, team: Team) -> int:
        """The first of a stream for each member: no two frames of a call share their draws."""
        first = (self._topology.first_global_rank + team.members[0]) << 32 | self._streams
        self._streams += len(team.members)
        return first

    def _coded(self, layout: Layout, kind: Hashable) -> Coded:
        """Frames of one kind are interleaved parts of one whole, and share the cached λ."""
        return Coded(self._coder, layout, self._memories.setdefault(kind, {}), kind != "means")

    def _plain(self, spans: Sequence[Span]) -> Plain:
        return Plain([Region(*span) for span in spans], self._dtype)

    def _pays(self, layout: Layout) -> bool:
        size = self._coder.codec.frame_size(layout)
        return MIN_FRAME_BYTES <= size <= layout.numel * self._dtype.itemsize

    def _slices(self, values: float) -> int:
        return max(round(values / self._slice), 1)


def _packed(spans: Sequence[Span]) -> list[Span]:
    """The spans laid one after another from zero."""
    lengths = [length for _, length in spans]
    return list(zip(accumulate(lengths, initial=0), lengths, strict=False))


def _stripes(numel: int, parts: int) -> list[list[Region]]:
    """Deal `numel` values to `parts`, in turns of one stripe and a last, shorter turn."""
    rows = numel // (parts * STRIPE)
    dealt = rows * parts * STRIPE
    edges = [dealt + (numel - dealt) * part // parts for part in range(parts + 1)]
    return [
        [Region(part * STRIPE, STRIPE, rows, parts * STRIPE), Region(start, end - start)]
        for part, (start, end) in enumerate(pairwise(edges))
    ]


def _cut(spans: Sequence[Span], starts: Sequence[int]) -> list[Span]:
    """The spans, cut wherever a parameter starts."""
    pieces = []
    for start, length in spans:
        end = start + length
        inside = starts[bisect_right(starts, start) : bisect_left(starts, end)]
        pieces += [(a, b - a) for a, b in pairwise([start, *inside, end]) if a < b]
    return pieces
