"""What the exchange's and the hook's tests share: gradients, a truth and a lossless codec."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import torch
import torch.distributed as dist

from ecasq_comm.exchange import nccl, reducer
from tests.ranks import bytes_by_socket, device

# Each exchange on the fewest ranks that make it itself.
EXCHANGES = {
    "all_gather": (2, {"exchange": "all_gather"}),
    "two_hop": (3, {"exchange": "two_hop"}),
    "hierarchical": (4, {"exchange": "hierarchical", "ranks_per_node": 2}),
}
LIBRARIES = ["gloo", "nccl", "other"]


def gaussian(numel, seed=0, dtype=torch.float32):
    """Values of this rank's own."""
    generator = torch.Generator().manual_seed(1000 * seed + dist.get_rank())
    return torch.randn(numel, generator=generator, dtype=torch.float64).to(device(), dtype)


def gathered(tensor, group=None):
    """Every rank's `tensor`, stacked."""
    rows = [torch.empty_like(tensor) for _ in range(dist.get_world_size(group))]
    dist.all_gather(rows, tensor.contiguous(), group)
    return torch.stack(rows)


def exact_mean(tensor, group=None):
    return gathered(tensor.double(), group).mean(0)


def vnmse(got, truth):
    return float((got.to(truth.dtype) - truth).abs().square().sum() / truth.abs().square().sum())


def assert_same_bits(tensor, group=None):
    rows = gathered(tensor.contiguous().view(-1).view(torch.uint8), group)
    assert (rows == rows[0]).all(), "the ranks hold different bits"


@contextlib.contextmanager
def counting_bytes():
    """Yields a list that gets the bytes which this rank wrote to its sockets meanwhile."""
    count = []
    before = bytes_by_socket()  # an earlier test's reducer may close its sockets at any time
    yield count
    count.append(sum(n - before.get(name, 0) for name, n in bytes_by_socket().items()))


class Lossless:
    """Stands in for the codec: a frame holds the fp32 values themselves."""

    bits = 32

    def encode_batch(self, x, batch, keys, caches, buffer, solutions=None, keep=False):
        for layout, frame in zip(batch.layouts, batch.frames(buffer), strict=True):
            frame.view(torch.float32)[: layout.numel] = x[layout.positions()]

    def decode(self, frames, layout, out, weight=1.0, kept=None):
        values = frames.view(torch.float32)[:, : layout.numel]
        out[layout.positions()] = (values * weight).sum(0).to(out.dtype)

    def decode_batch(self, buffer, batch, out):
        for layout, frame in zip(batch.layouts, batch.frames(buffer), strict=True):
            self.decode(frame[None], layout, out)


class GlooAsNccl:
    """A gloo back end that takes what we ask of NCCL's, and refuses an empty message."""

    def __init__(self, *arguments):
        self._gloo, self._works = dist.ProcessGroupGloo(*arguments), None

    def __getattr__(self, name):
        return getattr(self._gloo, name)

    def alltoall_base(self, received, sent, received_sizes, sent_sizes, options):
        assert all([*received_sizes, *sent_sizes])
        return self._gloo.alltoall_base(received, sent, received_sizes, sent_sizes, options)

    def _start_coalescing(self):
        self._works = []

    def send(self, tensors, *where):
        assert tensors[0].numel()
        self._works.append(self._gloo.send(tensors, *where))

    def recv(self, tensors, *where):
        assert tensors[0].numel()
        self._works.append(self._gloo.recv(tensors, *where))

    def _end_coalescing(self):
        works, self._works = self._works, None
        return SimpleNamespace(wait=lambda: [work.wait() for work in works])


def as_on(library, function, *arguments):
    """Call `function` with gloo's CPU tensors taking the way that they would on `library`."""
    if library == "gloo" or device().type != "cpu":
        return function(*arguments)
    with (
        mock.patch.multiple(
            reducer, is_gloo=lambda *_: False, is_nccl=lambda *_: library == "nccl"
        ),
        mock.patch.object(nccl, "connect", GlooAsNccl),
    ):
        return function(*arguments)
