"""One step of an exchange: pack, one collective, unpack."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from ..codec import Draw
from .call import Call
from .parcels import Coded, Parcel

# A process group, or the `DuplexWire` over gloo: both have `alltoall_base` and `allreduce`.
Wire = Any
# A hop under way: its collective, and what to call after it with the tensor for the result.
Started = tuple[dist.Work, Callable[[torch.Tensor], None]]


class Team(NamedTuple):
    """The ranks of a group that take part in a hop together."""

    members: Sequence[int]  # group ranks, ascending
    me: int  # index into `members`
    group_size: int

    def splits(self, sizes: Sequence[int]) -> list[int]:
        by_rank = dict(zip(self.members, sizes, strict=True))
        return [by_rank.get(rank, 0) for rank in range(self.group_size)]


class Swap:
    """Member i is sent `outgoing[i]`, and sends `incoming[i]`.

    A parcel that goes to several members is packed once. Copies of one parcel that come from
    several members are added, in rank order. A rank's own parcel is rounded like the others, so
    that all ranks get the same bits. Where it comes back to its own place, its codes are kept
    there and need no decoding.
    """

    def __init__(
        self,
        team: Team,
        outgoing: Sequence[Parcel],
        incoming: Sequence[Parcel],
        divisor: float,
        stream: int,
        counted: bool,
    ) -> None:
        self.counted = counted  # towards bits a value; traffic inside a node is not
        self._me, self._divisor, self._stream = team.me, divisor, stream
        own = outgoing[team.me]
        self._kept = own if own is incoming[team.me] and isinstance(own, Coded) else None
        sent = [parcel.nbytes for parcel in outgoing]
        received = [parcel.nbytes for parcel in incoming]
        self._unpacks = _runs(incoming, 0)
        self.bytes_sent = sum(sent) - sent[team.me]
        if len(sent) == 2 and outgoing[0] is outgoing[1]:
            # Two ranks trade one parcel each: pack it in its own row and send it from there.
            rows = [slice(0, received[0]), slice(received[0], sum(received))]
            self._send, self._receive = rows[team.me], rows[1 - team.me]
            self._packs = _runs(outgoing[:1], self._send.start)
            self.nbytes = sum(received)
            sent[team.me] = received[team.me] = 0
        else:
            start = -(-sum(received) // 8) * 8
            self.nbytes = start + sum(sent)
            self._send, self._receive = slice(start, self.nbytes), slice(0, sum(received))
            self._packs = _runs(outgoing, start)
        self._splits = team.splits(received), team.splits(sent)
        self.bytes_packed = sum(run.parcel.nbytes for run in self._packs)
        self.values_packed = sum(run.parcel.numel for run in self._packs)

    def start(self, call: Call, wire: Wire, buffer: torch.Tensor) -> Started:
        for index, run in enumerate(self._packs):
            rows = run.rows(buffer)
            if run.parcel is self._kept:
                self._kept.pack(call, rows[0], self._draw(call, index), keep=True)
            else:
                run.parcel.pack(call, rows[0], self._draw(call, index))
            if run.copies > 1:
                rows[1:] = rows[0]
        return self._transmit(wire, buffer), partial(self._unpack, buffer)

    def _draw(self, call: Call, index: int) -> Draw:
        return Draw(call.seed, call.index, self._stream + index, self._me, call.paired)

    def _transmit(self, wire: Wire, buffer: torch.Tensor) -> dist.Work:
        work: dist.Work = wire.alltoall_base(
            buffer[self._receive], buffer[self._send], *self._splits, dist.AllToAllOptions()
        )
        return work

    def _unpack(self, buffer: torch.Tensor, out: torch.Tensor) -> None:
        for run in self._unpacks:
            if run.parcel is self._kept:
                row = self._me if run.copies > 1 else 0
                self._kept.unpack(run.rows(buffer), out, self._divisor, row)
            else:
                run.parcel.unpack(run.rows(buffer), out, self._divisor)


class AllReduce:
    """The back end's own all-reduce of a whole tensor, as DDP makes it without a hook."""

    nbytes = 0
    counted = True

    def __init__(self, numel: int, itemsize: int, group_size: int, divisor: float) -> None:
        self._divisor = divisor
        self.values_packed = numel
        self.bytes_packed = numel * itemsize
        self.bytes_sent = 2 * (group_size - 1) * self.bytes_packed // group_size  # of a ring

    def start(self, call: Call, wire: Wire, buffer: torch.Tensor) -> Started:
        return wire.allreduce([call.flat.mul_(1 / self._divisor)]), lambda _: None


Hop = Swap | AllReduce


class _Run(NamedTuple):
    """Copies of a parcel, side by side in a buffer."""

    parcel: Parcel
    copies: int
    offset: int

    def rows(self, buffer: torch.Tensor) -> torch.Tensor:
        nbytes = self.parcel.nbytes
        return buffer.as_strided((self.copies, nbytes), (nbytes, 1), self.offset)


def _runs(parcels: Sequence[Parcel], offset: int) -> list[_Run]:
    counted = [(parcel, len(list(copies))) for parcel, copies in groupby(parcels)]
    offsets = accumulate((parcel.nbytes * count for parcel, count in counted), initial=offset)
    return [
        _Run(parcel, count, start)
        for (parcel, count), start in zip(counted, offsets, strict=False)
        if parcel.nbytes
    ]
