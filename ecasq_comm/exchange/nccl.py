"""The transport on NCCL: a communicator of our own for each subgroup, and NCCL's collectives.

A communicator runs its collectives in order, so on the caller's, FSDP2's prefetched gathers would
wait for our encoding. Ours are bare back ends rather than `new_group`s, which every rank of the
world would have to make together. The calling thread launches on all of them, so all ranks launch
in one order, as NCCL demands of communicators that run side by side.
"""

import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch._C._distributed_c10d import PrefixStore, Store

from .call import Workspace
from .handshake import is_registered, library, store_of
from .subgroup import Complete, GroupTransport, Messages, Send, Steps, Subgroup, Work

_MAX_PADDING = 1 / 8  # of the bytes, for the sake of NCCL's all-gather, which takes equal parts

# They last as long as the caller's group, and all reducers share them. To end one needs all its
# ranks, and a reducer is collected at another time on each.
_COMMUNICATORS: "weakref.WeakKeyDictionary[dist.ProcessGroup, dict[Hashable, Any]]"
_COMMUNICATORS = weakref.WeakKeyDictionary()


def is_nccl(group: dist.ProcessGroup, device: torch.device) -> bool:
    """A group that torch did not make, such as torchft's, must see the collectives itself."""
    return (
        is_registered(group)
        and dist.is_nccl_available()
        and isinstance(library(group, device), dist.ProcessGroupNCCL)
    )


class NcclTransport(GroupTransport):
    def __init__(
        self, group: dist.ProcessGroup, device: torch.device, name: str, for_weights: bool
    ) -> None:
        """`name` is the same on all ranks, and new to the group."""
        super().__init__(group, device)
        self._name, self._for_weights = name, for_weights
        if group not in _COMMUNICATORS:
            _COMMUNICATORS[group] = {}
            weakref.finalize(group, _abort, _COMMUNICATORS[group])

    def subgroup(self, members: Sequence[int], queue: int = 0) -> Subgroup:
        known = _COMMUNICATORS[self._group]
        key = self._device, self._for_weights, queue, tuple(members)
        if key not in known:
            name = f"{self._name}/{queue}/{len(members)}/{members[0]}/{members[1]}"
            store = PrefixStore(name, store_of(self._group))
            timeout = library(self._group, self._device).options._timeout
            backend = connect(store, members.index(self._group.rank()), len(members), timeout)
            # NCCL connects in the first collective, so that must be one with all members in it.
            backend.allreduce([torch.zeros(1, device=self._device)]).wait()
            known[key] = backend
        return NcclSubgroup(known[key])


def connect(store: Store, rank: int, size: int, timeout: Any) -> Any:
    options = dist.ProcessGroupNCCL.Options(is_high_priority_stream=True)
    options._timeout = timeout
    return dist.ProcessGroupNCCL(store, rank, size, options)


def _abort(backends: dict[Hashable, Any]) -> None:
    for backend in backends.values():
        (getattr(backend, "abort", None) or backend._shutdown)()  # its name before torch 2.6


class NcclSubgroup(Subgroup):
    """Takes messages only for parts that NCCL's collectives do not fit, as torch would have NCCL
    send the empty ones too. All members know the sizes, and so choose alike.
    """

    def __init__(self, backend: Any) -> None:
        super().__init__(range(backend.size()), backend.rank(), self._coalesced)
        self._backend = backend

    def padded(self, sizes: Sequence[int]) -> Sequence[int]:
        equal = [max(sizes) + -max(sizes) % 16] * self.size
        return equal if sum(equal) <= (1 + _MAX_PADDING) * sum(sizes) else sizes

    def all_gather(self, buffer: torch.Tensor, sizes: Sequence[int]) -> Send:
        if not 0 < min(sizes) == max(sizes):
            return super().all_gather(buffer, sizes)
        return lambda: self._backend._allgather_base(buffer, self.own(buffer, sizes))

    def all_to_all(self, rows: torch.Tensor, sent: torch.Tensor, sizes: Sequence[int]) -> Send:
        if not min(sizes):
            return super().all_to_all(rows, sent, sizes)
        splits = [sizes[self.me]] * self.size, sizes
        options = dist.AllToAllOptions()
        return lambda: self._backend.alltoall_base(rows.view(-1), sent, *splits, options)

    def reduce_scatter(self, buffer: torch.Tensor, sizes: Sequence[int], space: Workspace) -> Steps:
        if not 0 < min(sizes) == max(sizes):
            yield from super().reduce_scatter(buffer, sizes, space)
            return
        options = dist.ReduceScatterOptions()
        options.reduceOp = dist.ReduceOp(dist.ReduceOp.AVG)  # which divides first: no overflow
        yield self._backend._reduce_scatter_base(self.own(buffer, sizes), buffer, options)

    def _coalesced(self, receives: Messages, sends: Messages) -> Send:
        def send() -> Work:
            if not receives and not sends:
                return Complete()
            self._backend._start_coalescing()
            for peer, tensor in receives:
                self._backend.recv([tensor], peer, 0)
            for peer, tensor in sends:
                self._backend.send([tensor], peer, 0)
            work: Work = self._backend._end_coalescing()
            return work

        return send
