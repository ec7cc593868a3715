"""The transport on gloo: connections of our own, which keep both directions of a link busy.

On the caller's group our thread's collectives would interleave with the caller's, in an order that
differs between ranks. The connections are a bare back end rather than a `new_group`: torch names a
group by how many the process has made, and ranks of different subgroups disagree on that.

A gloo rank sends only once its peer has said that it is ready to receive, and that word shares a
socket with the data. Gloo's own all-to-all says it after sending, so it can queue behind a whole
frame, and the two directions then take turns. Here it goes first.

Gloo also aborts the process when a message is longer than its receiver expects. So a call's
messages are tagged with the fingerprint of its layout, and those of unlike layouts never meet. The
fingerprint itself travels beside them, and tells the ranks why nothing comes.
"""

import contextlib
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch._C._distributed_c10d import PrefixStore

from .handshake import library, store_of
from .subgroup import Messages, Send, Subgroup, Work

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


class _Transfers(NamedTuple):
    check: LayoutCheck
    works: Sequence[Work]

    def wait(self) -> None:
        self.check.wait()
        for work in self.works:
            work.wait()


def is_gloo(group: dist.ProcessGroup, device: torch.device) -> bool:
    """Whether gloo carries the group's tensors on `device`, and that is the CPU."""
    return device.type == "cpu" and isinstance(library(group, device), dist.ProcessGroupGloo)


class GlooTransport:
    def __init__(self, group: dist.ProcessGroup, name: str) -> None:
        """`name` is the same on all ranks, and new to the group."""
        store, self._rank = PrefixStore(name, store_of(group)), group.rank()
        timeout = library(group, torch.device("cpu")).options._timeout
        self._backend: Any = dist.ProcessGroupGloo(store, self._rank, group.size(), timeout)
        self._peers = [rank for rank in range(group.size()) if rank != self._rank]
        self._check, self._tag = LayoutCheck(self._backend, [], 0), _DATA_TAGS[0]

    def subgroup(self, members: Sequence[int], queue: int = 0) -> Subgroup:
        return Subgroup(members, self._rank, self._transfer)

    def all_reduce(self, tensor: torch.Tensor) -> Work:
        self._check.wait()  # an all-reduce takes no tag
        work: Work = self._backend.allreduce([tensor])
        return work

    def begin(self, fingerprint: int) -> None:
        """The collectives that follow belong to a call with this layout. Waits for nothing."""
        self._check = LayoutCheck(self._backend, self._peers, fingerprint)
        self._tag = _DATA_TAGS[fingerprint % len(_DATA_TAGS)]

    def mismatch(self) -> ValueError | None:
        """Why a peer has hung up, if it was for the layout of the latest call."""
        return self._check.mismatch()

    def hang_up(self) -> None:
        """Gloo has no abort, but a wait that times out closes all of its connections."""
        if (backend := self._backend) is None:
            return
        for peer in self._peers:  # any will do whose connection is still open
            with contextlib.suppress(RuntimeError):
                nothing = torch.empty(1, device="cpu")
                backend.recv([nothing], peer, 0).wait(timedelta(milliseconds=1))

    def close(self) -> None:
        """Give back the sockets and gloo's threads, though plans may outlive them."""
        self._backend = None
        del self._check

    def _transfer(self, receives: Messages, sends: Messages) -> Send:
        works = [self._backend.recv([tensor], peer, self._tag) for peer, tensor in receives]

        def send() -> Work:
            works.extend(self._backend.send([tensor], peer, self._tag) for peer, tensor in sends)
            return _Transfers(self._check, works)

        return send
