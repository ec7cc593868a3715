"""Reproduce the evaluation of the ECASQ paper: tables on the terminal, and files with the plots."""

import argparse
import time
from pathlib import Path

import torch

from . import candidates, gap, guarantee, matched_rate, rounds, runtime, time_sharing

STUDIES = {
    "synthetic": matched_rate.synthetic,
    "gap": gap.run,
    "model": matched_rate.model,
    "time_sharing": time_sharing.run,
    "guarantee": guarantee.run,
    "rounds": rounds.run,
    "runtime": runtime.run,
    "candidates": candidates.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    for name in options.only:
        start = time.process_time()
        report = STUDIES[name]()
        text = "\n".join(table.markdown() for table in report.tables)
        (options.out / f"{name}.md").write_text(text, encoding="utf-8")
        report.figure.savefig(options.out / f"{name}.png")
        print(f"\n{text}\n{name} took {time.process_time() - start:.0f} CPU seconds\n", flush=True)
    print(f"Tables and plots are in {options.out}")


if __name__ == "__main__":
    main()
