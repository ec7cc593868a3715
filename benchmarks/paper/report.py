"""What a study hands back, and how it shows progress."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure

Item = TypeVar("Item")


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return f"{self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


@dataclass(frozen=True)
class Report:
    tables: list[Table]
    figure: Figure


def panels(titles: Sequence[str], xlabel: str, ylabel: str) -> tuple[Figure, list[Axes]]:
    """A row of plots that share their vertical axis."""
    figure = Figure(figsize=(2.2 + 2.4 * len(titles), 3.2), dpi=80, layout="constrained")
    row = list(figure.subplots(1, len(titles), sharey=True, squeeze=False)[0])
    for axes, title in zip(row, titles, strict=True):
        axes.set(title=title, xlabel=xlabel)
        axes.grid(alpha=0.3)
    row[0].set_ylabel(ylabel)
    return figure, row


def add_legend(figure: Figure) -> Figure:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def progress(items: Sequence[Item], label: str) -> Iterator[Item]:
    for done, item in enumerate(items):
        print(f"\r{label}: {done}/{len(items)}", end="", file=sys.stderr, flush=True)
        yield item
    print(f"\r{label}: {len(items)}/{len(items)}", file=sys.stderr)


def percent(share: float) -> str:
    return f"{share:.2%}" if abs(share) < 0.1 else f"{share:.1%}"
