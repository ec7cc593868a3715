"""An all-to-all on gloo that keeps both directions of a link busy.

A gloo rank sends only once its peer has said that it is ready to receive, and that word shares a
socket with the data. Gloo's own all-to-all says it after sending, so it can queue behind a whole
frame, and the two directions then take turns. Here it goes first.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

_TAG = 1  # transfers between two ranks are matched in order


class Transfers(NamedTuple):
    works: Sequence[dist.Work]

    def wait(self) -> None:
        for work in self.works:
            work.wait()


class DuplexWire:
    def __init__(self, backend: Any) -> None:
        self._backend, self._rank = backend, backend.rank()
        self.allreduce = backend.allreduce

    def alltoall_base(
        self,
        received: torch.Tensor,
        sent: torch.Tensor,
        received_sizes: Sequence[int],
        sent_sizes: Sequence[int],
        _: dist.AllToAllOptions,
    ) -> Transfers:
        inbox, outbox = received.split_with_sizes(received_sizes), sent.split_with_sizes(sent_sizes)
        # Each rank starts at its own neighbour, so that not all send to one rank at once.
        peers = [(self._rank + step) % len(inbox) for step in range(1, len(inbox))]
        works = [self._backend.recv([inbox[p]], p, _TAG) for p in peers if received_sizes[p]]
        works += [self._backend.send([outbox[p]], p, _TAG) for p in peers if sent_sizes[p]]
        inbox[self._rank].copy_(outbox[self._rank])
        return Transfers(works)
