"""The solver's speed against a sort, and how its time and memory grow with the candidates.

Times are CPU times of one thread. Peak memory is read from /proc, so that part needs Linux.
"""

import math
import multiprocessing
import time
from collections.abc import Callable
from functools import partial

import torch

from benchmarks import peak
from ecasq_comm import solve_lagrangian
from ecasq_comm.solver.kernels import active as kernels
from ecasq_comm.solver.problem import Problem

from .paper.inputs import DISTRIBUTIONS, synthetic
from .paper.solving import LAMBDA, problem_of

LENGTH = 262_144
LEVELS_LAYERED = 6

Solver = Callable[[torch.Tensor, int], object]


def public(method: str) -> Solver:
    return lambda x, p: solve_lagrangian(x, LAMBDA, 64, p, method)


def layered(run: Callable[[Problem, float], object]) -> Solver:
    """The paper's own programs, which the public solvers reach only when no price meets the cap."""
    return lambda x, p: run(problem := problem_of(x, p), LAMBDA * problem.energy)


def approximate(problem: Problem, lam: float) -> list[int]:
    return kernels.Approximate(problem.histogram, False).capped(lam, LEVELS_LAYERED)


def optimal(problem: Problem, lam: float) -> list[int]:
    return kernels.optimal_capped(problem.histogram, lam, LEVELS_LAYERED, 0.0, math.inf)


# name: the solver, p, and the power of p that its memory grows with
SOLVERS: dict[str, tuple[Solver, int, int]] = {
    "approx, cached": (public("approx"), 100, 2),
    "approx, streamed": (public("approx"), 1200, 1),
    "approx, layered with Hirschberg": (layered(approximate), 1200, 1),
    "refined": (public("refined"), 1200, 1),
    "optimal": (public("optimal"), 300, 2),
    "optimal, layered with Hirschberg": (layered(optimal), 300, 2),
}


def seconds(run: Callable[[], object]) -> float:
    start = time.thread_time()
    run()
    return time.thread_time() - start


def against_sort() -> None:
    multipliers = [1, 0.1, 0.01, 0.001]
    print(f"Refined solve_lagrangian over torch.sort: {LENGTH:,} values, 256 candidates\n")
    print("| Input |", " | ".join(f"λ = {lam}" for lam in multipliers), "|")
    print("|---" * (1 + len(multipliers)) + "|")
    for name in DISTRIBUTIONS:
        for dtype in torch.float32, torch.bfloat16:
            x = synthetic(name, 0, LENGTH, dtype)
            runs = [x.sort, *(partial(solve_lagrangian, x, lam) for lam in multipliers)]
            best = [math.inf] * len(runs)
            for _ in range(15):
                best = [min(least, seconds(run)) for least, run in zip(best, runs, strict=True)]
            ratios = " | ".join(f"{solve / best[0]:.2f}" for solve in best[1:])
            print(f"| {name}, {str(dtype).removeprefix('torch.')} | {ratios} |", flush=True)


def measure(name: str, p: int) -> tuple[float, int]:
    """Seconds, and KiB of resident memory added at the peak. Runs in a process of its own."""
    solver = SOLVERS[name][0]
    x = synthetic("normal", 0, 4096, torch.float32)
    solver(x, 16)  # pages the code in
    times: list[float] = []
    added = peak.added_kib(lambda: times.append(seconds(partial(solver, x, p))))
    while sum(times) < 0.5:
        times.append(seconds(partial(solver, x, p)))
    return min(times), added


def growth() -> None:
    print("\n| Solver | p | Time at p, 10p | Growth | Memory at p, 10p | Growth | Paper's |")
    print("|---" * 7 + "|")
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for name, (_, p, power) in SOLVERS.items():
            (fast, small), (slow, large) = (pool.apply(measure, (name, n)) for n in (p, 10 * p))
            print(
                f"| {name} | {p} | {1e3 * fast:.1f}, {1e3 * slow:.0f} ms | {slow / fast:.0f}× "
                f"| {small}, {large} KiB | {large / max(small, 1):.0f}× | 100×, {10**power}× |",
                flush=True,
            )


if __name__ == "__main__":
    torch.set_num_threads(1)
    against_sort()
    growth()
