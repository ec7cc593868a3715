"""The paper's U(b): at most how much time-sharing gains over the best single quantizer."""

import numpy as np

from ecasq_comm.solver import Frontier, frontier

from .inputs import DISTRIBUTIONS, synthetic
from .report import Report, Table, add_legend, panels, percent, progress

TOP_BUDGETS = {16: 4, 64: 6, 256: 8}  # by max_levels


def gain_bounds(found: Frontier, top: float) -> tuple[np.ndarray, list[float]]:
    """The budgets that bind, and the bound at each. Past the finest quantizer it is always zero."""
    least, most = found.quantizers[0].entropy, found.quantizers[-1].entropy
    budgets = np.arange(max(1, least), min(top, most), 0.005)
    singles = [min(q.vnmse for q in found.quantizers if q.entropy <= bits) for bits in budgets]
    return budgets, [1 - found.lower_bound(b) / d for b, d in zip(budgets, singles, strict=True)]


def run() -> Report:
    figure, row = panels(list(DISTRIBUTIONS), "entropy, bits", "bound on the gain, %")
    rows = []
    for max_levels, top in TOP_BUDGETS.items():
        pooled = []
        cases = list(zip(row, DISTRIBUTIONS, strict=True))
        for axes, name in progress(cases, f"time_sharing, {max_levels} levels"):
            found = frontier(synthetic(name, 0), max_levels, tolerance=0.05)
            budgets, gains = gain_bounds(found, top)
            axes.plot(budgets, 100 * np.array(gains), linewidth=0.7, label=f"{max_levels} levels")
            pooled += gains
        rows.append([str(max_levels), *map(percent, np.percentile(pooled, [50, 95, 100]))])
    header = ["Levels", "Median", "95th percentile", "Maximum"]
    table = Table("Bound on the gain from time-sharing, where the budget binds", header, rows)
    return Report([table], add_legend(figure))
