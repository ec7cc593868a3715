import math

import pytest

from ecasq_comm import solve, solve_lagrangian
from ecasq_comm.solver import frontier
from tests.solver.truth import measure, tensor


def test_entropy_of_rounding_0_1_10():
    q = solve_lagrangian(tensor([0, 1, 10]), candidates=tensor([0, 10]))
    assert q.entropy == pytest.approx(-sum(f * math.log2(f) for f in (19 / 30, 11 / 30)))
    assert round(q.entropy, 3) == 0.948


@pytest.mark.parametrize(("top", "entropy", "vnmse"), [(4, 0.811, 1), (3, 0.918, 0.5), (2, 1, 0)])
def test_the_table_of_three_quantizers(top, entropy, vnmse):
    q = solve_lagrangian(tensor([0, 2]), candidates=tensor([0, top]))
    assert (round(q.entropy, 3), q.vnmse) == (entropy, vnmse)


def test_no_multiplier_finds_the_middle_quantizer_and_time_sharing_beats_it():
    x, candidates = tensor([0, 2] * 50), tensor([0, 1, 2, 3, 4])
    assert [q.levels.tolist() for q in frontier(x, 2, candidates).quantizers] == [[0, 4], [0, 2]]
    mix = solve(x, 0.95, 2, candidates, "optimal")
    assert [q.levels.tolist() for q in mix.quantizers] == [[0, 2], [0, 4]]
    assert (mix.weight, mix.vnmse) == pytest.approx((0.735, 0.265), abs=1e-3)


def test_time_sharing_beats_rounding_to_distant_levels():
    mix = solve(tensor([0, 1, 2] * 9), 1.5, 3, tensor([0, 1, 2]), "optimal")
    weight = 0.5 / (math.log2(3) - 1)
    assert [q.levels.tolist() for q in mix.quantizers] == [[0, 1, 2], [0, 2]]
    assert (mix.weight, mix.vnmse) == pytest.approx((weight, (1 - weight) / 5))


@pytest.mark.parametrize(("near", "overhead"), [(0.5 - 1e-6, 1), (1e-6, 0)])
def test_the_surrogates_overhead_at_its_extremes(near, overhead):
    x = [0, 1] + [near, 1 - near] * 2000
    q = solve_lagrangian(tensor(x), 0, 3, tensor([0, 0.5, 1]))
    assert measure(x, q.levels.tolist())[2] - q.entropy == pytest.approx(overhead, abs=0.01)
