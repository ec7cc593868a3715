import math
from unittest import mock

import pytest
import torch

from ecasq_comm.backends import margins
from ecasq_comm.backends.host import solutions
from ecasq_comm.codec import Codec, LambdaCache, Layout, RandomKey, Total
from ecasq_comm.format.base import Mode
from tests.codec.data import CODERS, KINDS, decode, encode, sample, vnmse


@pytest.fixture(params=CODERS)
def coder(request):
    return request.param


@pytest.mark.parametrize("bits", [0.5, 1.3, 2.06, 4, 7.77])
def test_time_sharing_fills_the_frame(bits, coder):
    x = sample("heavy", 1 << 20)
    unused = (encode(x, bits, coder=coder).view(torch.int32).unfold(0, 4, 4) == 0).all(1)
    assert 128 * int(unused.sum()) / len(x) < 0.035


def test_time_sharing_beats_the_single_quantizer_that_fits(coder):
    x, budgets = sample("gaussian", 1 << 19), [3.0, 3.03, 3.06, 3.09]

    def error(codec):
        return vnmse(decode([encode(x, codec=codec)], x), x)

    shared, single = (
        sum(error(Codec(bits, time_share=on, coder=coder)) for bits in budgets)
        for on in (True, False)
    )
    assert shared < 0.96 * single


def test_the_cached_lambda_serves_any_scale_and_fails_on_a_new_shape(coder):
    cache, codec = LambdaCache.new(), Codec(4, coder=coder)
    for step in range(20):
        encode(
            sample("heavy", 100_000, step) * 1.7**step, None, None, RandomKey(0, step), cache, codec
        )
    assert cache.totals[Total.SOLVES] == 1
    x = sample("sparse", 100_000)
    assert vnmse(decode([encode(x, cache=cache, codec=codec)], x), x) < 1e-5
    assert cache.totals[Total.SOLVES] == 2


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "constant"])
@pytest.mark.parametrize("bits", [0.5, 1, 2, 4])
def test_a_frame_does_not_depend_on_the_cached_lambda(kind, bits, coder):
    for n in (9000, 150_000):
        x, cache = sample(kind, n), LambdaCache.new()
        expected = encode(x, bits, coder=coder)
        for cached in (-300.0, -40.5, -17.0, -3.0, 6.0, 31.0, 500.0):
            cache.rate.fill_(cached)
            assert torch.equal(encode(x, bits, cache=cache, coder=coder), expected)


@pytest.mark.parametrize("value", [0.0, math.inf, math.nan])
def test_zeros_and_overflows_leave_the_cache_and_the_totals_sound(value, coder):
    x, cache = sample("gaussian", 50_000), LambdaCache.new()
    encode(x, cache=cache, coder=coder)
    cached = cache.rate.clone()
    x[: 40_000 if value else None] = value
    encode(x, cache=cache, coder=coder)
    assert torch.equal(cache.rate, cached)
    assert cache.totals.isfinite().all()


@pytest.mark.parametrize(("n", "bits"), [(200_000, 2), (200_000, 8), (4000, 0.5), (600, 4)])
def test_totals_give_the_true_error(n, bits, coder):
    x, cache = sample("gaussian", n) * 1e-3, LambdaCache.new()
    frames = [encode(x, bits, None, RandomKey(0, k), cache, coder=coder) for k in range(20)]
    errors = [vnmse(decode([frame], x), x) for frame in frames]
    assert cache.totals[Total.ENERGY] == pytest.approx(20 * float(x.square().sum()), rel=1e-3)
    reported = cache.totals[Total.ERROR] / cache.totals[Total.ENERGY]
    assert reported == pytest.approx(sum(errors) / 20, rel=0.05)


def test_overruns_are_rare(coder):
    cache = LambdaCache.new()
    for step in range(100):
        kind = ("gaussian", "heavy", "positive", "scales")[step % 4]
        encode(sample(kind, 300_000, step), 2, key=RandomKey(0, step), cache=cache, coder=coder)
    assert cache.totals[Total.OVERRUNS] <= 2


@pytest.mark.parametrize(("attempts", "mode"), [(4, Mode.RANS), (1, Mode.PACKED)])
def test_a_forced_overrun_costs_precision_and_nothing_else(monkeypatch, attempts, mode):
    monkeypatch.setattr(margins, "CODER_LOSS", -0.3)  # the plan counts on bits that are not there
    monkeypatch.setattr(solutions, "ATTEMPTS", attempts)
    x, cache, count = sample("gaussian", 20_000), LambdaCache.new(), 200
    x[::7] = 0
    frames = [encode(x, key=RandomKey(0, call), cache=cache, coder="rans") for call in range(count)]
    assert cache.totals[Total.OVERRUNS] >= count
    assert {int(frame[1]) for frame in frames} == {mode}
    single, mean = decode(frames[:1], x), decode(frames, x, weight=1 / count)
    assert vnmse(single, x) < (0.03 if mode == Mode.RANS else 0.4)
    assert vnmse(mean, x) * count == pytest.approx(vnmse(single, x), rel=0.15)
    assert not mean[::7].any()
    assert torch.equal(single, decode(frames[:1], x, backend="reference"))


def test_no_block_is_starved_where_large_ones_are_scattered(coder):
    large = sample("gaussian", 1 << 13, 1) > 1
    x = sample("gaussian", 1 << 21) * (0.01 + large.repeat_interleave(256))
    for call in range(4):
        y = decode([encode(x, key=RandomKey(0, call), coder=coder)], x)
        errors = (y - x).square().view(-1, 256).sum(1)[large]
        assert errors.max() < 10 * errors.median()


def test_many_tiny_parameters_still_fit(coder):
    sizes = [3] * 2000
    x, layout = sample("gaussian", sum(sizes)), Layout.of(sizes)
    assert vnmse(decode([encode(x, 4, layout, coder=coder)], x, layout), x) < 0.5


@pytest.mark.parametrize("bits", [4, 8])
def test_paired_ranks_halve_the_error_where_zeros_rule_out_dither(bits, coder):
    xs = [sample("gaussian", 200_000, rank) for rank in range(2)]
    xs[0][::100] = xs[1][::100] = 0

    def error(paired):
        draws = [RandomKey(0, 0, 0, rank, paired) for rank in range(2)]
        frames = [encode(x, bits, key=d, coder=coder) for x, d in zip(xs, draws, strict=True)]
        return vnmse(decode(frames, xs[0], weight=0.5), (xs[0] + xs[1]) / 2)

    assert error(True) < 0.75 * error(False)


def test_a_bucket_is_solved_once_for_all_its_parts(coder, monkeypatch):
    x, layout, codec = sample("scales", 1 << 21), Layout.of([1 << 21]), Codec(3, coder=coder)
    backend, out, solved = codec.backend_for(x.device).kernels, torch.empty_like(x), {}
    monkeypatch.setattr(backend, "quantizer", made := mock.Mock(wraps=backend.quantizer))
    for stream, part in enumerate(layout.interleave(3)):
        frame = torch.empty(codec.frame_size(part), dtype=torch.uint8)
        codec.encode(x, part, RandomKey(0, 0, stream), LambdaCache.new(), frame, solved)
        codec.decode(frame[None], part, out)
    assert made.call_count == 1
    assert vnmse(out, x) < 1.1 * vnmse(decode([encode(x, codec=codec)], x), x)


def test_the_solver_wins_where_the_values_cluster(coder):
    x = 0.7 * sample("signs", 300_000) + 0.02 * sample("gaussian", 300_000, 1)
    if coder == "rice":  # whose codes are short only around zero
        x -= 0.7 * sample("signs", 300_000) * (sample("gaussian", 300_000, 2) < 0)
    uneven, even = (
        sum(
            vnmse(decode([encode(x, codec=Codec(bits, coder=coder, uneven=on))], x), x)
            for bits in (2, 2.5)
        )
        for on in (True, False)
    )
    assert uneven < 0.95 * even


@pytest.mark.parametrize("kind", ["gaussian", "heavy", "scales", "outliers"])
@pytest.mark.parametrize("bits", [2, 2.5])
def test_the_solver_costs_nothing_where_it_cannot_win(kind, bits, coder):
    x = sample(kind, 300_000)
    uneven, even = (
        vnmse(decode([encode(x, codec=Codec(bits, coder=coder, uneven=on))], x), x)
        for on in (True, False)
    )
    assert uneven < 1.03 * even
