import math

import pytest
import torch

from ecasq_comm.backends import wire
from ecasq_comm.codec import Codec, Draw, Layout, Memory, Total, host, rate
from tests.codec.data import KINDS, decode, encode, sample, vnmse


def bits_used(frame, n):
    return 8 * int(frame.nonzero()[-1]) / n


@pytest.mark.parametrize("bits", [0.5, 1.3, 2.06, 4, 7.77])
def test_time_sharing_fills_the_frame(bits):
    x = sample("heavy", 1 << 20)
    assert bits - 0.035 < bits_used(encode(x, bits), len(x)) <= bits


def test_time_sharing_beats_the_single_quantizer_that_fits():
    x, budgets = sample("gaussian", 1 << 19), [3.0, 3.03, 3.06, 3.09]
    shared, single = (
        sum(vnmse(decode([encode(x, codec=Codec(b, time_share=on))], x), x) for b in budgets)
        for on in (True, False)
    )
    assert shared < 0.96 * single


def test_the_cached_lambda_serves_any_scale_and_fails_on_a_new_shape():
    memory = Memory.new()
    for step in range(20):
        encode(sample("heavy", 100_000, step) * 1.7**step, memory=memory, draw=Draw(0, step))
    assert memory.totals[Total.SOLVES] == 1
    x = sample("sparse", 100_000)
    assert vnmse(decode([encode(x, memory=memory)], x), x) < 1e-5
    assert memory.totals[Total.SOLVES] == 2


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "constant"])
@pytest.mark.parametrize("bits", [0.5, 1, 2, 4])
def test_a_frame_does_not_depend_on_the_cached_lambda(kind, bits):
    for n in (9000, 150_000):
        x, memory = sample(kind, n), Memory.new()
        expected = encode(x, bits)
        for cached in (-300.0, -40.5, -17.0, -3.0, 6.0, 31.0, 500.0):
            memory.rate.fill_(cached)
            assert torch.equal(encode(x, bits, memory=memory), expected)


@pytest.mark.parametrize("value", [0.0, math.inf, math.nan])
def test_zeros_and_overflows_leave_the_cache_and_the_totals_sound(value):
    x, memory = sample("gaussian", 50_000), Memory.new()
    encode(x, memory=memory)
    cached = memory.rate.clone()
    x[: 40_000 if value else None] = value
    encode(x, memory=memory)
    assert torch.equal(memory.rate, cached)
    assert memory.totals.isfinite().all()


@pytest.mark.parametrize(("n", "bits"), [(200_000, 2), (200_000, 8), (4000, 0.5), (600, 4)])
def test_totals_give_the_true_error(n, bits):
    x, memory = sample("gaussian", n) * 1e-3, Memory.new()
    errors = [vnmse(decode([encode(x, bits, None, Draw(0, k), memory)], x), x) for k in range(20)]
    assert memory.totals[Total.ENERGY] == pytest.approx(20 * float(x.square().sum()), rel=1e-3)
    reported = memory.totals[Total.ERROR] / memory.totals[Total.ENERGY]
    assert reported == pytest.approx(sum(errors) / 20, rel=0.05)


def test_overruns_are_rare():
    memory = Memory.new()
    for step in range(100):
        kind = ("gaussian", "heavy", "positive", "scales")[step % 4]
        encode(sample(kind, 300_000, step), 2, draw=Draw(0, step), memory=memory)
    assert memory.totals[Total.OVERRUNS] <= 2


@pytest.mark.parametrize(("attempts", "mode"), [(4, wire.CODED), (1, wire.PACKED)])
def test_a_forced_overrun_costs_precision_and_nothing_else(monkeypatch, attempts, mode):
    monkeypatch.setattr(rate, "CODER_LOSS", -0.3)  # the plan now counts on bits that are not there
    monkeypatch.setattr(host, "ATTEMPTS", attempts)
    x, memory, count = sample("gaussian", 20_000), Memory.new(), 200
    x[::7] = 0
    frames = [encode(x, draw=Draw(0, call), memory=memory) for call in range(count)]
    assert memory.totals[Total.OVERRUNS] >= count
    assert {int(frame[1]) for frame in frames} == {mode}
    single, mean = decode(frames[:1], x), decode(frames, x, weight=1 / count)
    assert vnmse(single, x) < (0.03 if mode == wire.CODED else 0.4)
    assert vnmse(mean, x) * count == pytest.approx(vnmse(single, x), rel=0.15)
    assert not mean[::7].any()
    assert torch.equal(single, decode(frames[:1], x, backend="reference"))


def test_many_tiny_parameters_still_fit():
    sizes = [3] * 2000
    x, layout = sample("gaussian", sum(sizes)), Layout.of(sizes)
    assert vnmse(decode([encode(x, 4, layout)], x, layout), x) < 0.5


@pytest.mark.parametrize("bits", [2, 4, 8])
def test_paired_ranks_halve_the_error_of_their_mean(bits):
    xs = [sample("gaussian", 200_000, rank) for rank in range(2)]

    def error(paired):
        frames = [encode(x, bits, draw=Draw(0, 0, 0, r, paired)) for r, x in enumerate(xs)]
        return vnmse(decode(frames, xs[0], weight=0.5), (xs[0] + xs[1]) / 2)

    assert error(True) < 0.65 * error(False)
