"""The compressed all-gather of weights, against the values that the owners hold."""

import random
from itertools import accumulate, chain
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from ecasq_comm.codec import Codec
from ecasq_comm.config import Config
from ecasq_comm.exchange import Encoding, Piece, Reducer, gather
from tests.exchange.cases import (
    EXCHANGES,
    LIBRARIES,
    Lossless,
    as_on,
    assert_same_bits,
    counting_bytes,
    gathered,
    gaussian,
    vnmse,
)
from tests.exchange.test_stream import NoHostReads

every_exchange = pytest.mark.parametrize(("size", "options"), EXCHANGES.values(), ids=EXCHANGES)


def shards_of(lengths, exact=lambda: False):
    """Pieces that lie end to end, given their lengths for each rank."""
    starts = accumulate((n for shard in lengths for n in shard), initial=0)
    return [[Piece(next(starts), n, exact()) for n in shard] for shard in lengths]


def even_shards(*lengths):
    return shards_of([lengths] * dist.get_world_size())


def own_of(flat, shards):
    own = shards[dist.get_rank()]
    return flat[own[0].start : own[-1].start + own[-1].length] if own else flat[:0]


def common(numel, seed=0, dtype=torch.float32):
    return gathered(gaussian(numel, seed, dtype))[0]


def holding(truth, shards, rest):
    """`rest`, with this rank's pieces of `truth`."""
    flat = rest.clone()
    own_of(flat, shards).copy_(own_of(truth, shards))
    return flat


def uneven_gathers(options):
    reducer, rng = Reducer(Config(weight_bits=6, **options)), random.Random(0)
    for seed, dtype in enumerate([torch.float32, torch.bfloat16, torch.float16, torch.float64] * 3):
        lengths = [
            [rng.choice([0, 1, 7, 3001, 33_333]) for _ in range(rng.randrange(5))]
            for _ in range(dist.get_world_size())
        ]
        shards = shards_of(lengths, lambda: rng.random() < 0.3)
        truth = common(sum(map(sum, lengths)) + 1, seed, dtype)[1:]
        for start, length, _ in chain(*shards):  # no piece suffers for its neighbours' scale
            truth[start : start + length] *= rng.choice([0.002, 1, 100])
        old = truth * 0.9
        for previous, bound in [(None, 2e-3), (own_of(old, shards), 4e-5)]:
            flat = holding(truth, shards, old)
            with mock.patch.object(gather, "CPU_SLICE", 20_000):
                assert reducer.all_gather(flat, shards, previous=previous).wait() is flat
            assert_same_bits(flat)
            for start, length, exact in chain(*shards):
                got, wanted = flat.narrow(0, start, length), truth.narrow(0, start, length)
                if exact or length < 10:
                    assert torch.equal(got, wanted)
                else:
                    assert 0 < vnmse(got, wanted.double()) < bound


@every_exchange
@pytest.mark.parametrize("library", LIBRARIES[:2])
def test_all_ranks_get_the_same_bits_close_to_the_owners(ranks, size, options, library):
    ranks(size).run(as_on, library, uneven_gathers, options)


def traffic(options):
    reducer, shards = Reducer(Config(weight_bits=6, warmup_steps=1, **options)), even_shards(10**5)
    truth = common(10**5 * len(shards))
    assert torch.equal(reducer.all_gather(holding(truth, shards, -truth), shards).wait(), truth)
    reducer.step()
    before = reducer.stats()
    with counting_bytes() as sent:
        flat = reducer.all_gather(truth.clone(), shards).wait()
    stats = reducer.stats()
    assert (stats.values, stats.bytes_sent, stats.weight_values) == (0, 0, 2 * len(truth))
    assert stats.weight_bits_per_value == 6
    assert stats.weight_vnmse == pytest.approx(vnmse(flat, truth), rel=0.2)
    counted = stats.weight_bytes_sent - before.weight_bytes_sent
    if flat.is_cpu:
        assert counted == pytest.approx(sent[0], abs=2000), (counted, sent)

    resumed = Reducer(reducer.config)
    resumed.load_state_dict(reducer.state_dict())
    assert resumed.stats() == stats
    return 8 * counted / len(truth)


@pytest.mark.parametrize(
    ("exchange", "bits"), [("all_gather", 3), ("two_hop", 4), ("hierarchical", 6 / 4 + 32 / 2)]
)
def test_a_shard_reaches_each_rank_or_each_node_once(ranks, exchange, bits):
    size, options = EXCHANGES[exchange]
    assert ranks(size).run(traffic, options) == [bits] * size


def kept_frames():
    reducer, shards = Reducer(Config(weight_bits=6)), even_shards(9000, 5000)
    truth, encodings = common(28_000), [Encoding(1), Encoding(2)]
    real = Codec.encode_batch
    with mock.patch.object(Codec, "encode_batch", autospec=True, side_effect=real) as encode:
        first = reducer.all_gather(truth.clone(), shards, encodings=encodings).wait()
        again = reducer.all_gather(truth.clone(), shards, encodings=encodings).wait()
        encodings[1] = Encoding(2)
        partly = reducer.all_gather(truth.clone(), shards, encodings=encodings).wait()
    assert [len(call.args[2].layouts) for call in encode.call_args_list] == [2, 1]
    assert torch.equal(first, again)
    assert torch.equal(first, partly)
    for key in (2, 3):  # the key decides the values, and the other pieces do not
        alone = truth.view(2, -1)[:, 9000:].flatten()
        reducer.all_gather(alone, even_shards(5000), encodings=[Encoding(key)]).wait()
        assert torch.equal(alone.view(2, -1), first.view(2, -1)[:, 9000:]) == (key == 2)


def test_a_piece_is_encoded_once_for_each_encoding(ranks):
    ranks(2).run(kept_frames)


def differences(dtype):
    reducer, shards = Reducer(Config(weight_bits=4)), even_shards(20_000)
    truth = common(40_000, dtype=dtype)
    flat, errors = torch.zeros_like(truth), []
    for _ in range(4):
        previous = own_of(flat, shards).clone()
        flat = reducer.all_gather(holding(truth, shards, flat), shards, previous=previous).wait()
        errors.append(vnmse(flat, truth.double()))
    assert errors[0] < 0.02
    assert errors[3] < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_difference_corrects_the_error_of_the_last(ranks, dtype):
    ranks(2).run(differences, dtype)


def on_a_stream(options):
    reducer, shards = (
        Reducer(Config(weight_bits=6, **options), codec=Lossless()),
        even_shards(9, 999),
    )
    truth = common(1008 * len(shards))
    reducer.all_gather(truth.clone(), shards).wait()
    with NoHostReads():
        flat = reducer.all_gather(holding(truth, shards, -truth), shards).wait()
    assert torch.equal(flat, truth)


@every_exchange
def test_the_way_of_a_gpu_reads_nothing_on_the_host(ranks, size, options):
    ranks(size).run(as_on, "nccl", on_a_stream, options)


def bad_arguments():
    reducer, flat, shards = Reducer(Config(weight_bits=6)), gaussian(10), even_shards(5)
    for arguments, keywords, words in [
        (shards[:1], {}, "for 2 ranks"),
        (even_shards(6), {}, "within 10"),
        (shards, {"previous": flat}, "previous must have 5"),
        (shards, {"encodings": []}, "an entry for each"),
    ]:
        with pytest.raises(ValueError, match=words):
            reducer.all_gather(flat, arguments, **keywords)
    with pytest.raises(ValueError, match="weight_bits"):
        Reducer(Config()).all_gather(flat, shards)


def test_bad_arguments_are_named(ranks):
    ranks(2).run(bad_arguments)
