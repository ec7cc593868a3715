import torch
import torch.distributed as dist

from ecasq_comm.exchange.gloo import DuplexWire
from tests.ranks import Pool


def overlapping_trades(count):
    """Several all-to-alls under way at once, with uneven and empty parts."""
    rank, size = dist.get_rank(), dist.get_world_size()
    backend = dist.group.WORLD._get_backend(torch.device("cpu"))
    shared, own = torch.Generator().manual_seed(0), torch.Generator().manual_seed(1 + rank)
    wire, started = DuplexWire(backend), []
    for _ in range(count):
        sizes = torch.randint(-50_000, 200_000, (size, size), generator=shared).clamp(min=0)
        splits = sizes[:, rank].tolist(), sizes[rank].tolist()
        sent = torch.randint(256, (sum(splits[1]),), dtype=torch.uint8, generator=own)
        received = sent.new_zeros(sum(splits[0]))
        work = wire.alltoall_base(received, sent, *splits, dist.AllToAllOptions())
        started.append((work, received, sent, splits))
    for work, received, sent, splits in started:
        work.wait()
        expected = torch.empty_like(received)
        dist.all_to_all_single(expected, sent, *splits)
        assert torch.equal(received, expected)


def test_it_delivers_what_the_all_to_all_of_gloo_does():
    with Pool(3) as pool:
        pool.run(overlapping_trades, 12)
