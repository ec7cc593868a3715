import math

import pytest
import torch

from benchmarks.paper.inputs import synthetic
from ecasq_comm.solver.baselines import lattice_vnmse, qsgd, quiver, uniform
from tests.solver.truth import every_quantizer, measure, small_case, tensor


def test_quiver_has_the_least_error():
    for seed in range(30):
        x = small_case(seed)[0][-9:]
        best = min(vnmse for vnmse, _, _ in every_quantizer(x, x, 4))
        assert quiver(tensor(x), 4).vnmse == pytest.approx(best, abs=1e-12)


def test_uniform_and_qsgd_follow_their_definitions():
    x = synthetic("student_t", 0, 300).double()
    even = torch.linspace(x.min(), x.max(), 40, dtype=torch.float64)
    for q, levels in (uniform(x, 40), even), (qsgd(x, 50), torch.arange(-50, 51) * x.norm() / 50):
        expected = pytest.approx(measure(x.tolist(), levels.tolist())[:2], rel=1e-5)
        assert (q.vnmse, q.entropy) == expected
        assert len(q.levels) < len(levels)
        assert torch.cdist(q.levels[:, None], levels.double()[:, None]).min(1).values.max() < 1e-5


@pytest.mark.parametrize("length", [400, 100_000])
def test_the_lattice_finds_the_step_of_a_given_entropy(length):
    x = torch.randn(length, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) ** 3
    vnmse, bits, _ = measure(x.tolist(), [0.7 * k for k in range(-400, 400)])
    for scale in 1, 1e-300, 1e300:
        assert lattice_vnmse(x * scale, bits) == pytest.approx(vnmse, rel=1e-4)


def test_the_lattice_approaches_the_high_rate_formula():
    x = torch.randn(200_000, generator=torch.Generator().manual_seed(0))
    assert lattice_vnmse(x, 7) == pytest.approx(2 * math.pi * math.e / 6 / 4**7, rel=0.02)


def test_degenerate_input():
    zeros = torch.zeros(9)
    assert lattice_vnmse(zeros, 2) == qsgd(zeros, 4).vnmse == uniform(zeros, 4).vnmse == 0
    assert lattice_vnmse(tensor([0, 0, 3]), 4) < 1e-20
    with pytest.raises(ValueError, match="bits"):
        lattice_vnmse(zeros, 0)
    with pytest.raises(ValueError, match="overflow"):
        qsgd(tensor([1.7e308] * 4), 1)
