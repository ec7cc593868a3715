import random

import pytest
import torch

from ecasq_comm import compress, decompress
from ecasq_comm.codec import Layout
from ecasq_comm.solver.baselines import lattice_vnmse
from tests.codec.data import DTYPES, KINDS, decode, encode, sample, vnmse


def round_trip(x, bits=4.0, seed=0):
    return decompress(compress(x, bits, seed))


@pytest.mark.parametrize("seed", range(8))
def test_any_tensor_keeps_its_budget_shape_and_zeros(seed):
    rng = random.Random(seed)
    for _ in range(40):
        shape = [int(2 ** rng.uniform(0, 16 / rank)) for rank in [rng.randint(1, 4)] * 4]
        shape, bits = shape[: rng.randint(1, 4)], rng.choice([0.5, 8, rng.uniform(0.5, 8)])
        n = torch.Size(shape).numel()
        if n > 500_000:
            continue
        x = sample(rng.choice(KINDS), n, seed).to(rng.choice(DTYPES)).view(shape)
        frame = compress(x, bits, seed)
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


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_gaussian_error_is_near_the_ideal_lattice(bits):
    x = sample("gaussian", 1 << 20)
    assert 0.97 < vnmse(round_trip(x, bits), x) / lattice_vnmse(x, bits) < 1.1


def test_classes_beat_the_lattice_where_scales_vary():
    x = sample("heavy", 1 << 20).view(-1, 1024) * (0.7 * sample("gaussian", 1024, 1)).exp()[:, None]
    assert vnmse(round_trip(x), x) < 0.9 * lattice_vnmse(x, 4)


@pytest.mark.parametrize(
    ("kind", "n", "bits", "dtype"),
    [
        ("gaussian", 20_000, 4, torch.float32),
        ("heavy", 20_000, 2, torch.float32),
        ("outliers", 20_000, 8, torch.float64),
        ("positive", 20_000, 0.5, torch.float32),
        ("gaussian", 20_000, 8, torch.bfloat16),
        ("gaussian", 20_000, 6, torch.float16),
        ("gaussian", 500, 4, torch.float32),
        ("gaussian", 3000, 0.5, torch.float32),
    ],
)
def test_averaging_n_frames_cuts_the_error_n_times(kind, n, bits, dtype):
    x, frames = sample(kind, n).to(dtype), 400
    estimates = torch.stack([round_trip(x, bits, seed).double() for seed in range(frames)])
    single = sum(vnmse(estimate, x) for estimate in estimates) / frames
    assert vnmse(estimates.mean(0), x) * frames == pytest.approx(single, rel=0.25)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_usual_error_from_subnormals_to_the_largest_number(dtype):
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


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bits", [0.5, 4])
def test_a_mean_that_fits_does_not_overflow(dtype, bits):
    x = (sample("signs", 30_000).double() * torch.finfo(dtype).max).to(dtype)
    mean = decode([encode(x, bits)] * 3, x, weight=1 / 3)
    assert mean.isfinite().all()
    assert vnmse(mean, x) < (1e-3 if bits == 4 else 1.0)


@pytest.mark.parametrize("bad", [torch.inf, -torch.inf, torch.nan])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_value_that_is_not_finite_spoils_its_block_and_no_other(bad, dtype):
    x = sample("gaussian", 10_000).to(dtype)
    x[300] = bad
    y = round_trip(x)
    assert torch.equal(y.isnan(), torch.arange(len(x)) // 256 == 1)
    assert vnmse(y[512:], x[512:]) < 0.02
    assert round_trip(x[290:310]).isnan().all()


@pytest.mark.parametrize("seed", range(4))
def test_every_parameter_is_served_across_six_decades(seed):
    sizes = [100_003, 769, 65_537, 257, 30_011, 3001, 200_001, 513, 50_021]
    scales = torch.logspace(-6, 0, len(sizes))
    scales = scales[torch.randperm(len(sizes), generator=torch.Generator().manual_seed(seed))]
    x = sample("gaussian", sum(sizes), seed) * scales.repeat_interleave(torch.tensor(sizes))
    y = decode([encode(x, 4, Layout.of(sizes))], x, Layout.of(sizes))
    assert max(map(vnmse, y.split(sizes), x.split(sizes))) <= 0.15


def test_more_scales_than_classes():
    x = sample("gaussian", 256 * 200).view(200, 256) * 2.0 ** torch.arange(-100, 100)[:, None]
    assert vnmse(round_trip(x), x) < 0.01
