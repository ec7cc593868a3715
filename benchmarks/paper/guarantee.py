"""The one-bit guarantee: approx at a surrogate entropy of b against the optimum at b - 1."""

import numpy as np

from ecasq_comm.solver.evaluation import evaluate_surrogate
from ecasq_comm.solver.hull import lower_hull
from ecasq_comm.solver.lagrangian import Lagrangian

from .inputs import synthetic
from .report import Report, Table, panels, progress
from .solving import problem_of
from .time_sharing import CASES, optimal_frontier

BUDGETS = np.arange(2, 7)
MAX_LEVELS = 64


def measure(distribution: str, seed: int) -> np.ndarray:
    """By budget: the bits that exact accounting saves, and the ratio of the two errors."""
    problem = problem_of(synthetic(distribution, seed))
    solver, histogram = Lagrangian(problem.histogram, MAX_LEVELS), problem.histogram
    found = [solver.solve(lam * problem.energy, "approx") for lam in [0, *np.logspace(-4, 2, 60)]]
    exact = {solution.levels.tobytes(): solution.entropy for solution in found}
    corners = lower_hull(evaluate_surrogate(histogram, solution.levels) for solution in found)
    surrogates = [corner.entropy for corner in corners]
    saved = [corner.entropy - exact[corner.levels.tobytes()] for corner in corners]
    vnmse = np.interp(BUDGETS, surrogates, [problem.vnmse(corner.error) for corner in corners])
    optimal = optimal_frontier(distribution, seed, MAX_LEVELS)
    # The lower bound, so that a thin sweep cannot make the optimum look worse than it is.
    ratio = vnmse / [optimal.lower_bound(bits - 1) for bits in BUDGETS]
    return np.array([np.interp(BUDGETS, surrogates, saved), ratio])


def run() -> Report:
    saved, ratio = np.array([measure(*c) for c in progress(CASES, "guarantee")]).swapaxes(0, 1)
    titles = ["bits saved by exact entropy", "approx(b) / optimal(b - 1)"]
    figure, row = panels(titles, "surrogate budget b", "")
    for axes, values in zip(row, (saved, ratio), strict=True):
        axes.plot(BUDGETS, values.T, ".", color="grey", alpha=0.5)
        axes.plot(BUDGETS, values.mean(axis=0), "o-")
        axes.axhline(1, color="black", linestyle="--")
    rows = [
        [
            f"{(ratio <= 1 + 1e-9).sum()} of {ratio.size}",
            f"{ratio.mean():.2f} / {ratio.max():.4f}",
            f"{saved.min():.2f} to {saved.max():.4f}",
        ]
    ]
    header = ["Checks that hold", "Mean / worst error ratio", "Bits saved"]
    return Report([Table("The one-bit guarantee", header, rows)], figure)
