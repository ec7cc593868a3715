"""Tabulate and draw the finished runs of experiments."""

import argparse
import math
import statistics
from itertools import pairwise
from pathlib import Path
from typing import Any

from . import records
from .experiment import Experiment, load_experiment

Record = dict[str, Any]
Runs = dict[int, Record]  # of one method, by seed

_AXES = {
    "step": "steps",
    "bytes": "bytes sent by a rank",
    "seconds": "wall time (s)",
    "cpu_seconds": "processor time of a rank (s)",
}


def final(record: Record) -> dict[str, float]:
    """The point at the end of the schedule, before any extra steps."""
    steps = record["setup"]["recipe"]["steps"]
    return next(point for point in record["curve"] if point["step"] == steps)


def seconds_to_reach(record: Record, loss: float) -> float:
    """When the held-out loss first fell to `loss`, between evaluations by a line; else NaN."""
    for before, after in pairwise(record["curve"]):
        if after["loss"] <= loss < before["loss"]:
            share = (before["loss"] - loss) / (before["loss"] - after["loss"])
            return before["seconds"] + share * (after["seconds"] - before["seconds"])
    return math.nan


def summarize(runs: Runs, baseline: Runs) -> dict[str, list[float]]:
    """Each figure for each seed. A run is compared with the baseline's run of the same seed."""
    ends = [final(record) for record in runs.values()]
    pairs = [(runs[seed], final(baseline[seed])["loss"]) for seed in runs if seed in baseline]
    return {
        "seeds": list(runs),
        **{key: [end[key] for end in ends] for key in ("loss", "bytes", "seconds", "cpu_seconds")},
        "compute_percent": [
            100 * end["compute_seconds"] / end["seconds"]
            for end in ends
            if "compute_seconds" in end
        ],
        "excess_percent": [100 * (final(record)["loss"] / loss - 1) for record, loss in pairs],
        "seconds_to_baseline": [seconds_to_reach(record, loss) for record, loss in pairs],
        **{
            key: [record["codec"][key] for record in runs.values() if record["codec"]]
            for key in ("vnmse", "solves")
        },
    }


def _cell(values: list[float], form: str, spread: bool = False) -> str:
    if not values or not all(map(math.isfinite, values)):
        return "-"
    mean = format(statistics.fmean(values), form)
    if spread and len(values) > 1:
        return f"{mean} ± {statistics.stdev(values):{form.lstrip('+')}}"
    return mean


def _table(summary: dict[str, dict[str, list[float]]], clock: str) -> str:
    rows = [
        {
            "Method": name,
            "Seeds": str(len(figures["seeds"])),
            "Held-out loss": _cell(figures["loss"], ".4f", spread=True),
            "Against the first (%)": _cell(figures["excess_percent"], "+.2f", spread=True),
            "MB sent": _cell([each / 1e6 for each in figures["bytes"]], ",.1f"),
            "vNMSE": _cell(figures["vnmse"], ".2g"),
            "Solves": _cell(figures["solves"], ",.0f"),
        }
        | (
            {
                "Computing (%)": _cell(figures["compute_percent"], ".1f"),
                "Seconds to its loss": _cell(figures["seconds_to_baseline"], ".1f", spread=True),
            }
            if clock == "seconds"
            else {}
        )
        | {_AXES[clock].capitalize(): _cell(figures[clock], ".1f", spread=True)}
        for name, figures in summary.items()
    ]
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _draw(methods: dict[str, Runs], summary: dict[str, Any], clock: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6.5), dpi=90, layout="constrained")
    *panels, excess = figure.subplots(2, 2).flat
    for index, (name, runs) in enumerate(methods.items()):
        color = f"C{index - 1}" if index else "black"
        # Step 0 is left out: its loss would flatten the rest.
        points = list(zip(*(record["curve"][1:] for record in runs.values()), strict=False))
        kind = next(iter(runs.values()))["setup"]["method"]["kind"]
        for panel, key in zip(panels, ("step", "bytes", clock), strict=True):
            x, y = (
                [statistics.fmean(p[k] for p in same) for same in points] for k in (key, "loss")
            )
            panel.plot(x, y, ".-" if kind == "ecasq" else ".--", color=color, lw=1.2, label=name)
            panel.set(xlabel=_AXES[key], ylabel="held-out loss, mean of seeds")
        percent = summary[name]["excess_percent"]
        excess.plot(percent, [index] * len(percent), "o", color=color, alpha=0.7)
    panels[0].legend(fontsize="small")
    panels[1].set_xscale("log")
    excess.set_yticks(range(len(methods)), list(methods))
    excess.invert_yaxis()
    excess.set_xlabel(f"final loss against {next(iter(methods))} (%), each seed")
    for panel in (*panels, excess):
        panel.grid(alpha=0.3)
    figure.suptitle(path.parent.name)
    figure.savefig(path)


def report(experiment: Experiment, folder: Path, clock: str = "seconds") -> None:
    """Print a table of the runs in `folder`, and write summary.json and loss.png there."""
    methods: dict[str, Runs] = {}
    for method in experiment.methods:
        for record in map(records.read, sorted(folder.glob(f"{method.slug}.seed*.json"))):
            if record["finished"]:
                methods.setdefault(method.name, {})[record["setup"]["seed"]] = record
    if not methods:
        print(f"{folder}: no finished runs")
        return
    baseline = next(iter(methods.values()))
    summary = {name: summarize(runs, baseline) for name, runs in methods.items()}
    records.write(folder / "summary.json", {"version": records.VERSION, "methods": summary})
    print(f"\n{folder.name}\n\n{_table(summary, clock)}\n", flush=True)
    _draw(methods, summary, clock, folder / "loss.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", metavar="FILE", help="from configs/experiments/")
    parser.add_argument("--output", type=Path, default=records.FOLDER)
    parser.add_argument("--clock", choices=("seconds", "cpu_seconds"), default="seconds")
    args = parser.parse_args()
    try:
        for file in args.files:
            report(load_experiment(file, []), args.output / Path(file).stem, args.clock)
    except (OSError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
