"""vNMSE at equal total rate: entropy plus 32 bits a level, interpolated as the paper does."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import torch

from ecasq_comm.solver import Quantizer, baselines, quantiles, solve_lagrangian

from .inputs import model_cases, synthetic_cases
from .report import Report, Table, add_legend, panels, percent, progress

RATES = np.array([1.5, 2, 2.5, 3, 3.5, 4])
HEADLINE_RATES = [1, 3, 5]  # 2, 3 and 4 bits
BITS_PER_LEVEL = 32
MULTIPLIERS = np.logspace(2, -6, 25)
METHODS = ["optimal", "refined", "approx", "uniform", "QUIVER", "QSGD", "lattice"]


def interpolate(quantizers: Iterable[Quantizer], length: int) -> np.ndarray:
    """vNMSE at RATES, and NaN outside the curve. Stops drawing once the rates are covered."""
    logs: dict[float, list[float]] = {}
    for q in quantizers:
        rate = q.entropy + BITS_PER_LEVEL * len(q.levels) / length
        logs.setdefault(rate, []).append(np.log(q.vnmse))
        if rate >= RATES[-1]:
            break
    rates = sorted(logs)
    means = [np.mean(logs[rate]) for rate in rates]
    return np.exp(np.interp(RATES, rates, means, left=np.nan, right=np.nan))


def errors(x: torch.Tensor) -> np.ndarray:
    """vNMSE by method and rate."""
    grid = torch.linspace(x.min().item(), x.max().item(), 256).bfloat16()
    candidates = torch.cat([grid.double(), quantiles(x, 128)])
    sizes = [2**power for power in range(1, 17)]
    curves = [
        *(
            map(partial(solve_lagrangian, x, candidates=candidates, method=method), MULTIPLIERS)
            for method in METHODS[:3]
        ),
        (baselines.uniform(x, size) for size in sizes),
        (baselines.quiver(x, size, candidates) for size in sizes[:8]),
        (baselines.qsgd(x, size) for size in sizes),
    ]
    lattice = [baselines.lattice_vnmse(x, rate) for rate in RATES]
    return np.array([*(interpolate(curve, len(x)) for curve in curves), lattice])


def excess_by_group(cases: list[tuple[str, torch.Tensor]], label: str) -> dict[str, np.ndarray]:
    """For each group, the excess over the optimum by vector, method and rate."""
    groups: dict[str, list[np.ndarray]] = {}
    for group, x in progress(cases, label):
        found = errors(x)
        groups.setdefault(group, []).append(found / found[0] - 1)
    return {group: np.array(rows) for group, rows in groups.items()}


def summary(title: str, columns: dict[str, np.ndarray]) -> Table:
    """Mean and worst of each column, which is indexed by case, method and rate."""

    def cell(excess: np.ndarray) -> str:
        missing = int(np.isnan(excess).sum())
        note = f" ({missing} of {excess.size} not covered)" if missing else ""
        return f"{percent(np.nanmean(excess))} / {percent(np.nanmax(excess))}{note}"

    rows = [
        [method, *(cell(excess[:, index]) for excess in columns.values())]
        for index, method in enumerate(METHODS[1:], start=1)
    ]
    return Table(f"{title}: mean / worst excess vNMSE over optimal", ["Method", *columns], rows)


def plot(curves: dict[str, np.ndarray], tables: list[Table]) -> Report:
    figure, row = panels(list(curves), "total bits a value", "excess vNMSE over optimal, %")
    for axes, excess in zip(row, curves.values(), strict=True):
        for method, line in zip(METHODS[1:], excess[1:], strict=True):
            axes.plot(RATES, 100 * line, "o-", markersize=3, label=method)
        axes.set_yscale("symlog", linthresh=10)
    return Report(tables, add_legend(figure))


def synthetic() -> Report:
    groups = excess_by_group(synthetic_cases(), "synthetic")
    curves = {name: np.expm1(np.log1p(excess).mean(axis=0)) for name, excess in groups.items()}
    cells = np.array(list(curves.values()))
    columns = {"2, 3 and 4 bits": cells[..., HEADLINE_RATES], "All six rates": cells}
    return plot(curves, [summary("Synthetic vectors, five-seed curves", columns)])


def model() -> Report:
    groups = excess_by_group(model_cases(), "model")
    at_three = np.concatenate(list(groups.values()))[..., RATES == 3]
    table = summary("Model tensors", {"All, at 3 bits": at_three, **groups})
    return plot({name: np.nanmean(excess, axis=0) for name, excess in groups.items()}, [table])
