"""Run time against the length d and the cap s, with the data's distinct values as candidates."""

import numpy as np

from .inputs import DISTRIBUTIONS, LENGTH, synthetic
from .report import Report, Table, add_legend, panels, progress
from .solving import timed_solve

METHODS = ["optimal", "approx", "refined"]
LENGTHS = [2**10, 2**14, 2**18]
CAPS = [16, 64, 256]
USUAL_CAP = 64


def seconds(length: int, max_levels: int) -> np.ndarray:
    """By method: the mean over the distributions, one vector each."""
    vectors = [synthetic(name, 0, length) for name in DISTRIBUTIONS]
    times = [[timed_solve(x, max_levels, "distinct", m)[1] for m in METHODS] for x in vectors]
    return np.mean(times, axis=0)


def run() -> Report:
    by_length, by_cap = [(d, USUAL_CAP) for d in LENGTHS], [(LENGTH, s) for s in CAPS]
    settings = sorted({*by_length, *by_cap})
    times = {setting: seconds(*setting) for setting in progress(settings, "runtime")}
    figure, row = panels([f"s = {USUAL_CAP}", f"d = {LENGTH:,}"], "d", "CPU seconds")
    row[0].loglog(LENGTHS, [times[setting] for setting in by_length], "o-", label=METHODS)
    row[1].loglog(CAPS, [times[setting] for setting in by_cap], "o-")
    row[1].set_xticks(CAPS, map(str, CAPS))
    row[1].set_xticks([], minor=True)
    row[1].set_xlabel("s")
    rows = [[f"{d:,}", str(s), *(f"{t:.2f}" for t in found)] for (d, s), found in times.items()]
    return Report(
        [Table("CPU seconds, one thread", ["d", "s", *METHODS], rows)], add_legend(figure)
    )
