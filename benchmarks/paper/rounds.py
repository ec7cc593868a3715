"""The objective's gap to the optimum after each round of refinement, from four starts."""

import numpy as np
import torch

from ecasq_comm.solver import quantiles, refinement
from ecasq_comm.solver.evaluation import evaluate
from ecasq_comm.solver.lagrangian import Lagrangian

from .inputs import synthetic_cases
from .report import Report, Table, add_legend, panels, percent, progress
from .solving import LAMBDA, problem_of

MAX_LEVELS = 64
ROUNDS = 10
STARTS = ["approx", "QUIVER", "uniform", "quantiles"]
KINDS = ["moves alone", "with adding and dropping"]


def gaps(x: torch.Tensor) -> np.ndarray:
    """By kind of refinement, start and round."""
    problem = problem_of(x)
    h, lam = problem.histogram, LAMBDA * problem.energy
    solver = Lagrangian(h, MAX_LEVELS)
    starts = [
        solver.solve(lam, "approx"),
        solver.solve(0, "approx"),
        evaluate(h, np.linspace(0, len(h.points) - 1, MAX_LEVELS).astype(np.int64)),
        evaluate(h, np.unique(problem.candidates.searchsorted(quantiles(x, MAX_LEVELS).numpy()))),
    ]
    costs = np.empty((len(KINDS), len(starts), ROUNDS + 1))
    for index, start in enumerate(starts):
        moved, full = [start], [start, *refinement.rounds(h, lam, MAX_LEVELS, start)]
        for _ in range(ROUNDS):
            moved.append(refinement.move(h, lam, moved[-1]))
            full.append(full[-1])
        costs[:, index] = [[s.cost(lam) for s in path[: ROUNDS + 1]] for path in (moved, full)]
    return costs / solver.solve(lam, "optimal").cost(lam) - 1


def run() -> Report:
    found = np.array([gaps(x) for _, x in progress(synthetic_cases(), "rounds")])
    median, worst = np.median(found, axis=0), found.max(axis=0)
    figure, row = panels(KINDS, "round", "median gap in the objective, %")
    for axes, lines in zip(row, median, strict=True):
        axes.plot(100 * lines.T, "o-", markersize=3, label=STARTS)
        axes.set_yscale("symlog", linthresh=0.1)
    shown = [0, 1, 2, 5]
    rows = [
        [kind, *(f"{percent(median[k, 0, r])} / {percent(worst[k, 0, r])}" for r in shown)]
        for k, kind in enumerate(KINDS)
    ]
    header = ["Refinement", *(f"Round {r}" for r in shown)]
    table = Table("Median / worst gap in the objective, starting from approx", header, rows)
    return Report([table], add_legend(figure))
