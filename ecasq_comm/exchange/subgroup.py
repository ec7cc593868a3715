"""The collectives of an exchange, among some of a group's ranks.

A collective is made in two steps. Its method posts the receives, where the transport can, and
returns a function that sends. In between the caller encodes, and a peer that is ahead need not
wait for that.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
import torch.distributed as dist

from .call import Workspace
from .plain import sum_rows


class Work(Protocol):
    """A collective under way. On a GPU `wait` holds up the current stream, and not the host."""

    def wait(self) -> object: ...


class Complete:
    """A collective in which this rank has nothing to send or receive."""

    def wait(self) -> None:
        pass


Send = Callable[[], Work]
Steps = Iterator[Work]  # of a generator that is resumed once the collective it yielded is complete
Messages = Sequence[tuple[int, torch.Tensor]]  # the peer, and what goes to it or comes from it
Transfer = Callable[[Messages, Messages], Send]  # takes the receives and the sends


class Subgroup:
    """Makes its collectives of point-to-point messages, none of which is empty."""

    def __init__(self, members: Sequence[int], rank: int, transfer: Transfer) -> None:
        """`members` are ascending, and `rank` is one of them."""
        self.size, self.me = len(members), members.index(rank)
        self._transfer = transfer
        # Each rank starts at its own neighbour, so that not all send to one rank at once.
        turns = [(self.me + step) % self.size for step in range(1, self.size)]
        self._peers = [(index, members[index]) for index in turns]

    def padded(self, sizes: Sequence[int]) -> Sequence[int]:
        """What `all_gather` likes best for parts of these sizes."""
        return sizes

    def all_gather(self, buffer: torch.Tensor, sizes: Sequence[int]) -> Send:
        """`buffer` has a part for each member. This rank's is sent, and the others are filled."""
        parts = buffer.split_with_sizes(sizes)
        receives = [(peer, parts[index]) for index, peer in self._peers if sizes[index]]
        sends = [(peer, parts[self.me]) for _, peer in self._peers if sizes[self.me]]
        return self._transfer(receives, sends)

    def all_to_all(self, rows: torch.Tensor, sent: torch.Tensor, sizes: Sequence[int]) -> Send:
        """Member i gets part i of `sent`. What member i has for this rank comes to row i."""
        parts, inbox = sent.split_with_sizes(sizes), rows.unbind()
        receives = [(peer, inbox[index]) for index, peer in self._peers if sizes[self.me]]
        sends = [(peer, parts[index]) for index, peer in self._peers if sizes[index]]
        transfer = self._transfer(receives, sends)

        def send() -> Work:
            work = transfer()
            inbox[self.me].copy_(parts[self.me])
            return work

        return send

    def reduce_scatter(self, buffer: torch.Tensor, sizes: Sequence[int], space: Workspace) -> Steps:
        """Replace this rank's part of `buffer` by its uncompressed mean over the members."""
        own = self.own(buffer, sizes)
        rows = space.take(self.size * len(own), buffer.dtype).view(self.size, len(own))
        yield self.all_to_all(rows, buffer, sizes)()
        own.copy_(sum_rows(rows, self.size))

    def own(self, buffer: torch.Tensor, sizes: Sequence[int]) -> torch.Tensor:
        """This rank's part of `buffer`."""
        start = sum(sizes[: self.me])
        return buffer[start : start + sizes[self.me]]


class Transport(Protocol):
    """The connections between the ranks of one group."""

    def subgroup(self, members: Sequence[int], queue: int = 0) -> Subgroup:
        """All members must ask for it in the same call. Where the library runs collectives one
        after another, those of different queues need not wait for each other.
        """

    def all_reduce(self, tensor: torch.Tensor) -> Work:
        """The library's own sum over the whole group."""


class GroupTransport:
    """The caller's own group, for a library that we cannot make subgroups of.

    Every collective is then an all-to-all of the whole group, with empty parts for outsiders.
    """

    def __init__(self, group: dist.ProcessGroup, device: torch.device) -> None:
        self._group, self._device = group, device

    def subgroup(self, members: Sequence[int], queue: int = 0) -> Subgroup:
        return Subgroup(members, self._group.rank(), self._transfer)

    def all_reduce(self, tensor: torch.Tensor) -> Work:
        return self._group.allreduce([tensor])

    def _transfer(self, receives: Messages, sends: Messages) -> Send:
        def send() -> Work:
            inbox, outbox = self._by_rank(receives), self._by_rank(sends)
            sizes = list(map(len, inbox)), list(map(len, outbox))
            received, sent = inbox[0].new_empty(sum(sizes[0])), torch.cat(outbox)
            work = self._group.alltoall_base(received, sent, *sizes, dist.AllToAllOptions())
            return _Delivery(work, inbox, received.split_with_sizes(sizes[0]))

        return send

    def _by_rank(self, messages: Messages) -> list[torch.Tensor]:
        nothing = torch.empty(0, dtype=torch.uint8, device=self._device)
        known = {peer: tensor.view(torch.uint8) for peer, tensor in messages}
        return [known.get(rank, nothing) for rank in range(self._group.size())]


class _Delivery(NamedTuple):
    work: Work
    inbox: list[torch.Tensor]
    received: Sequence[torch.Tensor]

    def wait(self) -> None:
        self.work.wait()
        torch._foreach_copy_(self.inbox, list(self.received))
