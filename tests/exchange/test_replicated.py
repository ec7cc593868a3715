"""Sibling groups that reduce the same values with `replicated=True` get the same bits."""

import pytest
import torch
import torch.distributed as dist

from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer
from tests.exchange.cases import assert_same_bits, exact_mean, gathered, gaussian, vnmse

NUMEL = 48_000


def siblings(members, options):
    groups = [dist.new_group(ranks) for ranks in members]
    side = next(index for index, ranks in enumerate(members) if dist.get_rank() in ranks)
    group, reducer = groups[side], Reducer(Config(**options))
    rank, size = group.rank(), group.size()
    twins = [ranks[rank] for ranks in members]
    flat = gathered(gaussian(NUMEL))[rank]
    shards = [[(owner * NUMEL // size, NUMEL // size)] for owner in range(size)]
    truth = exact_mean(flat, group)

    def step(reducer, replicated=True):
        for _ in range(side + 1):  # the groups differ in their other calls
            reducer.mean(gaussian(NUMEL), group=group).wait()
            reducer.mean(gaussian(9000), group=group, replicated=True).wait()
        keywords = {"group": group, "replicated": replicated}
        results = [reducer.mean(flat.clone(), **keywords).wait() for _ in range(2)]
        out = flat.new_empty(NUMEL // size)
        results.append(reducer.reduce_scatter(flat.clone(), shards, out, **keywords).wait())
        named = {}
        for name in "ab"[:: 1 - 2 * side]:
            named[name] = reducer.mean(flat.clone(), group=group, replicated=name).wait()
        assert not torch.equal(named["a"], named["b"])
        results += [named["a"], named["b"]]
        reducer.step()
        return results

    first = step(reducer)
    saved = reducer.state_dict()
    second = step(reducer)
    for result in first + second:
        assert torch.equal(*gathered(result)[twins])
    assert_same_bits(first[0], group)
    means = first[:2] + second[:2]
    assert vnmse(sum(means) / 4, truth) < 0.3 * vnmse(means[0], truth) < 0.01  # fresh draws

    resumed = Reducer(Config(**options))
    resumed.load_state_dict(saved)
    assert all(map(torch.equal, step(resumed), second))
    assert not torch.equal(*gathered(step(reducer, replicated=False)[0])[twins])


@pytest.mark.filterwarnings("ignore:exchange 'hierarchical'")
@pytest.mark.parametrize(
    ("members", "options"),
    [
        ([[0, 2], [1, 3]], {}),
        # One group lies within a node, where this exchange is exact, and the other across two.
        ([[0, 1], [2, 3]], {"exchange": "hierarchical", "ranks_per_node": 3}),
        ([[0, 1], [2, 3]], {"exchange": "two_hop"}),
    ],
)
def test_sibling_groups_get_the_same_bits(ranks, members, options):
    ranks(4).run(siblings, members, options)


def exact_calls():
    reducer, flat = Reducer(Config(warmup_steps=1)), gaussian(NUMEL + 1)
    truth, size = exact_mean(flat).float(), dist.get_world_size()
    shards = [[(owner * 9000, 9000)] for owner in range(size)]
    for _ in range(2):
        assert torch.equal(reducer.mean(flat.clone(), exact=True).wait(), truth)
        out = reducer.reduce_scatter(flat.clone(), shards, flat.new_empty(9000), exact=True).wait()
        assert torch.equal(out, truth.narrow(0, *shards[dist.get_rank()][0]))
        reducer.step()


@pytest.mark.parametrize("size", [2, 4])
def test_an_exact_call_rounds_each_sum_once(ranks, size):
    ranks(size).run(exact_calls)
