import random

import pytest
import torch

from ecasq_comm import compress, decompress
from ecasq_comm.codec import Layout
from ecasq_comm.solver.baselines import lattice_vnmse
from tests.codec.data import CODERS, DTYPES, KINDS, decode, encode, sample, vnmse


@pytest.fixture(params=CODERS)
def coder(request):
    return request.param


@pytest.fixture
def round_trip(coder):
    return lambda x, bits=4.0, seed=0: decompress(compress(x, bits, seed, coder=coder))


@pytest.mark.parametrize("seed", range(8))
def test_any_tensor_keeps_its_budget_shape_and_zeros(seed, coder):
    rng = random.Random(seed)
    for _ in range(40):
        shape = [int(2 ** rng.uniform(0, 16 / rank)) for rank in [rng.randint(1, 4)] * 4]
        shape, bits = shape[: rng.randint(1, 4)], rng.choice([0.5, 8, rng.uniform(0.5, 8)])
        n = torch.Size(shape).numel()
        if n > 500_000:
            continue
        x = sample(rng.choice(KINDS), n, seed).to(rng.choice(DTYPES)).view(shape)
        frame = compress(x, bits, seed, coder=coder)
        y = decompress(frame)
        assert len(frame) <= bits * n / 8 + (64 if n <= 2048 else 0)
        assert (y.shape, y.dtype) == (x.shape, x.dtype)
        assert y.isfinite().all()
        assert not y[x == 0].any()


@pytest.mark.parametrize("shape", [(), (0,), (3, 0, 2**40), (1,) * 32])
def test_degenerate_shapes(shape):
    x = torch.full(shape, 0.75)
    frame = compress(x, 0.5)
    assert len(frame) <= 64
    torch.testing.assert_close(decompress(frame), x, rtol=1e-3, atol=0)


def test_strides_and_autograd_do_not_matter():
    x = sample("gaussian", 6000).view(60, 100).requires_grad_().t()[::2]
    assert torch.equal(compress(x), compress(x.detach().contiguous()))
    column = sample("gaussian", 6000)[::3]
    assert torch.equal(compress(column), compress(column.clone()))


def test_the_seed_alone_decides_and_torch_settings_do_not():
    x = sample("heavy", 20_000)
    state, expected = torch.get_rng_state(), compress(x, seed=5)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(expected, compress(x, seed=6))
    for values, backend in ((x, "cpu"), (x[:3000], "reference"), (x[:50], "cpu")):
        expected = compress(values, backend=backend)
        restored = decompress(expected, backend)
        with torch.device("meta"), torch.inference_mode():
            assert torch.equal(compress(values, backend=backend), expected)
            assert torch.equal(decompress(expected, backend), restored)


@pytest.mark.parametrize(
    ("coder", "bits", "limit"),
    [
        ("auto", 0.5, 3.0),
        ("auto", 1, 0.75),
        ("auto", 2, 0.145),
        ("auto", 4, 0.0075),
        ("rans", 2, 0.133),  # EDEN's
        ("rans", 4, 0.0096),
    ],
)
def test_gaussian_error_lies_between_the_bound_and_the_target(bits, limit, round_trip):
    x = sample("gaussian", 1 << 20)
    assert 1 / (4**bits - 1) < vnmse(round_trip(x, bits), x) < limit


def test_auto_takes_rice_from_two_bits():
    x = sample("gaussian", 20_000)
    for bits, coder in ((1.99, "rans"), (2, "rice")):
        assert torch.equal(compress(x, bits), compress(x, bits, coder=coder))
    assert not torch.equal(compress(x, coder="rice"), compress(x, coder="rans"))


def test_classes_beat_the_lattice_where_scales_vary(round_trip):
    x = sample("heavy", 1 << 20).view(-1, 1024) * (0.7 * sample("gaussian", 1024, 1)).exp()[:, None]
    assert vnmse(round_trip(x), x) < 0.6 * lattice_vnmse(x, 4)


@pytest.mark.parametrize(
    ("kind", "n", "bits", "dtype"),
    [
        ("gaussian", 20_000, 4, torch.float32),
        ("heavy", 20_000, 2, torch.float32),
        ("outliers", 20_000, 8, torch.float64),
        ("positive", 20_000, 0.5, torch.float32),
        ("gaussian", 20_000, 8, torch.bfloat16),
        ("gaussian", 20_000, 6, torch.float16),
        ("constant", 20_000, 1, torch.float32),
        ("sparse", 20_000, 0.7, torch.bfloat16),
        ("signs", 20_000, 2, torch.float32),
        ("gaussian", 500, 4, torch.float32),
        ("gaussian", 3000, 0.5, torch.float32),
    ],
)
def test_averaging_n_frames_cuts_the_error_n_times(kind, n, bits, dtype, round_trip):
    x, frames = sample(kind, n).to(dtype), 400
    estimates = torch.stack([round_trip(x, bits, seed).double() for seed in range(frames)])
    single = sum(vnmse(estimate, x) for estimate in estimates) / frames
    assert vnmse(estimates.mean(0), x) * frames == pytest.approx(single, rel=0.25)


@pytest.mark.parametrize("bits", [0.5, 1, 4])
@pytest.mark.parametrize("n", [1000, 30_000])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_a_constant_near_the_top_of_its_dtype_keeps_its_mean(dtype, n, bits, round_trip):
    for share in (0.458, 0.92):  # 30,000 and 60,000 in fp16
        x = torch.full((n,), share * torch.finfo(dtype).max, dtype=dtype)
        means = [round_trip(x, bits, seed).double().mean() for seed in range(20)]
        assert float(sum(means)) / 20 == pytest.approx(float(x[0]), rel=0.01)


def test_values_that_cannot_be_sent_without_bias_are_warned_of():
    with pytest.warns(RuntimeWarning, match="too near the largest torch.float16"):
        compress((sample("signs", 1000) * 60_000).half(), 0.5)


@pytest.mark.parametrize("n", [50, 30_000])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_sum_overflows_where_an_all_reduce_does(dtype, n, coder):
    x = (sample("signs", n).double() * (0.61 * torch.finfo(dtype).max)).to(dtype)
    x[n // 2 :] /= 4
    total = decode([encode(x, 8, coder=coder)] * 2, x)
    assert torch.equal(total[: n // 2], (x + x)[: n // 2])
    assert total[: n // 2].isinf().all()
    assert vnmse(total[n // 2 :], (x + x)[n // 2 :]) < 1e-3


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_usual_error_from_subnormals_to_the_largest_number(dtype, round_trip):
    x, info = sample("gaussian", 50_000).double(), torch.finfo(dtype)
    x /= x.abs().max()
    for peak in (info.tiny * info.eps * 3, info.tiny / 8, info.tiny * 4, 1.0, info.max):
        for values in (x, x[:300]):
            scaled = (values * peak).to(dtype)
            y = round_trip(scaled)
            assert y.isfinite().all()
            # Among the three least numbers, the last rounding is itself a coarse quantizer.
            limit = 0.15 if peak < info.tiny / 8 else 0.07 if len(values) == 300 else 0.017
            assert vnmse(y, scaled) < limit


@pytest.mark.filterwarnings("ignore:.*too near the largest")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bits", [0.5, 4])
def test_a_mean_that_fits_does_not_overflow(dtype, bits, coder):
    x = (sample("signs", 30_000).double() * torch.finfo(dtype).max).to(dtype)
    mean = decode([encode(x, bits, coder=coder)] * 3, x, weight=1 / 3)
    assert mean.isfinite().all()
    assert vnmse(mean, x) < (1e-3 if bits == 4 else 1.0)


@pytest.mark.parametrize("bad", [torch.inf, -torch.inf, torch.nan])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_value_that_is_not_finite_spoils_its_block_and_no_other(bad, dtype, round_trip):
    x = sample("gaussian", 10_000).to(dtype)
    x[300] = bad
    y = round_trip(x)
    assert torch.equal(y.isnan(), torch.arange(len(x)) // 256 == 1)
    assert vnmse(y[512:], x[512:]) < 0.02
    assert round_trip(x[290:310]).isnan().all()


@pytest.mark.parametrize("seed", range(4))
def test_every_parameter_is_served_across_six_decades(seed, coder):
    sizes = [100_003, 769, 65_537, 257, 30_011, 3001, 200_001, 513, 50_021]
    scales = torch.logspace(-6, 0, len(sizes))
    scales = scales[torch.randperm(len(sizes), generator=torch.Generator().manual_seed(seed))]
    x = sample("gaussian", sum(sizes), seed) * scales.repeat_interleave(torch.tensor(sizes))
    y = decode([encode(x, 4, Layout.of(sizes), coder=coder)], x, Layout.of(sizes))
    assert max(map(vnmse, y.split(sizes), x.split(sizes))) <= 0.15


def test_more_scales_than_classes(round_trip):
    x = sample("gaussian", 256 * 200).view(200, 256) * 2.0 ** torch.arange(-100, 100)[:, None]
    assert vnmse(round_trip(x), x) < 0.01
