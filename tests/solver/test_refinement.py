from itertools import pairwise

import numpy as np
import pytest

from benchmarks.paper.inputs import DISTRIBUTIONS, synthetic
from benchmarks.paper.solving import problem_of
from ecasq_comm import solve, solve_lagrangian
from ecasq_comm.solver import refinement
from ecasq_comm.solver.evaluation import evaluate
from tests.solver.truth import cost


@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_moves_never_hurt_and_end_where_no_single_move_helps(distribution):
    problem = problem_of(synthetic(distribution, 0, 2000), 64)
    h, lam = problem.histogram, 0.3 * problem.energy
    solution = evaluate(h, np.arange(0, 64, 9))
    while not np.array_equal((moved := refinement.move(h, lam, solution)).levels, solution.levels):
        assert moved.cost(lam) <= solution.cost(lam) * (1 + 1e-12)
        solution = moved
    for i in range(1, len(solution.levels) - 1):
        for place in range(solution.levels[i - 1] + 1, solution.levels[i + 1]):
            levels = solution.levels.copy()
            levels[i] = place
            assert evaluate(h, levels).cost(lam) >= solution.cost(lam) * (1 - 1e-12)


@pytest.mark.parametrize("start", [[0, 63], range(64)], ids=["adds", "drops"])
def test_rounds_change_the_number_of_levels(start):
    problem = problem_of(synthetic("normal", 0, 2000), 64)
    h, lam = problem.histogram, 0.1 * problem.energy
    first = evaluate(h, np.array(start))
    path = [first, *refinement.rounds(h, lam, 64, first)]
    assert all(after.cost(lam) < before.cost(lam) for before, after in pairwise(path))
    optimal = solve_lagrangian(synthetic("normal", 0, 2000), 0.1, 64, 64, "optimal")
    assert cost(problem.quantizer(path[-1]), 0.1) <= 1.01 * cost(optimal, 0.1)


def test_refined_is_near_optimal_in_the_papers_setting():
    excess = [
        solve(x, bits).vnmse / solve(x, bits, method="optimal").vnmse - 1
        for x in (synthetic(distribution, seed=100) for distribution in DISTRIBUTIONS)
        for bits in (2, 3, 4)
    ]
    assert min(excess) >= -1e-10
    assert np.mean(excess) <= 0.0137
    assert max(excess) <= 0.0406
