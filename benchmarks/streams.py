"""Rank 0 of a GPU job on `meta` tensors, with streams and NCCL communicators that only record."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

import torch
import torch.distributed as dist

from ecasq_comm.exchange import nccl, reducer, stream
from ecasq_comm.exchange.handshake import Agreement
from ecasq_comm.exchange.topology import Topology


@dataclass(frozen=True, eq=False)
class Collective:
    name: str
    communicator: "Communicator"
    sent: Sequence[int]  # the bytes of each message, where it is made of messages


class Stream:
    """Knows what it is `behind`: collectives, and whatever else a test has put in that set."""

    def __init__(self, *_: object, **__: object) -> None:
        self.behind: frozenset[object] = frozenset()

    def wait_event(self, event: frozenset[object]) -> None:
        self.behind |= event

    def wait_stream(self, other: "Stream") -> None:
        self.behind |= other.behind

    def record_event(self) -> frozenset[object]:
        return self.behind


class Gpu:
    """Stands in for `torch.cuda`."""

    Stream = Stream

    def __init__(self, size: int) -> None:
        self.group = dist.ProcessGroup(0, size)
        self.current, self.capturing = Stream(), False
        self.collectives: list[Collective] = []
        self.recorded: set[tuple[int, Stream]] = set()  # the ids of tensors, with their streams

    def current_stream(self, device: torch.device) -> Stream:
        return self.current

    def is_current_stream_capturing(self) -> bool:
        return self.capturing

    @contextlib.contextmanager
    def stream(self, which: Stream) -> Iterator[None]:
        before, self.current = self.current, which
        yield
        self.current = before


class Communicator:
    """As in torch, a collective follows the current stream's work and the communicator's last."""

    def __init__(self, gpu: Gpu, rank: int, size: int) -> None:
        self.rank, self.size = lambda: rank, lambda: size
        self._gpu, self._stream, self._sent = gpu, Stream(), []

    def allreduce(self, tensors):
        return self._start("all-reduce")

    def _allgather_base(self, output, own):
        return self._start("all-gather", [own.nbytes])

    def _reduce_scatter_base(self, own, values, options):
        return self._start("reduce-scatter", [own.nbytes])

    def alltoall_base(self, received, sent, received_sizes, sent_sizes, options):
        return self._start("all-to-all", sent_sizes)

    def _start_coalescing(self):
        self._sent = []

    def send(self, tensors, peer, tag):
        self._sent.append(tensors[0].nbytes)

    def recv(self, tensors, peer, tag):
        pass

    def _end_coalescing(self):
        return self._start("messages", self._sent)

    def _start(self, name: str, sent: Sequence[int] = ()) -> SimpleNamespace:
        self._gpu.collectives.append(collective := Collective(name, self, sent))
        self._stream.wait_event(self._gpu.current.behind | {collective})
        end = self._stream.record_event()
        return SimpleNamespace(wait=lambda: self._gpu.current.wait_event(end))


class _Future:
    def __init__(self, gpu: Gpu) -> None:
        self._gpu = gpu

    def set_result(self, result: torch.Tensor) -> None:
        self._result, self._end = result, self._gpu.current.record_event()

    def wait(self) -> torch.Tensor:
        self._gpu.current.wait_event(self._end)
        return self._result


@contextlib.contextmanager
def simulated(nodes: int, per_node: int = 1) -> Iterator[Gpu]:
    """A `Reducer` over the result's `group` takes `meta` tensors the way that it takes a GPU's."""
    gpu = Gpu(nodes * per_node)
    topology = Topology.of(0, [str(rank // per_node) for rank in range(nodes * per_node)])
    library = SimpleNamespace(options=SimpleNamespace(_timeout=None))
    with contextlib.ExitStack() as stack:
        for owner, name, replacement in [
            (torch, "get_device_module", lambda _: gpu),
            (torch.Tensor, "record_stream", lambda x, to: gpu.recorded.add((id(x), to))),
            (stream, "Future", lambda devices: _Future(gpu)),
            (reducer, "handshake", lambda *given: Agreement(topology, given[-1], "simulated")),
            (reducer, "is_nccl", lambda *_: True),
            (nccl, "library", lambda *_: library),
            (nccl, "store_of", lambda _: dist.HashStore()),
            (nccl, "connect", lambda _, rank, size, timeout: Communicator(gpu, rank, size)),
            (nccl, "_abort", lambda _: None),
        ]:
            stack.enter_context(mock.patch.object(owner, name, replacement))
        yield gpu
