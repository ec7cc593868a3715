import math

import pytest

from benchmarks.paper.inputs import DISTRIBUTIONS, synthetic
from ecasq_comm import solve
from tests.solver.truth import best_time_share, every_quantizer, measure, small_case, tensor


@pytest.mark.parametrize("bits", [0.3, 0.9, 1.4, 2.1])
def test_time_shares_against_exhaustive_search(bits):
    for seed in range(120):
        x, candidates, max_levels, _ = small_case(seed)
        outcomes = every_quantizer(x, candidates, max_levels)
        best, arguments = best_time_share(outcomes, bits), (bits, max_levels, tensor(candidates))
        errors = []
        for method in "optimal", "refined", "approx":
            if best == math.inf:
                with pytest.raises(ValueError, match="no quantizer meets the budget"):
                    solve(tensor(x), *arguments, method)
                continue
            mix = solve(tensor(x), *arguments, method)
            fine, coarse = (measure(x, q.levels.tolist()) for q in mix.quantizers)
            assert 0 <= mix.weight <= 1
            assert mix.entropy <= bits
            assert (mix.vnmse, mix.entropy) == pytest.approx(
                [mix.weight * fine[i] + (1 - mix.weight) * coarse[i] for i in (0, 1)], abs=1e-10
            )
            errors.append(mix.vnmse)
        if errors:
            assert errors[0] == pytest.approx(best, rel=1e-9, abs=1e-12)
            assert errors[1] <= errors[2] + 1e-12
            assert errors[2] <= best_time_share(outcomes, bits - 1) + 1e-12  # the paper's lemma


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_approx_is_no_worse_than_the_optimum_at_one_bit_less(distribution):
    x = synthetic(distribution, 1, 4096)
    for bits in 2.25, 3, 4:
        approx = solve(x, bits, 32, 96, "approx")
        assert approx.entropy <= bits
        assert approx.vnmse <= solve(x, bits - 1, 32, 96, "optimal").vnmse


def test_a_binding_budget_is_spent_and_a_loose_one_is_not():
    x = synthetic("normal", 0)
    assert solve(x, 3.3).entropy == pytest.approx(3.3, abs=1e-12)
    loose = solve(x, 20, max_levels=8)
    assert loose.quantizers[0].levels.tolist() == loose.quantizers[1].levels.tolist()
    assert loose.entropy <= 3
