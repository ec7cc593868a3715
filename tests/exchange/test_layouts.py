"""Ranks that pass different layouts are told so. None aborts, hangs or gets a wrong mean."""

import pytest
import torch.distributed as dist

from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer
from tests.exchange.cases import gaussian
from tests.ranks import Pool


def mean(reducer, sizes):
    return reducer.mean(gaussian(sum(sizes)), sizes)


def scatter(reducer, sizes):
    flat, shards = gaussian(sum(sizes)), [[] for _ in range(dist.get_world_size())]
    shards[0], shards[1] = [(0, sizes[0])], [(sizes[0], sizes[1])]
    out = flat.new_empty(sum(length for _, length in shards[dist.get_rank()]))
    return reducer.reduce_scatter(flat, shards, out)


def unlike_calls():
    for call in (mean, scatter):
        for options, usual, odd in [
            ({}, [30_000, 50_000], [50_000, 30_000]),
            ({}, [30_000, 50_000], [30_000, 90_000]),
            ({}, [3, 5], [5, 3]),
            ({}, [3, 5], [30_000, 50_000]),
            ({"warmup_steps": 1}, [300, 500], [500, 300]),
            ({"warmup_steps": 1}, [300, 500], [300, 900]),
        ]:
            reducer = Reducer(Config(**options))
            for sizes in (usual, odd):  # so that neither plan is new
                call(reducer, sizes).wait()
            dist.barrier()
            with pytest.raises(RuntimeError, match="the ranks' gradient layouts differ"):
                call(reducer, odd if dist.get_rank() == 1 else usual).wait()


@pytest.mark.parametrize("size", [2, 3])
def test_every_rank_is_told_that_the_layouts_differ(size):
    with Pool(size) as pool:
        pool.run(unlike_calls)
