"""What the exchange's and the hook's tests share: gradients, a truth and a lossless codec."""

import contextlib

import torch
import torch.distributed as dist

from tests.ranks import device, socket_bytes

# Each exchange on the fewest ranks that make it itself.
EXCHANGES = {
    "all_gather": (2, {"exchange": "all_gather"}),
    "two_hop": (3, {"exchange": "two_hop"}),
    "hierarchical": (4, {"exchange": "hierarchical", "ranks_per_node": 2}),
}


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
    before = socket_bytes()
    yield count
    count.append(socket_bytes() - before)


class Lossless:
    """Stands in for the codec: a frame holds the fp32 values themselves."""

    def frame_size(self, layout):
        return 4 * layout.numel

    def encode(self, x, layout, draw, memory, frame, solutions=None, keep=False):
        frame.view(torch.float32).copy_(x[layout.positions()])

    def decode(self, frames, layout, out, weight=1.0, kept=None):
        out[layout.positions()] = (frames.view(torch.float32) * weight).sum(0)
