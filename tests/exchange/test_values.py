"""Every value that a gradient can hold, in every exchange."""

import math
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from ecasq_comm.backends import margins
from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer
from tests.exchange.cases import EXCHANGES, assert_same_bits, exact_mean, gathered, gaussian, vnmse
from tests.ranks import Pool

pytestmark = pytest.mark.parametrize(("size", "options"), EXCHANGES.values(), ids=EXCHANGES)
DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
NUMEL = 40_000
TINY = 33  # travels as it is


def mean(reducer, flat, sizes=None):
    result = reducer.mean(flat.clone(), sizes).wait()
    assert_same_bits(result)
    return result


def relative_error(reducer, flat):
    """Measured on a common scale, as the truth would overflow or underflow too."""
    unit = gathered(flat).abs().max().double()
    return vnmse(mean(reducer, flat).double() / unit, exact_mean(flat.double() / unit))


def extremes(options):
    reducer = Reducer(Config(**options))
    for dtype in DTYPES:
        info = torch.finfo(dtype)
        for numel in (NUMEL, TINY):
            shape = gaussian(numel, dtype=torch.float64).clamp(-3, 3) / 3
            subnormal = info.smallest_normal * info.eps
            for scale in (60 * subnormal, info.smallest_normal, 1.0, info.max):
                error = relative_error(reducer, (shape * scale).to(dtype))
                assert error < 0.04, (dtype, numel, scale, error)
            for value in (info.max, -info.max, 24 * subnormal, 0.1):
                error = relative_error(reducer, torch.full_like(shape, value, dtype=dtype))
                assert error < 0.04, (dtype, numel, value, error)
    assert math.isfinite(reducer.stats().vnmse)


def test_finite_in_gives_finite_out_from_subnormals_to_the_largest(ranks, size, options):
    ranks(size).run(extremes, options)


def overflows(options):
    reducer = Reducer(Config(**options))
    for dtype in DTYPES:
        for numel in (NUMEL, TINY):
            clean = gaussian(numel, dtype=dtype)
            mean(reducer, clean)
            for culprit, bad in enumerate((math.inf, -math.inf, math.nan)):
                flat = clean.clone()
                if dist.get_rank() == culprit % dist.get_world_size():
                    flat[numel // 2] = bad
                assert not mean(reducer, flat)[numel // 2].isfinite()
            mean(reducer, torch.full_like(clean, math.nan))
            solves = reducer.stats().solves
            assert relative_error(reducer, clean) < 0.04
            # A second hop codes a sum of a few lattices, whose λ can jump by itself.
            assert reducer.stats().solves <= solves + (options["exchange"] == "two_hop")
    assert 0 < reducer.stats().vnmse < 0.04


def test_inf_and_nan_reach_every_rank_and_spoil_nothing(ranks, size, options):
    ranks(size).run(overflows, options)


def sudden_changes(options):
    reducer, noise = Reducer(Config(**options)), gaussian(NUMEL)
    assert not mean(reducer, torch.zeros_like(noise)).any()
    spikes = noise * (gaussian(NUMEL, 1) > 3)
    one_rank_only = noise * (dist.get_rank() == 1)
    for flat in (noise, noise * 1e20, noise**7, noise.sign(), spikes, one_rank_only, noise / 1e20):
        assert relative_error(reducer, flat) < 0.04
    noise[::3] = 0
    assert not mean(reducer, noise)[::3].any()


def test_zeros_and_sudden_changes_are_ordinary(ranks, size, options):
    ranks(size).run(sudden_changes, options)


def overrun_on_one_rank(options, repeats):
    reducer, flat = Reducer(Config(coder="rans", **options)), gaussian(NUMEL)
    truth = exact_mean(flat)
    # Counting on a coder that beats the entropy, a rank plans its frames too long.
    loss = -0.25 if dist.get_rank() == 0 else margins.CODER_LOSS
    with mock.patch.object(margins, "CODER_LOSS", loss):
        means = torch.stack([mean(reducer, flat) for _ in range(repeats)])
    return reducer.stats().overruns, vnmse(means[0], truth), vnmse(means.mean(0), truth)


def test_a_frame_that_overruns_stays_unbiased_and_ranks_agree(size, options):
    with Pool(size) as pool:
        overruns, one, many = pool.run(overrun_on_one_rank, options, 24)[0]
    assert overruns >= 12
    assert one < 0.04
    assert one / many == pytest.approx(24, rel=0.2)
