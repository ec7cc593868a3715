"""Times the codec on real gradients. Each table is one interleaved run, in copies of the bucket."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from ecasq_comm.backends.cpu._codec import instruction_sets

from .. import peak
from ..gradients import MODELS, buckets
from .clock import Job, race
from .jobs import RIVALS, Setting, codec_jobs, copy, one_frame

Cases = dict[str, tuple[torch.Tensor, Setting]]
SETS = instruction_sets()
TUNED = Setting("avx2" if "avx2" in SETS else SETS[0])


def table(*columns: str) -> Callable[..., None]:
    def row(*cells: object) -> None:
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        print("| " + " | ".join(texts) + " |", flush=True)

    print()
    row(*columns)
    print("|" + "---|" * len(columns))
    return row


def compare(title: str, cases: Cases, seconds: float) -> None:
    jobs: dict[str, Job] = {}
    for name, (x, setting) in cases.items():
        for job_name, job in {"copy": copy(x), **codec_jobs(x, setting)}.items():
            jobs[f"{name}/{job_name}"] = job
    times = race(jobs, seconds)
    row = table(title, "Encode", "Decode and add", "Both", "Nothing cached", "A copy, ms")
    for name in cases:
        unit = times[f"{name}/copy"]
        encode, decode, cold = (times[f"{name}/{j}"] / unit for j in ("encode", "decode", "cold"))
        row(name, encode, decode, encode + decode, cold, 1e3 * unit)


def coders(x: torch.Tensor, seconds: float) -> None:
    budgets = {"rice": (2, 4, 8), "rans": (1, 2, 4)}
    settings = [replace(TUNED, coder=coder, bits=b) for coder in budgets for b in budgets[coder]]
    compare("Coder", {f"{s.coder}, {s.bits} bits": (x, s) for s in settings}, seconds)


def sets(x: torch.Tensor, seconds: float) -> None:
    compare("Instruction set", {name: (x, Setting(name)) for name in SETS}, seconds)


def dtypes(x: torch.Tensor, seconds: float) -> None:
    kinds = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
    scaled = x / x.std()  # as a loss scale would, to keep fp16 clear of its subnormals
    compare("Dtype", {str(kind)[6:]: (scaled.to(kind), TUNED) for kind in kinds}, seconds)


def sizes(x: torch.Tensor, seconds: float) -> None:
    cut = {"64 KiB": x[: 2**14], "1 MiB": x[: 2**18], "25 MiB": x, "250 MiB": x.repeat(10)}
    compare("Bucket", {name: (values, TUNED) for name, values in cut.items()}, seconds)


def growth(x: torch.Tensor, seconds: float) -> None:
    cut = {"25 MiB": x, "250 MiB": x.repeat(10)}
    jobs = {name: codec_jobs(values, TUNED)["cold"] for name, values in cut.items()}
    times, row = race(jobs, seconds), table("`compress` + `decompress`", "ms", "Peak memory, MiB")
    for name, job in jobs.items():
        row(name, 1e3 * times[name], peak.added_kib(job) / 1024)


def threads(x: torch.Tensor, seconds: float) -> None:
    compare("Threads", {str(n): (x, replace(TUNED, threads=n)) for n in (1, 2)}, seconds)


def backends(x: torch.Tensor, seconds: float) -> None:
    cases = {name: (x[: 2**18], replace(TUNED, backend=name)) for name in ("cpu", "reference")}
    compare("Back end, 1 MiB", cases, seconds)


def rivals(x: torch.Tensor, seconds: float) -> None:
    ours = {"ECASQ, 4 bits": partial(one_frame, setting=TUNED)}
    pairs = {}
    for name, make in (ours | RIVALS).items():
        try:
            pairs[name] = make(x)
        except ImportError as reason:
            print(f"\nLeaving out {name}: {reason}")
    jobs = {f"{name}/{way}": job for name, pair in pairs.items() for way, job in enumerate(pair)}
    times = race({"copy": copy(x), **jobs}, seconds)
    row, unit = table("Method", "Encode", "Decode"), times["copy"]
    for name in pairs:
        row(name, times[f"{name}/0"] / unit, times[f"{name}/1"] / unit)


def main() -> None:
    parts = coders, sets, dtypes, sizes, growth, threads, backends, rivals
    tables = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--model", choices=MODELS, default="distilgpt2")
    parser.add_argument("--seconds", type=float, default=5, help="for each table, at least")
    args = parser.parse_args()
    x = buckets(args.model)[1].values.clone()
    print(f"Unless a row says otherwise: 25 MiB of fp32 gradients from {args.model}, {TUNED}")
    for name in args.only:
        tables[name](x, args.seconds)


main()
