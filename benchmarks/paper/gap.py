"""How far `solve` is from the optimum at the same entropy, vector by vector."""

import numpy as np

from ecasq_comm import solve

from .inputs import DISTRIBUTIONS, SEEDS, synthetic_cases
from .report import Report, Table, add_legend, panels, percent, progress

BUDGETS = [2, 3, 4]
METHODS = ["refined", "approx"]


def run() -> Report:
    errors = np.array(
        [
            [[solve(x, bits, method=m).vnmse for bits in BUDGETS] for m in ["optimal", *METHODS]]
            for _, x in progress(synthetic_cases(), "gap")
        ]
    )
    excess = (errors[:, 1:] / errors[:, :1] - 1).swapaxes(0, 1)
    figure, row = panels(list(DISTRIBUTIONS), "entropy, bits", "excess vNMSE over optimal, %")
    rows = []
    for method, found in zip(METHODS, excess, strict=True):
        rows.append([method, percent(found.mean()), percent(found.max())])
        for axes, group in zip(row, found.reshape(len(row), -1), strict=True):
            axes.plot(BUDGETS * len(SEEDS), 100 * group, "o", alpha=0.6, label=method)
    title = "Excess vNMSE of solve over optimal, on single vectors with 256 candidates"
    return Report([Table(title, ["Method", "Mean", "Worst"], rows)], add_legend(figure))
