"""The kernel's dynamic program and refinement against the reference's."""

import numpy as np
import pytest
import torch
import triton.language as tl

from ecasq_comm.backends.reference import solver as reference
from ecasq_comm.backends.triton import TritonBackend, solver
from ecasq_comm.backends.triton.constants import CORE
from ecasq_comm.backends.triton.launch import kernel
from tests.backends.test_levels import bits, listed, problem, split


@kernel(warps=4)
def solve(excess, above, need, charge, count, first, refined, TILE: tl.constexpr):
    problems = tl.program_id(0) * TILE + tl.arange(0, TILE)[:, None, None]
    at = (2 * problems + tl.arange(0, 2)[None, :, None]) * CORE + tl.arange(0, CORE)[None, None, :]
    sides, needs = tl.load(excess + at), tl.load(need + problems)
    chosen = solver.approximate(sides, tl.load(above + at), needs, tl.load(charge + problems))
    tl.store(first + at, chosen)
    tl.store(refined + at, solver.refine(chosen, sides, needs, tl.load(count + problems)))


def test_the_kernel_reaches_the_references_objective_with_its_levels(device):
    rng, total = np.random.default_rng(0), 64
    need = torch.arange(1, total + 1)
    samples = [
        [np.minimum(rng.gamma(rng.uniform(0.3, 3), n / 6, 300).round(n % 3), n) for _ in "+-"]
        for n in need.tolist()
    ]
    excess, above = map(torch.cat, zip(*map(problem, samples), strict=True))
    charge, count = torch.tensor(rng.uniform(0, 40, total)).float(), torch.full((total,), 600.0)
    first = reference.approximate(excess, above, need, charge)
    refined = reference.refine(first, excess, need, count)
    assert not torch.equal(first, refined)

    backend, found = TritonBackend(device), torch.empty(2, total, 2, int(CORE), dtype=torch.int32)
    given = [excess[..., :-1], above[..., :-1], need.int(), charge, count]
    given, found = [each.contiguous().to(device) for each in given], found.to(device)
    tile = min(backend.tiles.problems, total)
    with backend._running():
        solve((total // tile,), *given, *found, tile)

    def objective(chosen, index):
        error, counts = split(samples[index][0], chosen)
        return error + reference.LAMBDA * bits(counts.ravel()) + float(charge[index]) * len(counts)

    for index in range(total):
        ours = objective([0, *listed(found[0, index, 0])], index)
        assert ours == pytest.approx(objective(listed(first[index, 0]), index))
    for ours, theirs in zip(found.cpu(), (first, refined), strict=True):
        assert [listed(row) for row in ours.flatten(0, 1)] == [
            listed(row)[1:] for row in theirs.flatten(0, 1)
        ]
