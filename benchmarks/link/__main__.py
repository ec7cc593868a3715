"""Time the hook against its rivals across a shaped link. Needs root."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from benchmarks.netns import Link

from . import report
from .workloads import real_gradients

RESULTS = Path(__file__).resolve().parents[2] / "results" / "link"
PARTS = {"bucket": report.bucket, "training": report.training, "memory": report.memory}
ROUNDS = {"bucket": 15, "training": 5}
UNSHAPED = 1e11  # faster than a core can fill


def on_ranks(*request: object, environment: tuple[str, ...] = ()) -> Any:
    command = [sys.executable, "-m", "benchmarks.link.rank", json.dumps(request)]
    with Link(UNSHAPED) as link:
        return json.loads(link.run(["env", *environment, *command]))


def measure(part: str, rates: list[float], rounds: int | None, tokens: int) -> Any:
    if part == "training":
        return on_ranks(part, rates, rounds or ROUNDS[part], tokens)
    for rank in (0, 1):  # here, since the ranks cannot reach the model's hub
        real_gradients(rank)
    if part == "bucket":
        return on_ranks(part, rates, rounds or ROUNDS[part])
    # With a fixed threshold glibc returns large blocks at once, and the peak is of live memory.
    return on_ranks(part, environment=("MALLOC_MMAP_THRESHOLD_=65536",))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--gbits", nargs="+", type=float, default=[0.1, 0.3, 1, 3, 10])
    parser.add_argument("--rounds", type=int, help=f"at each speed (default: {ROUNDS})")
    parser.add_argument("--tokens", type=int, default=256, help="a rank and step, in training")
    parser.add_argument("--results", type=Path, default=RESULTS, help="folder for the raw times")
    arguments = parser.parse_args()
    folder, rates = arguments.results, [1e9 * gbits for gbits in arguments.gbits]
    folder.mkdir(parents=True, exist_ok=True)
    for part in arguments.parts:
        result = measure(part, rates, arguments.rounds, arguments.tokens)
        (folder / f"{part}.json").write_text(json.dumps(result))
        print(PARTS[part](result), end="\n\n", flush=True)
    timed = [folder / f"{part}.json" for part in ROUNDS]
    if all(path.exists() for path in timed):
        report.plot(*(json.loads(path.read_text()) for path in timed), folder / "link.png")
        print(f"The plot is in {folder / 'link.png'}")


if __name__ == "__main__":
    main()
