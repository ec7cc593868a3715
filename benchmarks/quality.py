"""Error on real 25 MiB buckets at true frame size, against a tuned lattice at ideal entropy."""

import argparse
import statistics

import torch

from ecasq_comm import compress, decompress
from ecasq_comm.codec import Codec, Draw, Layout, Memory
from ecasq_comm.solver.baselines import lattice_vnmse

from .gradients import MODELS, Bucket, buckets

FLOOR = 1e-5  # smaller errors count as this
SLICES = 4


def vnmse(estimate: torch.Tensor, x: torch.Tensor) -> float:
    return float((estimate - x).norm(dtype=torch.float64) / x.norm(dtype=torch.float64)) ** 2


def sliced(bucket: Bucket, bits: float, memory: Memory) -> torch.Tensor:
    """As the hook sends a bucket: blocks start at each parameter, and slices are frames."""
    codec, out = Codec(bits), torch.empty_like(bucket.values)
    for stream, part in enumerate(Layout.of(bucket.sizes).interleave(SLICES)):
        frame = torch.empty(codec.frame_size(part), dtype=torch.uint8)
        codec.encode(bucket.values, part, Draw(0, 0, stream), memory, frame)
        codec.decode(frame[None], part, out)
    return out


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bits", type=float, nargs="+", default=[2, 4])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--every", type=int, default=1, help="take every n-th bucket")
    args = parser.parse_args()

    print(
        "| Bits | Model | Buckets | vNMSE, median | `compress`: mean, worst | Sliced: mean, worst |"
    )
    print("|---|---|---|---|---|---|")
    for bits in args.bits:
        everything = []
        for model in args.models:
            rows = []
            for bucket in buckets(model)[:: args.every]:
                x = bucket.values
                if not x.any():
                    continue
                lattice = max(lattice_vnmse(x, bits), FLOOR)
                flat = vnmse(decompress(compress(x, bits)), x)
                parts = vnmse(sliced(bucket, bits, Memory.new()), x)
                rows.append((flat, max(flat, FLOOR) / lattice, max(parts, FLOOR) / lattice))
            report(bits, model, rows)
            everything += rows
        report(bits, "**all**", everything)


def report(bits: float, name: str, rows: list[tuple[float, float, float]]) -> None:
    errors, *ratios = zip(*rows, strict=True)
    cells = [f"{statistics.geometric_mean(r):.2f}, {max(r):.2f}" for r in ratios]
    line = [f"{bits:g}", name, str(len(rows)), f"{statistics.median(errors):.2g}", *cells]
    print("| " + " | ".join(line) + " |", flush=True)


if __name__ == "__main__":
    main()
