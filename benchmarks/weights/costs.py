"""Bytes, memory and time of a step, each beside a step without `weight_bits` in the same run."""

import gc
import multiprocessing
import random
import statistics
import time
from collections.abc import Iterator

import torch
import torch.distributed as dist
from torch import Tensor

from benchmarks import peak
from examples import gpt
from tests.ranks import socket_bytes

from .jobs import FSDP2, Setup, ZeRO, process_group

WEIGHT_BITS = {"ZeRO 1": 4, "ZeRO 2": 4, "ZeRO 3": 6, "FSDP2": 6}
LARGE = {"layers": 6, "width": 384, "heads": 6}  # 10.8 M parameters
TOKENS = 16  # on a rank: so few that the link decides a stock step, and weights the memory
WARM_STEPS = 2


def _batches() -> Iterator[Tensor]:
    return gpt.batches(gpt.load_text()[0], 1, TOKENS, seed=dist.get_rank())


def _warm(setup: Setup, shape: dict[str, int], batches: Iterator[Tensor]) -> FSDP2 | ZeRO:
    torch.manual_seed(0)
    job = setup.start(gpt.GPT(**shape), 3e-4)
    for _ in range(WARM_STEPS):
        job.step(next(batches))
    return job


def _three(framework: str, precision: str = "fp32") -> list[Setup]:
    budgets = [(None, None), (4, None), (4, WEIGHT_BITS[framework])]
    return [Setup(framework, *bits, precision) for bits in budgets]


def _worst(values: list[float]) -> list[float]:
    each = torch.tensor(values, dtype=torch.float64)
    dist.all_reduce(each, dist.ReduceOp.MAX)
    return each.tolist()


def sent() -> str:
    """All that the busiest rank writes to its sockets, in bits a parameter and step."""
    table, batches = ["| Bits sent | Stock | Gradients only | Weights too |"], _batches()
    parameters = sum(each.numel() for each in gpt.GPT().parameters())
    for framework in WEIGHT_BITS:
        bits = []
        for setup in _three(framework):
            job, counts = _warm(setup, {}, batches), []
            for _ in range(5):
                dist.barrier()
                before = socket_bytes()
                job.step(next(batches))
                dist.barrier()
                counts.append(socket_bytes() - before)
            # The median, as an earlier job's sockets may close and take their counts with them.
            bits.append(8 * statistics.median(counts) / parameters)
            job.close()
        table.append(f"| {framework} | " + " | ".join(f"{b:.1f}" for b in _worst(bits)) + " |")
    return "\n".join(table)


def memory() -> str:
    """Peak resident memory in steady steps, above that of the process before it had a model."""
    import deepspeed  # noqa: F401  (once, and not in every process)

    table = ["| Peak MiB | Gradients only | Weights too | Ratio |"]
    for framework in ("ZeRO 2", "ZeRO 3", "FSDP2"):
        for precision in ("fp32", "bf16"):
            peaks = []
            for setup in _three(framework, precision)[1:]:
                with multiprocessing.get_context("fork").Pool(1) as child:
                    peaks.append(child.apply(_peak, (setup,)))
            gradients, both = peaks
            table.append(
                f"| {framework}, {precision} | {gradients:.0f} | {both:.0f} "
                f"| {both / gradients:.2f} |"
            )
    return "\n".join(table)


def _peak(setup: Setup) -> float:
    with process_group(str(setup)):
        batches = _batches()
        _warm(setup, {"layers": 1}, batches)  # whatever is loaded or made once
        gc.collect()
        peak.added_kib(lambda: None)
        before = peak.kib()
        job = _warm(setup, LARGE, batches)
        gc.collect()
        peak.added_kib(lambda: job.step(next(batches)))
        return _worst([(peak.kib() - before) / 1024])[0]


def seconds(rounds: int) -> str:
    """Whole steps on the slower rank. The setups take turns, in random order."""
    table = ["| Median ms | Stock | Gradients only | Weights too | Speed-up over stock |"]
    batches, order = _batches(), random.Random(0)
    for framework in ("ZeRO 2", "FSDP2"):
        for precision in ("bf16", "bf16 gradients"):
            jobs = [_warm(setup, LARGE, batches) for setup in _three(framework, precision)]
            times: list[list[float]] = [[] for _ in jobs]
            for _ in range(rounds):
                for index in order.sample(range(len(jobs)), len(jobs)):
                    dist.barrier()
                    start = time.perf_counter()
                    jobs[index].step(next(batches))
                    times[index].append(1000 * (time.perf_counter() - start))
            stock, gradients, both = (statistics.median(_worst(each)) for each in times)
            table.append(
                f"| {framework}, {precision} | {stock:.0f} | {gradients:.0f} | {both:.0f} "
                f"| {stock / both:.2f} |"
            )
            for job in jobs:
                job.close()
    return "\n".join(table)
