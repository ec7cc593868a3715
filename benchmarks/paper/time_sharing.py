"""The paper's U(b): at most how much time-sharing gains over the best single quantizer."""

from functools import cache

import numpy as np

from ecasq_comm.solver import Frontier, frontier

from .inputs import DISTRIBUTIONS, SEEDS, synthetic
from .report import Report, Table, add_legend, panels, percent, progress

TOP_BUDGETS = {16: 4, 64: 6, 256: 8}  # by max_levels
CASES = [(name, seed) for name in DISTRIBUTIONS for seed in SEEDS]


@cache
def optimal_frontier(distribution: str, seed: int, max_levels: int) -> Frontier:
    return frontier(synthetic(distribution, seed), max_levels, tolerance=0.05)


def gain_bound(found: Frontier, bits: float) -> float:
    single = min((q.vnmse for q in found.quantizers if q.entropy <= bits), default=np.nan)
    return 1 - found.lower_bound(bits) / single


def run() -> Report:
    figure, row = panels(list(DISTRIBUTIONS), "entropy, bits", "bound on the gain, % (median)")
    rows = []
    for max_levels, top in TOP_BUDGETS.items():
        budgets = np.arange(1, top, 0.005)
        gains = np.array(
            [
                [gain_bound(optimal_frontier(*case, max_levels), bits) for bits in budgets]
                for case in progress(CASES, f"time_sharing, {max_levels} levels")
            ]
        )
        for axes, seeds in zip(row, gains.reshape(len(row), len(SEEDS), -1), strict=True):
            median = 100 * np.median(seeds, axis=0)
            axes.plot(budgets, median, linewidth=0.7, label=f"{max_levels} levels")
        # Past the finest quantizer the gain is zero by definition, which would flatter the median.
        tops = np.array([optimal_frontier(*c, max_levels).quantizers[-1].entropy for c in CASES])
        binding = gains[(budgets < tops[:, None]) & ~np.isnan(gains)]
        rows.append([str(max_levels), *map(percent, np.percentile(binding, [50, 95, 100]))])
    header = ["Levels", "Median", "95th percentile", "Maximum"]
    table = Table("Bound on the gain from time-sharing, where the budget binds", header, rows)
    return Report([table], add_legend(figure))
