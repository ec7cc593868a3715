"""Train for long in every exchange. Fails unless memory, threads and files stay flat."""

import argparse
import os
import re
import sys
from hashlib import sha256
from pathlib import Path

import torch

from benchmarks.link.report import table
from ecasq_comm.hooks import ECASQState
from tests.exchange.cases import EXCHANGES, assert_same_bits
from tests.hooks.test_ddp import Run
from tests.ranks import Pool

LAPS = 10
ALLOWED_KIB = 1024  # after the first lap; over 5,000 steps, a leak of 250 bytes a step


def held() -> list[int]:
    """Resident KiB, threads and open files."""
    status = Path("/proc/self/status").read_text()
    counts = [int(re.findall(rf"{name}:\s*(\d+)", status)[0]) for name in ("RssAnon", "Threads")]
    return [*counts, len(os.listdir("/proc/self/fd"))]


def soak(options: dict[str, object], steps: int) -> list[list[int]]:
    run, laps = Run(ECASQState(**options), bucket_cap_mb=0.06), []
    for lap in range(LAPS):
        run.train(range(lap * steps // LAPS, (lap + 1) * steps // LAPS))
        # A digest, since gloo's threads hold on to what they last gathered, and that would count.
        digest = sha256(run.weights().cpu().numpy().tobytes()).digest()
        assert_same_bits(torch.tensor(list(digest)))
        laps.append(held())
    return laps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=5000)
    steps = parser.parse_args().steps
    rows, flat = [], True
    for name, (size, options) in EXCHANGES.items():
        with Pool(size) as pool:
            ranks = pool.run(soak, options, steps, limit=60 + steps)
        kib, threads, files = (
            max(lap[column] - laps[0][column] for laps in ranks for lap in laps)
            for column in range(3)
        )
        rows.append([name, *map(str, (size, kib, threads, files))])
        flat &= kib <= ALLOWED_KIB and threads == files == 0
    print(f"Largest growth on any rank from step {steps // LAPS} to step {steps}:\n")
    print(table(["Exchange", "Ranks", "Memory, KiB", "Threads", "Open files"], rows))
    print("\nThe replicas were equal bit for bit after every tenth of the steps.")
    sys.exit(0 if flat else "something grew")


if __name__ == "__main__":
    main()
