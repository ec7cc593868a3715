from functools import cache

import numpy as np
import pytest
import torch

from benchmarks.paper.inputs import DISTRIBUTIONS, synthetic
from ecasq_comm import solve_lagrangian
from ecasq_comm.solver.lagrangian import Lagrangian
from ecasq_comm.solver.problem import Problem
from ecasq_comm.solver.values import Values
from tests.solver.truth import cost, every_quantizer, measure, small_case, tensor


@cache
def solved_cases():
    cases = [small_case(seed) for seed in range(400)]
    return [(*case, every_quantizer(*case[:3])) for case in cases]


def close(value):
    return pytest.approx(value, rel=1e-10, abs=1e-12)


@pytest.mark.usefixtures("each_kernel", "each_cap")
def test_optimal_equals_exhaustive_search():
    for x, candidates, max_levels, lam, outcomes in solved_cases():
        q = solve_lagrangian(tensor(x), lam, max_levels, tensor(candidates), "optimal")
        assert len(q.levels) <= max_levels
        assert set(q.levels.tolist()) <= set(candidates)
        assert (q.vnmse, q.entropy) == close(measure(x, q.levels.tolist())[:2])
        assert cost(q, lam) == close(min(d + lam * h for d, h, _ in outcomes))


@pytest.mark.usefixtures("each_kernel", "each_cap", "each_form")
def test_approx_equals_exhaustive_search_of_the_surrogate():
    for x, candidates, max_levels, lam, outcomes in solved_cases():
        q = solve_lagrangian(tensor(x), lam, max_levels, tensor(candidates), "approx")
        vnmse, entropy, surrogate = measure(x, q.levels.tolist())
        assert len(q.levels) <= max_levels
        assert (q.vnmse, q.entropy) == close((vnmse, entropy))
        assert vnmse + lam * surrogate == close(min(d + lam * s for d, _, s in outcomes))


@pytest.mark.usefixtures("each_kernel")
def test_refined_lies_between_approx_and_optimal():
    for x, candidates, max_levels, lam, outcomes in solved_cases():
        arguments = tensor(x), lam, max_levels, tensor(candidates)
        q = solve_lagrangian(*arguments, "refined")
        assert len(q.levels) <= max_levels
        assert (q.vnmse, q.entropy) == close(measure(x, q.levels.tolist())[:2])
        assert cost(q, lam) <= cost(solve_lagrangian(*arguments, "approx"), lam) + 1e-14
        assert cost(q, lam) >= min(d + lam * h for d, h, _ in outcomes) - 1e-10


def papers_dp(x, points, max_levels, lam):
    """The optimal recurrence on tables taken straight from the values; the ends are fixed."""
    a, b, v = points[:, None, None], points[None, :, None], x[None, None, :]
    inside = (a < v) & (v <= b)
    error = (inside * (b - v) * (v - a)).sum(-1) / (x @ x)
    up = (inside * (v - a) / np.where(b > a, b - a, 1)).mean(-1)
    down = (inside.mean(-1) - up).clip(0)
    error[np.tril_indices(len(points))] = np.inf

    def h(mass):
        return -lam * mass * np.log2(mass.clip(1e-300))

    layer = np.full(error.shape, np.inf)
    layer[0] = error[0] + h(down[0] + (x == points[0]).mean())
    step, best = h(up[:, :, None] + down[None]), np.inf
    for _ in range(max_levels - 1):
        best = min(best, (layer[:, -1] + h(up[:, -1])).min())
        layer = error + (layer[:, :, None] + step).min(0)
    return best


@pytest.mark.usefixtures("each_cap")
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_optimal_equals_a_plain_program_on_larger_cases(distribution):
    for seed, (max_levels, lam) in enumerate(
        [(5, 0.3), (12, 0), (17, 0.01), (32, 1e-3), (40, 0.1)]
    ):
        x = synthetic(distribution, seed, 300).double()
        points = torch.cat([x[:40], torch.linspace(x.min(), x.max(), 50).double()]).unique()
        q = solve_lagrangian(x, lam, max_levels, points, "optimal")
        assert cost(q, lam) == close(papers_dp(x.numpy(), points.numpy(), max_levels, lam))


@pytest.mark.parametrize("method", ["approx", "refined", "optimal"])
def test_a_weighted_histogram_stands_for_the_repeated_values(method):
    entries, counts = np.linspace(-1, 2, 30) ** 3, np.arange(1, 31)
    problem = Problem.of(Values(entries, counts.astype(float), -1.0, 8.0), entries)
    found = Lagrangian(problem.histogram, 8).solve(0.05 * problem.energy, method)
    expanded = solve_lagrangian(tensor(entries.repeat(counts)), 0.05, 8, "distinct", method)
    assert torch.equal(problem.quantizer(found).levels, expanded.levels)
