"""Plans: the slices of a tensor, each with its exchange and its payloads.

A plan depends only on what all ranks know, so that they make the same collectives with matching
sizes and never exchange a length.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from hashlib import blake2b
from itertools import accumulate, pairwise
from typing import NamedTuple

from ..codec import Layout
from . import exchanges
from .exchanges import Exchange
from .payload import Coding, Part, Payload, Sender, frame_bytes
from .plain import Copies, Span, Stripes, packed, total
from .stats import Traffic
from .subgroup import Transport
from .topology import Topology, flat_exchange

# Values in a frame on the CPU, where a slice is coded while others are in flight. A smaller one
# would spend too much on its messages. A GPU is better served by few launches.
CPU_SLICE = 2**21
# The most values in any slice, and bytes in any buffer. DDP's first bucket is the whole model.
MAX_SLICE = 2**25
MAX_BUFFER = 2**28
# Two hops use fewer owners rather than give one a shard of fewer bytes than this.
MIN_SHARD_BYTES = 2048

Shards = Sequence[Sequence[Span]]  # for each rank, the spans that it owns


class Slice(NamedTuple):
    exchange: Exchange
    hops: int  # how many collectives it makes


@dataclass(frozen=True, eq=False)
class Plan:
    slices: Sequence[Slice]
    traffic: Traffic
    fingerprint: int  # of the tensor's layout, which must be the same on all ranks


def digest(value: object) -> int:
    """63 bits that stand for plain numbers, words and sequences of them, in any process."""
    return int.from_bytes(blake2b(repr(value).encode(), digest_size=8).digest(), "little") >> 1


class Planner:
    """Builds one plan, for one rank."""

    def __init__(
        self, topology: Topology, exchange: str, transport: Transport, coding: Coding
    ) -> None:
        self._topology, self._transport, self._coding = topology, transport, coding
        self._exchange, self._everyone = exchange, range(topology.size)
        self._dtype, self._device = coding.dtype, coding.totals.device
        self._traffic, self._streams = Traffic(), 0

    def sparse_mean(self, numel: int, divisor: float) -> Plan:
        """Each rank may hold another number of values."""
        return self._plan([self._all_reduce(numel, divisor)], "sparse")

    def stock_mean(self, sizes: Sequence[int], divisor: float) -> Plan:
        return self._plan([self._all_reduce(sum(sizes), divisor)], "stock", sizes)

    def exact_mean(self, sizes: Sequence[int], divisor: float) -> Plan:
        """Unlike a ring's, its result for a value does not depend on where the value lies."""
        everyone, numel = self._everyone, sum(sizes)
        slices = []
        for spans in _split([(0, numel)], self._count(numel, 2 * numel * self._dtype.itemsize)):
            if flat_exchange(len(everyone)) == "all_gather":
                slices.append(self._all_gather(everyone, spans, divisor))
            else:
                slices.append(self._two_hop(everyone, _split(spans, len(everyone)), divisor))
        return self._plan(slices, "exact", sizes)

    def mean(self, sizes: Sequence[int], divisor: float) -> Plan:
        everyone, numel = self._everyone, sum(sizes)
        if not self._frame_bytes(numel):
            slices = [self._all_gather(everyone, [(0, numel)], divisor)]
        elif self._exchange != "hierarchical":
            if self._exchange == "all_gather":
                count = self._count(numel, len(everyone) * self._received(numel), numel)
            else:  # two hops cut a slice again, into a frame for each rank
                count = self._count(numel, self._received(numel), 2 * numel / len(everyone))
            layouts = Layout.of(sizes, self._device).interleave(count)
            slices = [self._coded_mean(self._exchange, everyone, each, divisor) for each in layouts]
        elif len(self._topology.nodes) == 1:
            slices = [self._all_reduce(numel, divisor)]
        else:
            slices = self._hierarchical(sizes, divisor)
        return self._plan(slices, "coded", sizes)

    def reduce_scatter(self, shards: Shards, divisor: float, exact: bool = False) -> Plan:
        hierarchical = self._exchange == "hierarchical"
        if exact or (hierarchical and len(self._topology.nodes) == 1):
            slices = self._exact_reduce_scatter(shards, divisor)
        elif hierarchical:
            slices = self._hierarchical_reduce_scatter(shards, divisor)
        else:
            slices = self._coded_reduce_scatter(shards, divisor)
        lengths = [[int(length) for _, length in shard if length] for shard in shards]
        return self._plan(slices, exact, lengths)

    def _coded_mean(
        self, exchange: str, members: Sequence[int], layout: Layout, divisor: float
    ) -> Slice:
        if exchange == "all_gather":
            return self._all_gather(members, layout, divisor)
        owners = min(max(self._frame_bytes(layout.numel) // MIN_SHARD_BYTES, 1), len(members))
        shards: list[Part] = [*layout.interleave(owners), *[()] * (len(members) - owners)]
        return self._two_hop(members, shards, divisor)

    def _hierarchical(self, sizes: Sequence[int], divisor: float) -> list[Slice]:
        node, back = (self._transport.subgroup(self._topology.node(), queue) for queue in range(2))
        rail = self._topology.rail()
        numel, itemsize, starts = sum(sizes), self._dtype.itemsize, list(accumulate(sizes))
        count = self._count(numel, numel * itemsize, 2 * numel / self._topology.size)
        slices = []
        for index in range(count):
            stripes = Stripes(numel, node.size, index, count)
            spans = [
                (place + start - span[0], length)
                for place, span in stripes.spans(node.me)
                for start, length in _cut(span, starts)
            ]
            # All ranks of a node must make as many collectives, so the shortest shard decides.
            if self._frame_bytes(stripes.shortest):
                layout, exchange = Layout.of_spans(spans, self._device), flat_exchange(len(rail))
                across = self._coded_mean(exchange, rail, layout, divisor / node.size)
            else:
                across = self._all_gather(rail, spans, divisor / node.size)
            self._traffic.add(2 * (node.size - 1) * stripes.length * itemsize)
            run = partial(exchanges.hierarchical, node, back, stripes, across.exchange)
            slices.append(Slice(run, across.hops + 2))
        return slices

    def _coded_reduce_scatter(self, shards: Shards, divisor: float) -> list[Slice]:
        totals = list(map(total, shards))
        largest = max(totals)
        count = self._count(sum(totals), len(shards) * self._received(largest), largest)
        own = packed(shards[self._topology.rank])
        parts = [self._parts(shard, count, largest) for shard in (*shards, own)]
        return [
            self._reduce_scatter(self._everyone, each[:-1], each[-1], divisor)
            for each in zip(*parts, strict=True)
        ]

    def _exact_reduce_scatter(self, shards: Shards, divisor: float) -> list[Slice]:
        return [
            self._reduce_scatter(self._everyone, parts, own, divisor)
            for parts, own in self._plain_slices(shards, len(shards) * max(map(total, shards)))
        ]

    def _hierarchical_reduce_scatter(self, shards: Shards, divisor: float) -> list[Slice]:
        node = self._transport.subgroup(self._topology.node())
        rails, rail = self._topology.rails(), self._topology.rail()
        largest = max(sum(total(shards[rank]) for rank in each) for each in rails)
        slices = []
        for parts, own in self._plain_slices(shards, node.size * largest):
            by_rail = [[span for rank in each for span in parts[rank]] for each in rails]
            copies = Copies.end_to_end([span for spans in by_rail for span in spans])
            sizes = list(map(total, by_rail))
            self._traffic.add((sum(sizes) - sizes[node.me]) * self._dtype.itemsize)
            starts = accumulate((total(parts[rank]) for rank in rail), initial=0)
            means = [self._part(packed(parts[r], at)) for r, at in zip(rail, starts, strict=False)]
            across = self._reduce_scatter(rail, means, self._part(own), divisor / node.size)
            run = exchanges.hierarchical_reduce_scatter
            slices.append(Slice(partial(run, node, copies, sizes, across.exchange), 2))
        return slices

    def _all_gather(self, members: Sequence[int], part: Part, divisor: float) -> Slice:
        ranks = self._transport.subgroup(members)
        payload = Payload(self._coding, [part], self._sender(members, 1), own=0)
        self._traffic.add((ranks.size - 1) * payload.nbytes, payload.numel, payload.used)
        return Slice(partial(exchanges.all_gather, ranks, payload, divisor), 1)

    def _reduce_scatter(
        self, members: Sequence[int], parts: Sequence[Part], result: Part, divisor: float
    ) -> Slice:
        ranks, sender = self._transport.subgroup(members), self._sender(members, len(parts))
        shards, own = Payload(self._coding, parts, sender), Payload(self._coding, [result], sender)
        self._traffic.add(shards.nbytes - own.nbytes, shards.numel, shards.used)
        return Slice(partial(exchanges.reduce_scatter, ranks, shards, own, divisor), 1)

    def _two_hop(self, members: Sequence[int], parts: Sequence[Part], divisor: float) -> Slice:
        ranks, coding = self._transport.subgroup(members), self._coding
        # A pair's dither cancels. If all did, the mean would lie on a lattice and hold exact zeros,
        # which rule out dither in the second hop. So of an even number, the last two do not pair.
        may_pair = ranks.me < (ranks.size - 1) // 2 * 2
        first = self._sender(members, len(parts))._replace(may_pair=may_pair)
        second = self._sender(members, 1)._replace(is_mean=True)
        shards = Payload(coding, parts, first, own=ranks.me)
        own = Payload(coding, [parts[ranks.me]], second, own=0)
        means = Payload(coding, parts, second, ranks.padded(shards.sizes), own=ranks.me)
        self._traffic.add(shards.nbytes - own.nbytes, shards.numel, shards.used)
        self._traffic.add((ranks.size - 1) * means.sizes[ranks.me], own.numel, own.used)
        return Slice(partial(exchanges.two_hop, ranks, shards, own, means, divisor), 2)

    def _all_reduce(self, numel: int, divisor: float) -> Slice:
        size, nbytes = self._topology.size, numel * self._dtype.itemsize
        self._traffic.add(2 * (size - 1) * nbytes // size, numel, nbytes)  # of a ring
        return Slice(partial(exchanges.all_reduce, self._transport, divisor), 1)

    def _sender(self, members: Sequence[int], parts: int) -> Sender:
        """With a stream of draws for each part, which no other subgroup has."""
        first = (self._topology.first_global_rank + members[0]) << 32 | self._streams
        self._streams += parts
        return Sender(members.index(self._topology.rank), first)

    def _part(self, spans: Sequence[Span]) -> Part:
        """A frame, if that pays."""
        return Layout.of_spans(spans, self._device) if self._frame_bytes(total(spans)) else spans

    def _parts(self, spans: Sequence[Span], count: int, largest: int) -> list[Part]:
        """A shard's part in each of `count` slices. A small shard leaves the last ones empty."""
        part = self._part(spans)
        parts: list[Part] = [part]
        if isinstance(part, Layout):
            parts = [*part.interleave(max(round(count * part.numel / largest), 1))]
        return [*parts, *[()] * (count - len(parts))]

    def _plain_slices(self, shards: Shards, received: int) -> list[tuple[Shards, Sequence[Span]]]:
        """For each slice, its run of every shard, and where this rank's run goes in the result."""
        count = self._count(received, received * self._dtype.itemsize)
        own = _split(packed(shards[self._topology.rank]), count)
        runs = zip(*(_split(shard, count) for shard in shards), strict=True)
        return list(zip(runs, own, strict=True))

    def _count(self, numel: int, buffered: int, framed: float = 0) -> int:
        """How many slices to make. As one, it would fill a buffer of `buffered` bytes and have
        `framed` values in a frame.
        """
        overlapping = round(framed / CPU_SLICE) if self._device.type == "cpu" else 0
        return max(overlapping, math.ceil(numel / MAX_SLICE), math.ceil(buffered / MAX_BUFFER), 1)

    def _frame_bytes(self, numel: int) -> int:
        return frame_bytes(numel, self._dtype, self._coding.codec.bits)

    def _received(self, numel: int) -> int:
        """The bytes that it takes to receive and decode one sender's frame."""
        return self._frame_bytes(numel) + self._coding.scratch * numel

    def _plan(self, slices: Sequence[Slice], *layout: object) -> Plan:
        return Plan(slices, self._traffic, digest((self._dtype, *layout)))


def _split(spans: Sequence[Span], count: int) -> list[list[Span]]:
    """The values of the spans, in order, in `count` runs of about one length."""
    numel = total(spans)
    edges = [numel * run // count for run in range(1, count)]
    runs: list[list[Span]] = [[] for _ in range(count)]
    for (start, _), whole in zip(spans, packed(spans), strict=True):
        for place, length in _cut(whole, edges):
            runs[bisect_right(edges, place)].append((start + place - whole[0], length))
    return runs


def _cut(span: Span, edges: Sequence[int]) -> list[Span]:
    """The span, cut at those of the ascending `edges` that lie inside it."""
    start, end = span[0], sum(span)
    inside = edges[bisect_right(edges, start) : bisect_left(edges, end)]
    return [(a, b - a) for a, b in pairwise([start, *inside, end]) if a < b]
