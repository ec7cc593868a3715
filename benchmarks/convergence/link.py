"""Run an experiment, or `ecasq bench`, on two ranks across a shaped link. Needs root."""

import argparse
import sys

from benchmarks import netns


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gbits", type=float, default=1.0, help="the link's rate (default: 1)")
    parser.add_argument(
        "--burst",
        type=int,
        default=netns.MIN_BURST_BYTES,
        help="bytes that pass at once after a pause; keep it far below a frame",
    )
    parser.add_argument("module", help="benchmarks.convergence or ecasq_comm")
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    args = parser.parse_args()
    netns.MIN_BURST_BYTES = args.burst
    with netns.Link(args.gbits * 1e9) as link:
        print(link.run([sys.executable, "-m", args.module, *args.arguments]), end="")


if __name__ == "__main__":
    main()
