"""Error on real 25 MiB buckets at true frame size, and what the dynamic program's levels save."""

import argparse
import json
from collections.abc import Sequence
from statistics import geometric_mean, median

import torch

from ecasq_comm import compress, decompress
from ecasq_comm.codec import Codec, LambdaCache, Layout, RandomKey
from ecasq_comm.exchange.plans import CPU_SLICE
from ecasq_comm.solver.baselines import lattice_vnmse

from .gradients import CACHE, MODELS, Bucket, buckets

FLOOR = 1e-5  # smaller errors count as this


def vnmse(estimate: torch.Tensor, x: torch.Tensor) -> float:
    error = (estimate - x).norm(dtype=torch.float64) / x.norm(dtype=torch.float64)
    return max(float(error) ** 2, FLOOR)


def as_the_hook(codec: Codec, ranks: Sequence[Bucket]) -> float:
    """The error of the ranks' mean. Blocks start at each parameter, and slices are frames."""
    out, solutions = torch.empty_like(ranks[0].values), [{} for _ in ranks]
    parts = Layout.of(ranks[0].sizes).interleave(max(round(len(out) / CPU_SLICE), 1))
    for stream, part in enumerate(parts):
        frames = torch.empty(len(ranks), codec.frame_size(part), dtype=torch.uint8)
        for rank, (bucket, frame) in enumerate(zip(ranks, frames, strict=True)):
            draw = RandomKey(0, 0, stream, rank)
            codec.encode(bucket.values, part, draw, LambdaCache.new(), frame, solutions[rank])
        codec.decode(frames, part, out, 1 / len(ranks))
    return vnmse(out, sum(bucket.values for bucket in ranks) / len(ranks))


def lattice(model: str, index: int, bits: float) -> float:
    """It takes seconds to tune, so it is kept with the gradients."""
    path = CACHE / f"{model}-0-lattice-{index}-{bits:g}.json"
    if not path.exists():
        path.write_text(json.dumps(lattice_vnmse(buckets(model)[index].values, bits)))
    return max(json.loads(path.read_text()), FLOOR)


def chosen(model: str, every: int) -> dict[int, Bucket]:
    return {
        i: each for i, each in enumerate(buckets(model)) if i % every == 0 and each.values.any()
    }


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def against_lattice(models: Sequence[str], every: int) -> None:
    row("Bits", "Model", "Buckets", "vNMSE", "`compress`", "As the hook", "rANS", "Two ranks")
    print("|---" * 8 + "|")
    for bits in (2, 4):
        results = {model: [] for model in models}
        for model in models:
            for index, bucket in chosen(model, every).items():
                x, rival = bucket.values, lattice(model, index, bits)
                errors = [
                    vnmse(decompress(compress(x, bits)), x),
                    as_the_hook(Codec(bits), [bucket]),
                    as_the_hook(Codec(bits, coder="rans"), [bucket]),
                ]
                pair = as_the_hook(Codec(bits), [bucket, buckets(model, 1)[index]])
                results[model].append((errors[0], *(error / rival for error in errors), pair))
        results["**all**"] = [each for rows in results.values() for each in rows]
        for name, rows in results.items():
            errors, *ratios, pairs = zip(*rows, strict=True)
            cells = [f"{geometric_mean(each):.2f}, {max(each):.2f}" for each in ratios]
            row(bits, name, len(rows), f"{median(errors):.2g}", *cells, f"{median(pairs):.2g}")


def ablation(models: Sequence[str], every: int) -> None:
    noise, signs, choice = torch.randn(3, 2**20, generator=torch.Generator().manual_seed(0))
    synthetic = {
        "Gaussian": noise,
        "Log-normal": (1.5 * noise).exp(),
        "Clusters at 0 and ±0.7": 0.7 * signs.sign() * (choice > 0) + 0.02 * noise,
    }
    data = {"Real gradients": [b for model in models for b in chosen(model, every).values()]}
    data |= {name: [Bucket(x, [len(x)])] for name, x in synthetic.items()}
    budgets = (0.5, 1, 2, 3, 4)
    row("Error saved", *(f"{bits:g} bit{'s' * (bits > 1)}" for bits in budgets))
    print("|---" * (1 + len(budgets)) + "|")
    for name, group in data.items():
        cells = []
        for bits in budgets:
            codecs = Codec(bits), Codec(bits, uneven=False)
            ratios = [as_the_hook(codecs[0], [b]) / as_the_hook(codecs[1], [b]) for b in group]
            best = f" (at most {1 - min(ratios):.0%})" * (len(ratios) > 1)
            cells.append(f"{1 - geometric_mean(ratios):.1%}{best}")
        row(name, *cells)


def main() -> None:
    tables = {"lattice": against_lattice, "ablation": ablation}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--every", type=int, default=1, help="take every n-th bucket")
    args = parser.parse_args()
    for name in args.only:
        tables[name](args.models, args.every)
        print()


if __name__ == "__main__":
    main()
