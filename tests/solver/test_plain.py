"""The native kernels against their specification, beyond the reach of exhaustive search."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from benchmarks.paper.inputs import DISTRIBUTIONS, synthetic
from ecasq_comm import solve_lagrangian
from ecasq_comm.solver import _solver, kernels, plain
from ecasq_comm.solver.histogram import Histogram
from tests.solver.truth import cost


@pytest.mark.usefixtures("each_cap", "each_form")
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_native_and_plain_agree(distribution, monkeypatch):
    x = synthetic(distribution, 0, 4000, torch.float32)
    for method in "approx", "refined", "optimal":
        for lam, max_levels in (0.2, 20), (0.002, 13):
            costs = []
            for module in _solver, plain:
                monkeypatch.setattr(kernels, "active", module)
                costs.append(cost(solve_lagrangian(x, lam, max_levels, 90, method), lam))
            assert costs[0] == pytest.approx(costs[1], rel=1e-10)


def test_a_failed_load_warns_and_falls_back():
    script = (
        "import sys; sys.modules['ecasq_comm.solver._solver'] = None\n"
        "import torch, ecasq_comm\n"
        "print(ecasq_comm.solve(torch.arange(100.0), bits=2, candidates=20).entropy)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "native solver did not load" in run.stderr
    assert float(run.stdout) == pytest.approx(2)


def test_native_kernels_refuse_indices_outside_the_histogram():
    h = Histogram(np.arange(4.0), np.full(4, 0.25), np.zeros(4), 0, 3, 0.0)
    with pytest.raises(ValueError, match="ascending indices"):
        _solver.move_levels(h, 0.1, [0, 4])
    with pytest.raises(ValueError, match="each side"):
        _solver.move_levels(h, 0.1, [1, 3])
    with pytest.raises(ValueError, match="reach"):
        _solver.optimal_cheapest(h, 0.1, 0.0, [1, 1, 3, 3])
    with pytest.raises(ValueError, match="both sides"):
        _solver.optimal_capped(Histogram(h.points, h.up, h.down, 0, 4, 0.0), 0.1, 3, 0.0, np.inf)
