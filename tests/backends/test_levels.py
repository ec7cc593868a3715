"""The codec's solver against brute force on the values themselves."""

import itertools

import numpy as np
import pytest
import torch

from ecasq_comm.backends.reference import solver
from ecasq_comm.format.rans import CORE, MAX_GAP


def problem(sides):
    cells = np.arange(CORE + 1)[:, None]
    excess = [np.maximum(side - cells, 0).sum(1) for side in sides]
    above = [(side > cells).sum(1) for side in sides]
    return (torch.tensor(np.array([each])).float() for each in (excess, above))


def split(values, chosen):
    """The error, and the counts that round down and up in each interval."""
    error, counts = 0.0, []
    for a, b in itertools.pairwise(chosen):
        inside = values[(values > a) & (values <= b)]
        error += ((b - inside) * (inside - a)).sum()
        counts.append([((b - inside) / (b - a)).sum(), ((inside - a) / (b - a)).sum()])
    return error, np.array(counts)


def bits(counts):
    counts = counts[counts > 0]
    return -(counts * np.log2(counts)).sum()


def listed(row):
    return row[row <= CORE].tolist()


@pytest.mark.parametrize("seed", range(12))
def test_the_program_minimises_its_surrogate(seed):
    rng, need, charge = np.random.default_rng(seed), 7, 2.0
    values = np.minimum(rng.exponential(rng.uniform(0.3, 4), 200), rng.uniform(6.1, 7))

    def cost(chosen):
        error, counts = split(values, chosen)
        return error + solver.LAMBDA * bits(counts.ravel()) + charge * len(counts)

    inner = (c for size in range(need) for c in itertools.combinations(range(1, need), size))
    paths = ([0, *c, end] for c in inner for end in range(need, max((0, *c)) + MAX_GAP + 1))
    found = solver.approximate(*problem([values] * 2), torch.tensor([need]), torch.tensor([charge]))
    assert cost(listed(found[0, 0])) == pytest.approx(min(map(cost, paths)), abs=0.2)


def test_refinement_lowers_the_true_objective_and_never_raises_it():
    def cost(sides, chosen):
        errors, counts = zip(*map(split, sides, map(listed, chosen[0])), strict=True)
        masses = [c[:, 1] + np.append(c[1:, 0], 0) for c in counts]
        masses.append([counts[0][0, 0] + counts[1][0, 0]])
        return sum(errors) + solver.LAMBDA * bits(np.concatenate(masses))

    gains = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = np.clip(rng.standard_t(3, 2000) * rng.uniform(0.3, 8) + rng.normal(), -60, 60)
        sides, need = [x[x > 0], -x[x < 0]], torch.tensor([int(np.abs(x).max()) + 1])
        excess, above = problem(sides)
        start = solver.approximate(excess, above, need, torch.tensor([5.0]))
        refined = solver.refine(start, excess, need, torch.tensor([float(len(x))]))
        gains.append(cost(sides, start) - cost(sides, refined))
    assert min(gains) > -0.2
    assert np.mean(gains) > 2
