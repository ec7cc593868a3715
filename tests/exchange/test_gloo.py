import torch
import torch.distributed as dist

from ecasq_comm.exchange import gloo
from tests.ranks import Pool


def overlapping_all_to_alls(count):
    """Several are under way at once, with uneven and empty parts."""
    rank, size = dist.get_rank(), dist.get_world_size()
    shared, own = torch.Generator().manual_seed(0), torch.Generator().manual_seed(1 + rank)
    transport, started = gloo.GlooTransport(dist.group.WORLD, "test"), []
    for _ in range(count):
        sizes = torch.randint(-50_000, 200_000, (size,), generator=shared).clamp(min=0).tolist()
        sent = torch.randint(256, (sum(sizes),), dtype=torch.uint8, generator=own)
        rows = sent.new_zeros(size, sizes[rank])
        work = transport.subgroup(range(size)).all_to_all(rows, sent, sizes)()
        started.append((work, rows, sent, sizes))
    for work, rows, sent, sizes in started:
        work.wait()
        expected = torch.empty_like(rows).view(-1)
        dist.all_to_all_single(expected, sent, [sizes[rank]] * size, sizes)
        assert torch.equal(rows.view(-1), expected)
    dist.barrier()


def test_it_delivers_what_the_all_to_all_of_gloo_does():
    with Pool(3) as pool:
        pool.run(overlapping_all_to_alls, 12)
