"""What an exchange asks of a GPU does not grow with the ranks, nor its memory with the bucket."""

import pytest
import torch

from benchmarks.counts import Case, TorchWork, count, extra_memory
from benchmarks.streams import simulated


@pytest.mark.parametrize(
    ("case", "triton", "everything"),
    [
        (Case(2), 12, 15),
        (Case(8), 24, 30),
        (Case(64), 24, 30),
        (Case(64, exchange="all_gather"), 12, 15),
        (Case(8, 8), 24, 36),
        *[(Case(nodes, scatter=True), 12, 17) for nodes in (2, 8, 64)],
        (Case(8, 8, scatter=True), 12, 19),
    ],
    ids=str,
)
def test_launches(case, triton, everything):
    counts = count(case)
    assert (counts.triton, counts.launches, counts.empty_sends) == (triton, everything, 0)
    assert counts.chain <= 64
    assert counts.moved <= 12


def test_rans_launches_do_not_grow_with_the_ranks():
    few, many = (count(Case(nodes, coder="rans")) for nodes in (8, 64))
    assert few.launches == many.launches <= 48


def test_a_large_reduce_scatter_between_nodes():
    assert count(Case(8, 8, scatter=True), 50 * 2**20).launches <= 48


@pytest.mark.parametrize(
    "case", [Case(8), Case(8, 8), Case(8, 8, scatter=True), Case(8, coder="rans")], ids=str
)
def test_a_bucket_of_a_billion_values_takes_under_a_gigabyte(case):
    assert extra_memory(case) < 10**9


def test_the_counter_sees_launches_and_memory():
    flat = torch.empty(1000, device="meta")
    with simulated(2) as gpu, TorchWork(gpu) as work:
        for _ in range(3):
            flat[:500].clone().add_(1)
        with gpu.stream(gpu.Stream()):
            torch.empty(100, device="meta")
    assert (work.launches, sorted(work.peaks.values())) == (6, [400, 2000])
