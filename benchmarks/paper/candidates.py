"""What a uniform grid or quantiles cost in the objective, against the data's own values."""

import numpy as np
import torch

from ecasq_comm.solver import quantiles

from .inputs import DISTRIBUTIONS, synthetic
from .report import Report, Table, add_legend, panels, percent, progress
from .solving import timed_solve

SEEDS = range(2)  # each needs an optimal solve on thousands of candidates
MAX_LEVELS = 16
COUNTS = [16, 32, 64, 128, 256]
KINDS = ["uniform", "quantiles"]


def relative(x: torch.Tensor) -> np.ndarray:
    """Objective and time over those with the distinct values, by kind and count."""
    choices = [COUNTS, [quantiles(x, count) for count in COUNTS]]
    found = [[timed_solve(x, MAX_LEVELS, c, "optimal") for c in kind] for kind in choices]
    return np.array(found) / timed_solve(x, MAX_LEVELS, "distinct", "optimal")


def run() -> Report:
    vectors = [synthetic(name, seed) for name in DISTRIBUTIONS for seed in SEEDS]
    found = np.array([relative(x) for x in progress(vectors, "candidates")])
    means = found.reshape(len(DISTRIBUTIONS), len(SEEDS), *found.shape[1:]).mean(axis=1)
    figure, row = panels(list(DISTRIBUTIONS), "candidates", "excess objective, %")
    rows = []
    for axes, name, mean in zip(row, DISTRIBUTIONS, means, strict=True):
        excess, time = mean[..., 0] - 1, mean[..., 1]
        axes.plot(COUNTS, 100 * excess.T, "o-", label=KINDS)
        axes.set_xscale("log", base=2)
        axes.set_yscale("symlog", linthresh=1)
        rows.append([name, *map(percent, excess[:, -1]), f"{1 / time[0, -1]:.0f}×"])
    header = ["Distribution", *KINDS, "Speed-up of uniform"]
    table = Table("Excess objective with 256 candidates", header, rows)
    return Report([table], add_legend(figure))
