"""The measurements as Markdown tables and as a plot."""

from collections.abc import Sequence
from pathlib import Path
from statistics import median, quantiles
from typing import Any

from benchmarks.gradients import BUCKET_VALUES

from .rivals import NOTHING

Seconds = dict[str, dict[str, list[float]]]  # by rate, then by rival
UNCOMPRESSED = ("fp32", "fp16", "bf16")
OURS = ("ECASQ 4 bits", "ECASQ 2 bits")


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    rule = ["---"] + ["---:"] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def bucket(result: dict[str, Any]) -> str:
    times = _exchange_times(result["seconds"])
    rates, errors = list(times), result["vnmse"]
    names = [name for name in times[rates[0]] if name != NOTHING]
    rows = [
        [
            name,
            *(f"{1e3 * median(times[rate][name]):.0f}" if name in names else "" for rate in rates),
            f"{errors[name]:.2g}" if name in errors else "",
        ]
        for name in dict.fromkeys([*names, *errors])
    ]
    return table(["Exchange time, ms", *map(_label, rates), "vNMSE"], rows + _gains(times))


def training(result: dict[str, Any]) -> str:
    times = result["seconds"]
    rows = [
        [name, *(f"{1e3 * median(each[name]):.0f}" for each in times.values())]
        for name in next(iter(times.values()))
    ]
    return table(["Step time, ms", *map(_label, times)], rows + _gains(times))


def memory(result: dict[str, dict[str, int]]) -> str:
    plain = result["fp32"]
    rows = [
        [name, *(f"{(peaks[phase] - plain[phase]) / (4 * BUCKET_VALUES):.2f}" for phase in plain)]
        for name, peaks in result.items()
        if name != "fp32"
    ]
    return table(["Extra peak memory, in gradients", *plain], rows)


def plot(bucket: dict[str, Any], training: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    figure = Figure(figsize=(9.6, 4.2), layout="constrained")
    panels = {
        "Exchange of one 25 MiB bucket": _exchange_times(bucket["seconds"]),
        "Whole step of a GPT with 10.8M parameters": training["seconds"],
    }
    styles = {
        "fp32": "C7o-",
        "fp16": "C1s-",
        "bf16": "C3D-",
        "PowerSGD rank 4": "C2^-",
        OURS[0]: "C0o-",
        OURS[1]: "C9o-",
        NOTHING: "k:",
    }
    for axes, (title, times) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        rates = [float(rate) / 1e9 for rate in times]
        for name, style in styles.items():
            milliseconds = [1e3 * median(each[name]) for each in times.values()]
            if any(milliseconds):
                axes.loglog(rates, milliseconds, style, label=name, markersize=4)
        axes.set(title=title, xlabel="link speed, Gbit/s", ylabel="ms")
        axes.set_xticks(rates, [f"{rate:g}" for rate in rates])
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=90)


def _exchange_times(seconds: Seconds) -> Seconds:
    """Each round's time less that of the same round with no communication."""
    return {
        rate: {
            name: [ours - idle for ours, idle in zip(rounds, each[NOTHING], strict=True)]
            for name, rounds in each.items()
        }
        for rate, each in seconds.items()
    }


def _gains(times: Seconds) -> list[list[str]]:
    """How many times shorter than with the fastest of UNCOMPRESSED, with the rounds' quartiles."""

    def gain(each: dict[str, list[float]], name: str) -> str:
        best = min(median(each[rival]) for rival in UNCOMPRESSED)
        low, middle, high = quantiles(each[name], n=4, method="inclusive")
        return f"**{best / middle:.2f}** ({best / high:.1f}-{best / low:.1f})"

    return [[f"Gain of {name}", *(gain(each, name) for each in times.values())] for name in OURS]


def _label(rate: str) -> str:
    return f"{float(rate) / 1e9:g} Gbit/s"
