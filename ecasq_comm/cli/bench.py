"""`ecasq bench`: times the mean of one bucket over this job's ranks, plain and compressed."""

import json
import os
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

import torch
import torch.distributed as dist

from ..config import Config
from ..exchange import Reducer
from .advice import Advice, Timing, advise
from .launch import join_job
from .table import print_table

_UNTIMED_ROUNDS = 2  # they open connections, compile kernels and fill the cache of λ
_ROW = 1024

Mean = Callable[[torch.Tensor], object]


def bench(
    budgets: list[float],
    exchanges: list[str] | None,
    backend: str,
    bucket_mib: float,
    repeats: int,
    device: str | None,
    as_json: bool,
) -> None:
    place = join_job(device)
    try:
        ranks = dist.get_world_size()
        if ranks < 2:
            raise ValueError("one rank has no link to time: start two or more")
        methods: dict[Timing, Mean] = {Timing("fp32", 0): _fp32_mean, Timing("fp16", 0): _fp16_mean}
        for exchange in exchanges or _suitable_exchanges(place):
            for bits in budgets:
                reducer = Reducer(Config(bits=bits, exchange=exchange, backend=backend))
                methods[Timing("ecasq", 0, bits, exchange)] = partial(_ecasq_mean, reducer)
        timings = _time(methods, _gradients(bucket_mib, place), repeats)
        advice = advise(timings)
        if dist.get_rank() == 0 and as_json:
            setup = {"ranks": ranks, "device": place.type, "bucket_mib": bucket_mib}
            found = {"timings": [asdict(each) for each in timings], "advice": asdict(advice)}
            print(json.dumps(setup | found, indent=2))
        elif dist.get_rank() == 0:
            print(f"{ranks} ranks on {place.type}, a bucket of {bucket_mib:g} MiB\n")
            _print(timings, advice)
    finally:
        dist.destroy_process_group()


def _suitable_exchanges(device: torch.device) -> list[str]:
    ranks = dist.get_world_size()
    local = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    # Nodes may differ, and all ranks must time the same methods.
    extremes = torch.tensor([local, -local], device=device)
    dist.all_reduce(extremes, dist.ReduceOp.MAX)
    even_nodes = int(extremes.sum()) == 0 and 1 < local < ranks
    return ["all_gather"] + ["two_hop"] * (ranks > 2) + ["hierarchical"] * even_nodes


def _gradients(mib: float, device: torch.device) -> torch.Tensor:
    """Rows whose scales differ as those of real gradients do, so that the solver has its work."""
    count = int(mib * 2**20) // 4
    generator = torch.Generator().manual_seed(dist.get_rank())
    rows = torch.randn(-(-count // _ROW), _ROW, generator=generator)
    scales = torch.empty(len(rows), 1).log_normal_(-7, 1.5, generator=generator)
    return rows.mul_(scales).flatten()[:count].to(device)


def _fp32_mean(bucket: torch.Tensor) -> None:
    dist.all_reduce(bucket.div_(dist.get_world_size()))


def _fp16_mean(bucket: torch.Tensor) -> None:
    half = bucket.half().div_(dist.get_world_size())
    dist.all_reduce(half)
    bucket.copy_(half)


def _ecasq_mean(reducer: Reducer, bucket: torch.Tensor) -> None:
    reducer.mean(bucket).wait()


def _time(methods: dict[Timing, Mean], gradients: torch.Tensor, repeats: int) -> list[Timing]:
    """The methods take turns, so that a busy spell of the link falls on all alike."""
    bucket = torch.empty_like(gradients)
    seconds = torch.zeros(_UNTIMED_ROUNDS + repeats, len(methods), dtype=torch.float64)
    for row in seconds:
        for index, mean in enumerate(methods.values()):
            bucket.copy_(gradients)
            dist.barrier()
            start = _now(bucket.device)
            mean(bucket)
            row[index] = _now(bucket.device) - start
    slowest = seconds[_UNTIMED_ROUNDS:].to(bucket.device)
    dist.all_reduce(slowest, dist.ReduceOp.MAX)
    medians = slowest.quantile(0.5, dim=0).tolist()
    return [replace(each, seconds=median) for each, median in zip(methods, medians, strict=True)]


def _now(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def _print(timings: list[Timing], advice: Advice) -> None:
    rows = [
        [
            f"ECASQ {each.bits:g} bits, {each.exchange}" if each.bits else each.method,
            f"{1e3 * each.seconds:.1f}",
            f"{timings[0].seconds / each.seconds:.2f}",
        ]
        for each in timings
    ]
    print_table([["method", "median ms", "speed against fp32"], *rows])
    print(f"\nAdvice: {advice.text}")
    if advice.compress:
        print("A step gains only where it waits for the link, which this test cannot see.")
