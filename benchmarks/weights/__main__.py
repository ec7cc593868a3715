"""Measure `weight_bits` on CPU ranks. Start it on every rank; mk/weights.mk shows how."""

import argparse
import contextlib
import os
import sys
from pathlib import Path

from . import costs, loss
from .jobs import process_group

RESULTS = Path(__file__).resolve().parents[2] / "results" / "weights"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.weights", description=__doc__)
    parser.add_argument("part", choices=["bytes", "memory", "time", *loss.RUNS])
    parser.add_argument("--rounds", type=int, default=9, help="of timed steps")
    parser.add_argument("--only", default="", help="a pattern for the setups to train")
    parser.add_argument("--results", type=Path, default=RESULTS, help="folder for the losses")
    arguments = parser.parse_args()
    with contextlib.redirect_stdout(sys.stderr):  # DeepSpeed's own chatter
        table = _measure(arguments)
    if os.environ["RANK"] == "0":
        print(table)


def _measure(arguments: argparse.Namespace) -> str:
    if arguments.part == "memory":  # forks a process for each setup
        return costs.memory()
    with process_group(arguments.part):
        if arguments.part == "bytes":
            return costs.sent()
        if arguments.part == "time":
            return costs.seconds(arguments.rounds)
        return loss.measure(arguments.part, arguments.results, arguments.only)


if __name__ == "__main__":
    main()
