"""The compressed all-gather of weights: each rank publishes its pieces of a flat tensor.

A piece has frames of its own. Its precision therefore does not depend on the scale of its
neighbours, nor its decoded values on which pieces are gathered with it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, zip_longest
from typing import NamedTuple

import torch

from ..codec import Layout, RandomKey
from .call import Call, Workspace
from .exchanges import Exchange
from .payload import Coding, Part, Payload, Sender, frame_bytes, plain_bytes
from .plain import Copies, packed, total
from .plans import CPU_SLICE, MAX_SLICE, Plan, Slice, digest
from .stats import Traffic
from .subgroup import Steps, Subgroup, Transport
from .topology import Topology

# A piece whose frame would be smaller goes exactly: the header would cost it too much precision.
MIN_FRAME_BYTES = 1024
# That a rank encodes in one slice. On a GPU each takes up to a few MB of scratch memory.
_MAX_FRAMES = 32
_NOBODY = Sender(0, 0)  # the draws of weights are named here, as they must not depend on the group


class Piece(NamedTuple):
    """The part of one parameter that one rank owns."""

    start: int
    length: int
    exact: bool = False


class _Run(NamedTuple):
    """A piece, or one of the runs that a long piece is cut into."""

    start: int
    length: int
    piece: int  # its index in the owner's shard
    offset: int  # in the piece
    nbytes: int  # of its frame, or 0 if it goes exactly


class _Gather:
    """One slice. Each member's part of the buffer holds its frames, then its exact values.

    Differences are coded in a scratch tensor, in which the runs that have frames lie end to end.
    """

    def __init__(
        self,
        ranks: Subgroup,
        runs: Sequence[Sequence[_Run]],
        owner: int,
        first: int,
        coding: Coding,
        difference: bool,
    ) -> None:
        """`owner` is this rank in the whole group, and `first` is where its first piece starts."""
        self._ranks, self._owner, self._first, self._coding = ranks, owner, first, coding
        coded = [[run for run in each if run.nbytes] for each in runs]
        exact = [[run[:2] for run in each if not run.nbytes] for each in runs]
        spans = [run[:2] for each in coded for run in each]
        self._changes, self._numel = Copies.end_to_end(spans), total(spans)
        in_turn = iter(packed(spans) if difference else spans)
        places = [[next(in_turn) for _ in each] for each in coded]
        device = coding.totals.device
        layouts = [[Layout.of_spans([span], device) for span in each] for each in places]

        framed = [sum(run.nbytes for run in each) for each in coded]
        used = [n + plain_bytes(e, coding.dtype) for n, e in zip(framed, exact, strict=True)]
        self.sizes = ranks.padded(used)
        self.traffic = (
            (ranks.size - 1) * self.sizes[ranks.me],
            sum(run.length for run in runs[ranks.me]),
            used[ranks.me],
        )
        # An empty part skips what lies between the parts of a payload.
        frames: list[tuple[Part, int]] = []
        values: list[tuple[Part, int]] = []
        for member, size in enumerate(self.sizes):
            frames += zip(layouts[member], (run.nbytes for run in coded[member]), strict=True)
            frames += [((), size - framed[member])]
            values += [((), framed[member]), (exact[member], size - framed[member])]
        self._frames, self._values = self._payload(frames), self._payload(values)

        self._own = list(zip(coded[ranks.me], layouts[ranks.me], strict=True))
        self._framed = framed[ranks.me]
        self._own_values = self._payload(values[2 * ranks.me : 2 * ranks.me + 2])
        self._own_places = places[ranks.me]
        self._own_frames: dict[tuple[bool, ...], Payload] = {}  # by which of them are encoded

    def __call__(self, call: Call, space: Workspace) -> Steps:
        """Every rank sends its pieces to all, and decodes all of them, its own too."""
        buffer = space.take(sum(self.sizes))
        own, send = self._ranks.own(buffer, self.sizes), self._ranks.all_gather(buffer, self.sizes)
        coded = call.flat if call.previous is None else self._subtract(call, call.previous, space)
        self._own_values.encode(call, space, own)
        self._encode(call._replace(flat=coded), space, own)
        yield send()
        self._values.decode(buffer, call.flat)
        coded = call.flat if call.previous is None else self._scratch(space)
        self._frames.decode(buffer, coded)
        if call.previous is not None and self._changes:
            torch._foreach_add_(*self._changes.views(call.flat, coded))

    def _scratch(self, space: Workspace) -> torch.Tensor:
        return space.borrow(self._numel, torch.promote_types(self._coding.dtype, torch.float32))

    def _subtract(self, call: Call, previous: torch.Tensor, space: Workspace) -> torch.Tensor:
        """The scratch with this rank's changes. Its values go back to those that all ranks hold."""
        scratch = self._scratch(space)
        for (run, _), place in zip(self._own, self._own_places, strict=True):
            values = call.flat.narrow(0, run.start, run.length)
            old = previous.narrow(0, run.start - self._first, run.length)
            scratch.narrow(0, *place).copy_(values).sub_(old)
            values.copy_(old)
        return scratch

    def _encode(self, call: Call, space: Workspace, buffer: torch.Tensor) -> None:
        """Write this rank's frames. Those that an `Encoding` has are copied from it."""
        frames = buffer[: self._framed].split_with_sizes([run.nbytes for run, _ in self._own])
        draws, stale, copies, new = [], [], [], []
        for (run, _), frame in zip(self._own, frames, strict=True):
            encoding = None if call.encodings is None else call.encodings[run.piece]
            name = (call.number, run.start) if encoding is None else (encoding.key, run.offset)
            draws.append(RandomKey(call.seed, *name, self._owner, paired=False))
            stale.append(encoding is None or run.offset not in encoding.frames)
            if encoding is not None and stale[-1]:
                new.append((encoding.frames, run.offset, frame))
            elif encoding is not None:
                copies.append((frame, encoding.frames[run.offset]))
        if (key := tuple(stale)) not in self._own_frames:
            parts = zip(self._own, key, strict=True)
            chosen = [(layout if wanted else (), run.nbytes) for (run, layout), wanted in parts]
            self._own_frames[key] = self._payload(chosen)
        self._own_frames[key].encode(call, space, buffer, draws)
        for kept, offset, frame in new:
            kept[offset] = torch.empty_like(frame)
            copies.append((kept[offset], frame))
        if copies:
            torch._foreach_copy_([to for to, _ in copies], [source for _, source in copies])

    def _payload(self, parts: Sequence[tuple[Part, int]]) -> Payload:
        return Payload(self._coding, [p for p, _ in parts], _NOBODY, [size for _, size in parts])


def _hand_round(
    across: Exchange | None,
    node: Subgroup,
    own: Payload,
    everyone: Payload,
    call: Call,
    space: Workspace,
) -> Steps:
    """Under `hierarchical` a rank gathers only from the ranks that have its place in their nodes,
    and hands the decoded values round its own.
    """
    if across is not None:
        yield from across(call, space)
    buffer = space.take(everyone.nbytes)
    send = node.all_gather(buffer, everyone.sizes)
    own.encode(call, space, node.own(buffer, everyone.sizes))
    yield send()
    everyone.decode(buffer, call.flat)


def plan_gather(
    topology: Topology,
    exchange: str,
    transport: Transport,
    coding: Coding,
    shards: Sequence[Sequence[Piece]],
    difference: bool,
) -> Plan:
    hierarchical, traffic, slices = exchange == "hierarchical", Traffic(), []
    members = topology.rail() if hierarchical else range(topology.size)
    coding = replace(coding, cache_lambda=False)  # a frame depends on its values and draw alone
    first = next((piece.start for piece in shards[topology.rank]), 0)
    limit = max(MAX_SLICE // topology.size, 2**16)
    limit = min(limit, CPU_SLICE) if coding.totals.is_cpu else limit
    for runs in zip_longest(*(_slices(shard, limit, coding) for shard in shards), fillvalue=()):
        gather = None
        if len(members) > 1:
            theirs, ranks = [runs[rank] for rank in members], transport.subgroup(members)
            gather = _Gather(ranks, theirs, topology.rank, first, coding, difference)
            traffic.add(*gather.traffic)
        if gather is not None and not hierarchical:
            slices.append(Slice(gather, 1))
            continue
        node = transport.subgroup(topology.node())
        parts = [[run[:2] for rank in rail for run in runs[rank]] for rail in topology.rails()]
        sizes = node.padded([plain_bytes(part, coding.dtype) for part in parts])
        own = Payload(coding, [parts[node.me]], _NOBODY)
        run = partial(_hand_round, gather, node, own, Payload(coding, parts, _NOBODY, sizes))
        traffic.add((node.size - 1) * sizes[node.me])
        slices.append(Slice(run, 1 + (gather is not None)))
    return Plan(slices, traffic, digest((coding.dtype, difference, shards)))


def _slices(shard: Sequence[Piece], limit: int, coding: Coding) -> list[list[_Run]]:
    """The runs of a shard, for one slice at least. A run has at most `limit` values, and a slice
    fewer than twice as many.
    """
    slices: list[list[_Run]] = [[]]
    values = frames = 0
    for index, piece in enumerate(shard):
        count = -(-piece.length // limit)
        edges = [piece.length * run // max(count, 1) for run in range(count + 1)]
        for low, high in pairwise(edges):
            if values >= limit or frames == _MAX_FRAMES:
                slices.append([])
                values = frames = 0
            nbytes = frame_bytes(high - low, coding.dtype, coding.codec.bits)
            nbytes = 0 if piece.exact or nbytes < MIN_FRAME_BYTES else nbytes
            slices[-1].append(_Run(piece.start + low, high - low, index, low, nbytes))
            values += high - low
            frames += nbytes > 0
    return slices
