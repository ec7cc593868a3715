"""An all-to-all on gloo that keeps both directions of a link busy.

A gloo rank sends only once its peer has said that it is ready to receive, and that word shares a
socket with the data. Gloo's own all-to-all says it after sending, so it can queue behind a whole
frame, and the two directions then take turns. Here it goes first.

Gloo also aborts the process when a message is longer than its receiver expects. So a call's
messages are tagged with the fingerprint of its layout, and those of unlike layouts never meet. The
fingerprint itself travels beside them, and tells the ranks why nothing comes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

# Transfers of one tag between two ranks are matched in order.
_FINGERPRINT_TAG = 1
_DATA_TAGS = range(2, 2**31)


class LayoutCheck:
    """Compares the fingerprint of one call with those of the peers."""

    def __init__(self, backend: Any, peers: Sequence[int], fingerprint: int) -> None:
        self._rank = backend.rank()
        self._seen = torch.full((backend.size(), 1), fingerprint, device="cpu")
        rows = self._seen.unbind()
        self._works = [backend.recv([rows[p]], p, _FINGERPRINT_TAG) for p in peers]
        self._works += [backend.send([rows[self._rank]], p, _FINGERPRINT_TAG) for p in peers]

    def wait(self) -> None:
        while self._works:
            self._works.pop().wait()
        if error := self.mismatch():
            raise error

    def mismatch(self) -> ValueError | None:
        """The error for the fingerprints that have come so far, if any differs."""
        seen = self._seen.tolist()
        others = [rank for rank, theirs in enumerate(seen) if theirs != seen[self._rank]]
        if not others:
            return None
        return ValueError(
            f"the ranks' gradient layouts differ: group ranks {self._rank} and {others[0]} passed "
            "other sizes, shards or dtypes to one call. All ranks must use the same parameters "
            "in the same order"
        )


class Transfers(NamedTuple):
    check: LayoutCheck
    works: Sequence[dist.Work]

    def wait(self) -> None:
        self.check.wait()
        for work in self.works:
            work.wait()


class DuplexWire:
    def __init__(self, backend: Any) -> None:
        self._backend, self._rank = backend, backend.rank()
        # Each rank starts at its own neighbour, so that not all send to one rank at once.
        self._peers = [(self._rank + step) % backend.size() for step in range(1, backend.size())]
        self._check, self._tag = LayoutCheck(backend, [], 0), _DATA_TAGS[0]

    def begin(self, fingerprint: int) -> None:
        """The collectives that follow belong to a call with this layout. Waits for nothing."""
        self._check = LayoutCheck(self._backend, self._peers, fingerprint)
        self._tag = _DATA_TAGS[fingerprint % len(_DATA_TAGS)]

    def mismatch(self) -> ValueError | None:
        """Why a peer has hung up, if it was for the layout of the latest call."""
        return self._check.mismatch()

    def allreduce(self, tensors: list[torch.Tensor]) -> dist.Work:
        self._check.wait()  # an all-reduce takes no tag
        work: dist.Work = self._backend.allreduce(tensors)
        return work

    def alltoall_base(
        self,
        received: torch.Tensor,
        sent: torch.Tensor,
        received_sizes: Sequence[int],
        sent_sizes: Sequence[int],
        _: dist.AllToAllOptions,
    ) -> Transfers:
        inbox, outbox = received.split_with_sizes(received_sizes), sent.split_with_sizes(sent_sizes)
        peers, tag = self._peers, self._tag
        works = [self._backend.recv([inbox[p]], p, tag) for p in peers if received_sizes[p]]
        works += [self._backend.send([outbox[p]], p, tag) for p in peers if sent_sizes[p]]
        inbox[self._rank].copy_(outbox[self._rank])
        return Transfers(self._check, works)
