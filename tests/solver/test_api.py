import math
import pickle

import numpy as np
import pytest
import torch

from benchmarks.paper.inputs import synthetic
from ecasq_comm import solve, solve_lagrangian
from ecasq_comm.solver import frontier, quantiles
from tests.solver.truth import cost, measure, tensor

pytestmark = pytest.mark.filterwarnings("error")
each_method = pytest.mark.parametrize("method", ["approx", "refined", "optimal"])
X = torch.randn(600, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def assert_exact(q, x):
    expected = measure(x.double().flatten().tolist(), q.levels.tolist())[:2]
    assert (q.vnmse, q.entropy) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize(
    "dtype",
    [torch.float8_e4m3fn, torch.half, torch.bfloat16, torch.float, torch.double, torch.int16],
)
def test_any_dtype_and_layout(dtype):
    x = (X * 20).to(dtype).view(20, 30).T[::2]
    assert_exact(solve_lagrangian(x, candidates=40), x)


def test_other_forms_of_input():
    expected = solve_lagrangian(X, candidates=40).levels
    for x in X.clone().requires_grad_(), X.numpy()[::-1], X.tolist(), X.to_sparse():
        assert torch.equal(solve_lagrangian(x, candidates=np.int64(40)).levels, expected)


@each_method
@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize("scale", [1e-310, 1e-300, 1e300, 4e307])
def test_scale_does_not_matter(method, scale):
    expected, mix = solve(X, 2.5, 12, 30, method), solve(X * scale, 2.5, 12, 30, method)
    assert mix.vnmse == pytest.approx(expected.vnmse, rel=1e-9)
    assert torch.allclose(mix.quantizers[0].levels / scale, expected.quantizers[0].levels)


@each_method
def test_a_large_offset_loses_no_precision(method):
    x = (X * 64).round()
    near, far = (solve(x + shift, 2.5, 16, "distinct", method) for shift in (0, 2.0**45))
    assert_exact(far.quantizers[0], x + 2.0**45)
    assert far.vnmse * (x + 2.0**45).square().sum() == pytest.approx(near.vnmse * x.square().sum())


@each_method
def test_a_far_outlier_loses_no_precision(method):
    x = torch.cat([X[:80], tensor([-1e12])])
    q = solve_lagrangian(x, 0, 9, "distinct", method)
    assert_exact(q, x)
    assert q.levels[1:].tolist() == solve_lagrangian(X[:80], 0, 8, "distinct").levels.tolist()


@each_method
@pytest.mark.parametrize("sign", [1, -1])
def test_magnitudes_too_far_apart_for_one_scale(method, sign):
    x = sign * tensor([1e-300, 2e-300, 3e299, 1e300])
    levels = solve_lagrangian(x, 0, 4, "distinct", method).levels
    assert levels.abs().sort().values.tolist() == [1e-300, 3e299, 1e300]
    x = sign * tensor([-1e-300, 0, 1e300])
    assert solve_lagrangian(x, 0, 4, "distinct", method).levels.tolist() == sorted(x[::2].tolist())


@each_method
@pytest.mark.parametrize("value", [0.0, -2.5, 1e-320])
def test_constant_vectors(method, value):
    x = torch.full((3, 4), value, dtype=torch.float64)
    for candidates in 256, "distinct", tensor([-7, value, 7]):
        q = solve_lagrangian(x, 0.1, 1, candidates, method)
        mix = solve(x, 0, candidates=candidates, method=method)
        assert (q.levels.tolist(), q.vnmse, q.entropy) == ([value], 0, 0)
        assert (mix.vnmse, mix.entropy) == (0, 0)
    assert frontier(x, method=method).time_share(1).vnmse == 0


@each_method
def test_a_constant_between_candidates(method):
    candidates = tensor([-3, -1, 3])
    assert solve(torch.ones(5), 1, 4, candidates, method).vnmse == 4
    assert solve(torch.zeros(5), 0.9, 4, candidates, method).vnmse == math.inf


@each_method
def test_extreme_arguments(method):
    assert solve_lagrangian(X, 1e308, 10**30, 30, method).entropy < 1.1
    assert len(solve_lagrangian(X, 1e308, 2, 30, method).levels) == 2
    far = tensor([-1e308, -5, 0, 5, 1e308])
    assert_exact(solve_lagrangian(X, 0.1, 4, far, method), X)


def test_kinds_of_candidates():
    x = synthetic("lognormal", 0, 2000)
    ranks = quantiles(x, 5)
    assert ranks.tolist() == x.sort().values[[0, 500, 999, 1499, 1999]].tolist()
    on_own, on_ranks = (solve_lagrangian(x, 0.01, 16, c, "optimal") for c in ("distinct", ranks))
    assert set(on_own.levels.tolist()) <= set(x.tolist())
    assert cost(on_own, 0.01) < cost(on_ranks, 0.01)
    assert torch.equal(solve_lagrangian(x, 0.01, 16, x, "optimal").levels, on_own.levels)
    assert solve_lagrangian(tensor([0, 1, 3, 4]), 0, 9, 5).levels.tolist() == [0, 1, 3, 4]


def test_results_pickle():
    mix = solve(X, 2)
    assert pickle.loads(pickle.dumps(mix)).vnmse == mix.vnmse


@pytest.mark.parametrize("function", [solve, solve_lagrangian, frontier])
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"x": tensor([1, math.nan])}, "x must be finite.*NaN"),
        ({"x": tensor([1, math.nan, 2]).bfloat16()}, "NaN"),
        ({"x": tensor([1, -math.inf]).half()}, "inf"),
        ({"x": torch.empty(0, 3)}, "no values"),
        ({"x": torch.ones(3, dtype=torch.complex64)}, "real"),
        ({"x": "text"}, "tensor of numbers"),
        ({"candidates": tensor([-1, 9])}, "do not span"),
        ({"candidates": tensor([-9, 1])}, "do not span"),
        ({"candidates": 1}, "do not span"),
        ({"candidates": tensor([-1e300, 1e300])}, "times as large"),
        ({"candidates": tensor([-9, math.nan, 9])}, "candidates must be finite"),
        ({"candidates": tensor([])}, "candidates is empty"),
        ({"candidates": 2.5}, "candidates must be an integer"),
        ({"candidates": "uniform"}, "'distinct'"),
        ({"candidates": None}, "candidates"),
        ({"candidates": 10**12}, "too large"),
        ({"candidates": 2_000_000, "method": "optimal"}, r"GiB.*Try candidates=\d+"),
        ({"max_levels": 1}, "max_levels"),
        ({"max_levels": 2.5}, "max_levels"),
        ({"method": "best"}, "method"),
    ],
)
def test_bad_input_names_its_cause(function, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        function(**{"x": X, **arguments})


@pytest.mark.parametrize("number", [-1, math.nan, math.inf, "3", None])
def test_bad_numbers_are_named(number):
    for function, name in (solve, "bits"), (solve_lagrangian, "lam"), (frontier, "tolerance"):
        with pytest.raises(ValueError, match=name):
            function(X, **{name: number})
