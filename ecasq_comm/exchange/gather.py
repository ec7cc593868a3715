"""The compressed all-gather of weights: each rank publishes its pieces of a flat tensor.

A piece has frames of its own. Its precision therefore does not depend on the scale of its
neighbours, nor its decoded values on which pieces are gathered with it.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise, zip_longest
from typing import NamedTuple

import torch

from ..codec import Draw, Layout, Memory
from .call import Call
from .hops import Hop, Swap, Team
from .parcels import FrameCodec, Parcel, Plain, Region
from .topology import Topology

# The most values in a frame, and about the most that a rank sends in one hop. It bounds the
# scratch memory. On the CPU one slice is coded while others are on the wire.
CPU_SLICE = 2**21
DEVICE_SLICE = 2**24
# A piece whose frame would be smaller goes exactly: the header would cost it too much precision.
MIN_FRAME_BYTES = 1024


class Piece(NamedTuple):
    """The part of one parameter that one rank owns."""

    start: int
    length: int
    exact: bool = False


class WeightCoder:
    """A codec for whole tensors, whose frames depend on the values and the draw alone."""

    def __init__(self, codec: FrameCodec, device: torch.device) -> None:
        self._codec, self._device = codec, device
        self._memory = Memory.new(device)
        self._layouts: dict[int, Layout] = {}
        self.totals = self._memory.totals

    def frame_size(self, numel: int) -> int:
        return self._codec.frame_size(self._layout(numel))

    def encode(self, values: torch.Tensor, draw: Draw, frame: torch.Tensor) -> None:
        self._memory.forget()
        self._codec.encode(values, self._layout(len(values)), draw, self._memory, frame)

    def decode(self, frames: torch.Tensor, out: torch.Tensor) -> None:
        self._codec.decode(frames, self._layout(len(out)), out)

    def _layout(self, numel: int) -> Layout:
        if numel not in self._layouts:
            self._layouts[numel] = Layout.of([numel], self._device)
        return self._layouts[numel]


class _Part(NamedTuple):
    """A piece, or one slice of a long one."""

    start: int
    length: int
    piece: int  # its index in the owner's shard
    offset: int  # in the piece
    nbytes: int  # of its frame, or 0 if it goes exactly

    def within(self, flat: torch.Tensor) -> torch.Tensor:
        return flat.narrow(0, self.start, self.length)


class _Bundle:
    """What one owner sends in one hop: its exact values, then a frame for each other part."""

    def __init__(self, planner: "GatherPlanner", owner: int, first: int, parts: Sequence[_Part]):
        self._coder, self._difference = planner.coder, planner.difference
        self._owner, self._first = owner, first
        self._wide = torch.promote_types(planner.dtype, torch.float32)
        self._plain = _plain([part for part in parts if not part.nbytes], planner.dtype)
        coded = [part for part in parts if part.nbytes]
        edges = list(accumulate((part.nbytes for part in coded), initial=self._plain.nbytes))
        self._frames = [
            (part, slice(*ends)) for part, ends in zip(coded, pairwise(edges), strict=True)
        ]
        self.numel = sum(part.length for part in parts)
        self.nbytes = -(-edges[-1] // 8) * 8  # so that the next bundle may start with fp64 values

    def pack(self, call: Call, frame: torch.Tensor, draw: Draw) -> None:
        """`draw` is not used: it depends on the group, and replicas of a weight must not."""
        self._plain.pack(call, frame, draw)
        for part, place in self._frames:
            encoding = None if call.encodings is None else call.encodings[part.piece]
            if encoding is None:
                own = Draw(call.seed, call.index, part.start, self._owner, paired=False)
                self._coder.encode(self._take(call, part), own, frame[place])
            elif part.offset in encoding.frames:
                frame[place] = encoding.frames[part.offset]
            else:
                own = Draw(call.seed, encoding.key, part.offset, self._owner, paired=False)
                self._coder.encode(self._take(call, part), own, frame[place])
                encoding.frames[part.offset] = frame[place].clone()

    def unpack(self, frames: torch.Tensor, out: torch.Tensor, divisor: float) -> None:
        if self._plain.numel:
            self._plain.unpack(frames[:, : self._plain.nbytes], out, divisor)
        for part, place in self._frames:
            values = part.within(out)
            if self._difference:
                change = torch.empty_like(values, dtype=self._wide)
                self._coder.decode(frames[:, place], change)
                values += change
            else:
                self._coder.decode(frames[:, place], values)

    def _take(self, call: Call, part: _Part) -> torch.Tensor:
        """What to encode. Of a difference, the owner goes back to the values that all hold."""
        values = part.within(call.flat)
        if call.previous is None:
            return values
        previous = call.previous.narrow(0, part.start - self._first, part.length)
        change = values.to(self._wide) - previous
        values.copy_(previous)
        return change


class GatherPlanner:
    """Builds the hops of one rank's gathers, for tensors of one dtype on one device."""

    def __init__(
        self,
        topology: Topology,
        exchange: str,
        coder: WeightCoder,
        flat: torch.Tensor,
        difference: bool,
    ) -> None:
        self.coder, self.dtype, self.difference = coder, flat.dtype, difference
        self._topology, self._exchange = topology, exchange
        self._slice = CPU_SLICE if flat.is_cpu else DEVICE_SLICE

    def slices(self, shards: Sequence[Sequence[Piece]]) -> list[list[Hop]]:
        """Under `hierarchical` a rank decodes the shards of its rail, and hands them round."""
        topology, hierarchical = self._topology, self._exchange == "hierarchical"
        team = topology.rail() if hierarchical else topology.everyone()
        firsts = [shard[0].start if shard else 0 for shard in shards]
        chains = []
        for parts in zip_longest(*map(self._batches, shards), fillvalue=()):
            chain: list[Hop] = []
            if len(team.members) > 1:
                bundles = [_Bundle(self, rank, firsts[rank], parts[rank]) for rank in team.members]
                chain.append(_publish(team, bundles, counted=True))
            if hierarchical:
                rails = [
                    [part for rank in rail for part in parts[rank]] for rail in topology.rails()
                ]
                decoded = [_plain(rail, self.dtype) for rail in rails]
                chain.append(_publish(topology.node(), decoded, counted=False))
            chains.append(chain)
        return chains

    def _batches(self, shard: Sequence[Piece]) -> list[list[_Part]]:
        """The parts of a shard, for each hop. There is one hop at least."""
        batches: list[list[_Part]] = [[]]
        values = 0
        for index, piece in enumerate(shard):
            count = -(-piece.length // self._slice)
            edges = [piece.length * part // max(count, 1) for part in range(count + 1)]
            for low, high in pairwise(edges):
                if values >= self._slice:
                    batches.append([])
                    values = 0
                nbytes = 0 if piece.exact else self._frame_size(high - low)
                batches[-1].append(_Part(piece.start + low, high - low, index, low, nbytes))
                values += high - low
        return batches

    def _frame_size(self, numel: int) -> int:
        size = self.coder.frame_size(numel)
        return size if MIN_FRAME_BYTES <= size <= numel * self.dtype.itemsize else 0


def _publish(team: Team, parcels: Sequence[Parcel], counted: bool) -> Swap:
    return Swap(team, [parcels[team.me]] * len(parcels), parcels, 1, 0, counted)


def _plain(parts: Sequence[_Part], dtype: torch.dtype) -> Plain:
    return Plain([Region(part.start, part.length) for part in parts], dtype)
