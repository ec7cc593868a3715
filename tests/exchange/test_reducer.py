"""Means and reduce-scatters in every exchange, against an exact all-reduce."""

import contextlib
import random
from itertools import accumulate, product
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer, plain, plans, round_trip
from tests.exchange.cases import (
    EXCHANGES,
    LIBRARIES,
    Lossless,
    as_on,
    assert_same_bits,
    counting_bytes,
    exact_mean,
    gathered,
    gaussian,
    vnmse,
)
from tests.ranks import device

every_exchange = pytest.mark.parametrize(("size", "options"), EXCHANGES.values(), ids=EXCHANGES)
# Also shapes of group that make an exchange take other hops.
SHAPES = {
    **EXCHANGES,
    "all_gather on 3": (3, {"exchange": "all_gather"}),
    "two_hop on 2": (2, {"exchange": "two_hop"}),
    "3 nodes of 2": (6, {"ranks_per_node": 2}),
    "2 nodes of 3": (6, {"ranks_per_node": 3}),
}
every_shape = pytest.mark.parametrize(("size", "options"), SHAPES.values(), ids=SHAPES)
every_coder = pytest.mark.parametrize("coder", ["rice", "rans"])


@contextlib.contextmanager
def small_slices():
    with (
        mock.patch.multiple(plans, CPU_SLICE=20_000, MAX_SLICE=50_000),
        mock.patch.object(plain, "STRIPE", 1024),
    ):
        yield


def random_sizes(rng):
    return [rng.choice([0, 1, 7, 256, 1000, 33_333]) for _ in range(rng.randrange(9))]


def lossless_means(options):
    """Many calls are under way at once, and reach the ranks at different times."""
    reducer, rng = Reducer(Config(**options), codec=Lossless()), random.Random(0)
    cases = [(random_sizes(rng), rng.choice([None, 1, 2.5])) for _ in range(24)]
    flats = [gaussian(sum(sizes) + 3, seed)[3:] for seed, (sizes, _) in enumerate(cases)]
    totals = [gathered(flat).sum(0) for flat in flats]
    futures = []
    with small_slices():
        for index, (flat, (sizes, divisor)) in enumerate(zip(flats, cases, strict=True)):
            futures.append(reducer.mean(flat, sizes, divisor=divisor))
            if index % 5 == dist.get_rank():
                futures[-1].wait()
    for future, flat, total, (_, divisor) in zip(futures, flats, totals, cases, strict=True):
        assert future.wait() is flat
        torch.testing.assert_close(flat, total / (divisor or dist.get_world_size()))
        assert_same_bits(flat)


@every_shape
def test_with_a_lossless_codec_the_mean_is_exact(ranks, size, options):
    ranks(size).run(lossless_means, options)


@every_exchange
@pytest.mark.parametrize("library", LIBRARIES[1:])
def test_the_mean_is_exact_on_other_libraries_too(ranks, size, options, library):
    ranks(size).run(as_on, library, lossless_means, options)


def random_shards(rng, size):
    lengths = [*random_sizes(rng), *random_sizes(rng)]
    shards = [[] for _ in range(size + 1)]  # the last is nobody's
    for span in zip(accumulate(lengths, initial=0), lengths, strict=False):
        owner = rng.choice(shards)
        owner.insert(rng.randint(0, len(owner)), span)
    return sum(lengths), shards[:size]


def owned(flat, shards):
    return torch.cat([flat[:0], *(flat.narrow(0, *span) for span in shards[dist.get_rank()])])


def lossless_reduce_scatters(options):
    reducer, rng = Reducer(Config(warmup_steps=4, **options), codec=Lossless()), random.Random(1)
    for seed in range(20):
        numel, shards = random_shards(rng, dist.get_world_size())
        if seed % 4 == 3:  # equal shards, as FSDP2's are
            share = numel // len(shards)
            shards = [[(rank * share, share)] for rank in range(len(shards))]
        flat = gaussian(numel, seed)
        truth = owned(gathered(flat).sum(0), shards) / 7
        with small_slices():
            out = reducer.reduce_scatter(flat, shards, torch.empty_like(truth), divisor=7).wait()
        torch.testing.assert_close(out, truth)
        reducer.step()


@pytest.mark.parametrize(
    ("shape", "library"), [*product(EXCHANGES, LIBRARIES), ("2 nodes of 3", "gloo")]
)
def test_with_a_lossless_codec_reduce_scatter_is_exact(ranks, shape, library):
    size, options = SHAPES[shape]
    ranks(size).run(as_on, library, lossless_reduce_scatters, options)


def test_a_world_of_one_only_divides(ranks):
    ranks(1).run(lossless_means, {})
    ranks(1).run(lossless_reduce_scatters, {})


def reduce(reducer, flat, scatter):
    """The mean of a copy of `flat`: all of it, or this rank's share."""
    if not scatter:
        return reducer.mean(flat.clone()).wait()
    share = len(flat) // dist.get_world_size()
    shards = [[(rank * share, share)] for rank in range(dist.get_world_size())]
    return reducer.reduce_scatter(flat.clone(), shards, flat.new_empty(share)).wait()


def truth_of(flat, scatter):
    mean = exact_mean(flat)
    return mean.view(dist.get_world_size(), -1)[dist.get_rank()] if scatter else mean


def measure(options, scatter=False, numel=600_000):
    """Bits a value on this rank's sockets, and the error of the mean."""
    reducer, flat = Reducer(Config(**options)), gaussian(numel)
    reduce(reducer, flat, scatter)
    counted = reducer.stats().bytes_sent
    with counting_bytes() as sent:
        mean = reduce(reducer, flat, scatter)
    if device().type == "cpu":
        assert counted <= sent[0] <= 1.01 * counted + 2000
    if not scatter:
        assert_same_bits(mean)
    return 8 * max(sent[0], counted) / numel, vnmse(mean, truth_of(flat, scatter))


@every_coder
@pytest.mark.parametrize("size", [2, 4, 5])
def test_two_hops_send_little_and_err_little(ranks, size, coder):
    for bits, error in ranks(size).run(measure, {"exchange": "two_hop", "coder": coder}):
        assert bits <= 2 * 4 * (size - 1) / size + 0.05
        assert error <= 0.015


def test_reduce_scatter_sends_each_shard_only_to_its_owner(ranks):
    for bits, error in ranks(3).run(measure, {}, scatter=True):
        assert bits <= 4.1 * 2 / 3
        assert error <= 0.015


@pytest.mark.parametrize(("scatter", "inside", "across"), [(False, 32, 2), (True, 16, 1)])
def test_hierarchical_compresses_between_nodes_only(ranks, scatter, inside, across):
    for bits, error in ranks(4).run(measure, {"ranks_per_node": 2}, scatter):
        assert bits == pytest.approx(inside + across, abs=0.1)
        assert error <= 0.01


def bits_of_small_buckets(options, sizes):
    """For each size, the bits a value that were sent, and whether the mean is exact."""
    found = []
    for numel in sizes:
        reducer, flat = Reducer(Config(**options)), gaussian(numel)
        truth = exact_mean(flat)
        error = vnmse(reducer.mean(flat).wait(), truth)
        assert_same_bits(flat)
        assert error < 0.1
        found.append((reducer.stats().bits_per_value, error < 1e-12))
    return found


@every_coder
@pytest.mark.parametrize("exchange", ["all_gather", "two_hop"])
def test_a_bucket_from_896_values_keeps_to_its_budget(ranks, exchange, coder):
    size, options = EXCHANGES[exchange]
    sizes = [800, 895, 896, 1000, 1001, 2048, 2049, 12_345]
    found = ranks(size).run(bits_of_small_buckets, {"coder": coder, **options}, sizes)[0]
    assert found[:2] == [(32, True)] * 2
    for bits, exact in found[2:]:
        assert 3.95 < bits <= 4
        assert not exact


def one_sender(numel):
    """Rank 1 adds nothing to the sum, which is therefore what it decodes of rank 0's bucket."""
    flat, sizes = gathered(gaussian(numel))[0], [numel // 3, numel - numel // 3]
    reducer, alone = Reducer(Config()), flat.clone()
    with small_slices():
        nbytes = round_trip(alone, sizes, reducer.config)
        reducer.mean(flat.mul_(dist.get_rank() == 0), sizes, divisor=1).wait()
    assert torch.equal(alone, flat)
    assert nbytes == reducer.stats().bytes_sent


@pytest.mark.parametrize("numel", [800, 1000, 70_000])
def test_a_round_trip_is_what_a_peer_gets(ranks, numel):
    ranks(2).run(one_sender, numel)


def shards_of_next_to_nothing():
    sizes = [256, 1, 1] * 60  # three owners take turns at the blocks
    flat = gaussian(sum(sizes))
    truth = exact_mean(flat)
    assert vnmse(Reducer(Config()).mean(flat, sizes).wait(), truth) < 0.05


def test_an_owner_may_get_only_tiny_parameters(ranks):
    ranks(3).run(shards_of_next_to_nothing)


def error_with_zeros(paired):
    flat = gaussian(600_000)
    flat[::50] = 0
    mean = reduce(Reducer(Config(paired_rounding=paired)), flat, scatter=False)
    return vnmse(mean, exact_mean(flat))


def test_paired_rounding_cuts_the_error_where_zeros_rule_out_dither(ranks):
    paired, independent = (ranks(2).run(error_with_zeros, each)[0] for each in (True, False))
    assert paired <= 0.65 * independent


def error_of_one_and_of_many(options, scatter, repeats):
    reducer = Reducer(Config(bits=2, **options))
    flat = gaussian(60_000) * gaussian(60_000, 1).exp()  # heavy tails
    means = torch.stack([reduce(reducer, flat, scatter) for _ in range(repeats)]).double()
    truth = truth_of(flat, scatter)
    return sum(vnmse(mean, truth) for mean in means) / repeats, vnmse(means.mean(0), truth)


@every_exchange
@pytest.mark.parametrize("scatter", [False, True], ids=["mean", "reduce_scatter"])
def test_every_hop_is_unbiased_and_draws_afresh(ranks, size, options, scatter):
    for one, many in ranks(size).run(error_of_one_and_of_many, options, scatter, 24):
        assert one / many == pytest.approx(24, rel=0.15)


def overlapping_subgroups():
    """The ranks have made different numbers of groups, and of calls, when they meet."""
    groups = [dist.new_group(members) for members in ([0, 1], [1, 2, 3], [0, 3])]
    reducer = Reducer(Config())
    for group in [*groups, dist.group.WORLD, *groups]:
        flat = gaussian(50_000)
        if dist.get_rank(group) < 0:
            with pytest.raises(ValueError, match="with this rank in it"):
                reducer.mean(flat, group=group)
            continue
        truth = exact_mean(flat, group)
        assert 0 < vnmse(reducer.mean(flat, group=group).wait(), truth) < 0.05
        assert_same_bits(flat, group)


def test_subgroups_that_overlap(ranks):
    ranks(4).run(overlapping_subgroups)


def solves_of_two_tensors_of_one_shape(options):
    reducer = Reducer(Config(**options))
    for step in range(24):
        if step == 4:
            before = reducer.stats().solves
        reducer.mean(gaussian(200_000, step)).wait()
        reducer.mean(gaussian(200_000, step) ** 5).wait()
        reducer.step()
    return reducer.stats().solves - before


def test_tensors_of_one_shape_keep_a_lambda_each(ranks):
    assert max(ranks(2).run(solves_of_two_tensors_of_one_shape, {})) <= 10
    assert ranks(2).run(solves_of_two_tensors_of_one_shape, {"cache_lambda": False}) == [40, 40]


def bad_arguments():
    reducer, flat, out = Reducer(Config()), gaussian(10), gaussian(5)
    halves = [[(0, 5)], [(5, 5)]]
    for call, arguments, keywords, error, words in [
        (reducer.mean, [flat.long()], {}, TypeError, "torch.int64"),
        (reducer.mean, [flat[::2]], {}, ValueError, "contiguous"),
        (reducer.mean, [flat, [4, 5]], {}, ValueError, "do not add up"),
        (reducer.mean, [flat], {"divisor": 0}, ValueError, "divisor"),
        (reducer.reduce_scatter, [flat, halves[:1], out], {}, ValueError, "for 2 ranks"),
        (reducer.reduce_scatter, [flat, [[(0, 5)], [(4, 5)]], out], {}, ValueError, "overlap"),
        (reducer.reduce_scatter, [flat, [[(0, 5)], [(6, 5)]], out], {}, ValueError, "within 10"),
        (reducer.reduce_scatter, [flat, halves, out[:4]], {}, ValueError, "out has 4"),
        (reducer.reduce_scatter, [flat, halves, out.half()], {}, ValueError, "dtype"),
    ]:
        with pytest.raises(error, match=words):
            call(*arguments, **keywords)
    truth = exact_mean(flat)
    assert vnmse(reducer.mean(flat).wait(), truth) < 1e-12


def test_bad_arguments_are_named_and_leave_the_reducer_usable(ranks):
    ranks(2).run(bad_arguments)
