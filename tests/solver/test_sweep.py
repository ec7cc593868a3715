import math
from itertools import pairwise

import pytest

from benchmarks.paper.inputs import synthetic
from ecasq_comm import solve
from ecasq_comm.solver import frontier
from tests.solver.truth import best_time_share, every_quantizer, small_case, tensor


def test_the_frontier_and_its_bound_meet_the_exhaustive_optimum():
    for seed in range(150):
        x, candidates, max_levels, _ = small_case(seed)
        outcomes = every_quantizer(x, candidates, max_levels)
        found = frontier(tensor(x), max_levels, tensor(candidates))
        for bits in 0.4, 0.95, 1.3, 1.9, 4:
            best = best_time_share(outcomes, bits)
            if best == math.inf:
                with pytest.raises(ValueError, match="budget"):
                    found.time_share(bits)
            else:
                assert found.time_share(bits).vnmse == pytest.approx(best, abs=1e-9)
                assert found.lower_bound(bits) == pytest.approx(best, abs=1e-9)


def test_a_tolerance_thins_the_sweep_and_the_bound_stays_valid():
    x = synthetic("lognormal", 0, 2048)
    full, thin = frontier(x, 12, 40), frontier(x, 12, 40, tolerance=0.5)
    assert len(thin.quantizers) < len(full.quantizers)
    assert all(a.entropy < b.entropy and a.vnmse > b.vnmse for a, b in pairwise(full.quantizers))
    for bits in 0.5, 1, 1.5, 2:
        best = solve(x, bits, 12, 40, "optimal").vnmse
        assert full.time_share(bits).vnmse == pytest.approx(best)
        assert thin.lower_bound(bits) - 1e-12 <= best <= thin.time_share(bits).vnmse + 1e-12


@pytest.mark.parametrize("method", ["approx", "refined"])
def test_only_optimal_solves_give_a_bound(method):
    found = frontier(synthetic("normal", 0, 500), 8, 32, method)
    assert found.time_share(2).entropy == pytest.approx(2)
    with pytest.raises(ValueError, match="only for method='optimal'"):
        found.lower_bound(2)
