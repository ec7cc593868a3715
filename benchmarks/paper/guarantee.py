"""The one-bit guarantee: approx at a surrogate entropy of b against the optimum at b - 1."""

import numpy as np
import torch

from ecasq_comm import solve
from ecasq_comm.solver import hull
from ecasq_comm.solver.evaluation import evaluate, evaluate_surrogate
from ecasq_comm.solver.histogram import Solution
from ecasq_comm.solver.lagrangian import MAX_LAMBDA, Lagrangian

from .inputs import synthetic_cases
from .report import Report, Table, panels, progress
from .solving import problem_of

BUDGETS = np.arange(2, 7)
MAX_LEVELS = 64


def surrogate_hull(solver: Lagrangian) -> list[Solution]:
    """Corners of the hull of surrogate entropy and error, with both neighbours of each budget."""

    def corner(lam: float) -> Solution:
        return evaluate_surrogate(solver.histogram, solver.solve(lam, "approx").levels)

    corners = hull.lower_hull([corner(0), corner(MAX_LAMBDA)])
    for bits in BUDGETS:
        while corners[-1].entropy > bits:
            fine, coarse = (corners[i] for i in hull.bracket([c.entropy for c in corners], bits))
            found = corner(hull.slope(fine, coarse))
            if not hull.undercuts(found, fine, coarse):
                break
            corners = hull.lower_hull([*corners, found])
    return corners


def measure(x: torch.Tensor) -> np.ndarray:
    """By budget: the bits that exact accounting saves, and the ratio of the two errors."""
    problem = problem_of(x)
    corners = surrogate_hull(Lagrangian(problem.histogram, MAX_LEVELS))
    surrogates = [corner.entropy for corner in corners]
    saved = [c.entropy - evaluate(problem.histogram, c.levels).entropy for c in corners]
    vnmse = np.interp(BUDGETS, surrogates, [problem.vnmse(corner.error) for corner in corners])
    ratio = vnmse / [solve(x, bits - 1, MAX_LEVELS, method="optimal").vnmse for bits in BUDGETS]
    return np.array([np.interp(BUDGETS, surrogates, saved), ratio])


def run() -> Report:
    found = np.array([measure(x) for _, x in progress(synthetic_cases(), "guarantee")])
    saved, ratio = found.swapaxes(0, 1)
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
