"""`ecasq bench`: times the exchanges of one bucket over this job's ranks, plain and compressed."""

import json
import os
import textwrap
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from itertools import product

import torch
import torch.distributed as dist

from ..backends.margins import RICE_FROM
from ..config import Config
from ..exchange import Piece, Reducer
from .advice import (
    WEIGHT_BITS,
    Advice,
    Timing,
    advise,
    advise_on_local_steps,
    advise_on_weights,
    best_plain,
)
from .launch import join_job
from .table import print_table

_UNTIMED_ROUNDS = 2  # they open connections, compile kernels and fill the cache of λ
_ROW = 1024
_PLAIN = {"fp32": torch.float32, "fp16": torch.float16, "bf16": torch.bfloat16}

# What each row of a table does to a bucket, in place.
Methods = dict[Timing, Callable[[torch.Tensor], object]]


def bench(
    budgets: list[float],
    coders: list[str] | None,
    exchanges: list[str] | None,
    backend: str,
    bucket_mib: float,
    repeats: int,
    device: str | None,
    as_json: bool,
) -> None:
    place = join_job(device)
    try:
        ranks, values = dist.get_world_size(), int(bucket_mib * 2**20) // 4
        if ranks < 2:
            raise ValueError("one rank has no link to time: start two or more")
        means = _means(budgets, coders, exchanges or _suitable_exchanges(place), backend)
        timings = _time(means, _gradients(values, place), repeats)
        advice = advise(timings)
        # One config serves gradients and weights, so these are timed under the advised one.
        config = Config(
            backend=backend, exchange=advice.exchange or "auto", coder=advice.coder or "auto"
        )
        weights = _weights(values, place)
        weight_timings = _time(_gathers(config, weights), weights, repeats)
        weight_advice = advise_on_weights(weight_timings, advice)
        local_advice = advise_on_local_steps(timings, values)
        if dist.get_rank() == 0 and as_json:
            setup = {"ranks": ranks, "device": place.type, "bucket_mib": bucket_mib}
            found = {
                "timings": timings,
                "advice": advice,
                "weight_timings": weight_timings,
                "weight_advice": weight_advice,
                "local_advice": local_advice,
            }
            print(json.dumps(setup | found, indent=2, default=asdict))
        elif dist.get_rank() == 0:
            print(f"{ranks} ranks on {place.type}, a bucket of {bucket_mib:g} MiB")
            _print_timings("mean of gradients", timings)
            _print_timings("all-gather of weights", weight_timings)
            print()
            _print_advice("Advice", [advice])
            _print_advice("Weights", weight_advice)
            _print_advice("Local steps", [local_advice])
            if advice.compress:
                print("A step gains only where it waits for the link, which this test cannot see.")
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


def _gradients(count: int, device: torch.device) -> torch.Tensor:
    """Rows whose scales differ as those of real gradients do, so that the solver has its work."""
    generator = torch.Generator().manual_seed(dist.get_rank())
    rows = torch.randn(-(-count // _ROW), _ROW, generator=generator)
    scales = torch.empty(len(rows), 1).log_normal_(-7, 1.5, generator=generator)
    return rows.mul_(scales).flatten()[:count].to(device)


def _weights(count: int, device: torch.device) -> torch.Tensor:
    """The same on all ranks, in equal shards, and in bf16 as mixed precision gathers them."""
    count += -count % dist.get_world_size()
    normal = torch.randn(count, generator=torch.Generator().manual_seed(0))
    return normal.mul_(0.02).to(device, torch.bfloat16)


def _means(
    budgets: list[float], coders: list[str] | None, exchanges: list[str], backend: str
) -> Methods:
    methods: Methods = {
        Timing(name, 0): partial(_plain_mean, dtype) for name, dtype in _PLAIN.items()
    }
    for exchange, bits in product(exchanges, budgets):
        for coder in coders or ["rice"] * (bits >= RICE_FROM) + ["rans"]:
            reducer = Reducer(Config(bits=bits, exchange=exchange, backend=backend, coder=coder))
            methods[Timing("ecasq", 0, bits, exchange, coder)] = partial(_ecasq_mean, reducer)
    return methods


def _plain_mean(dtype: torch.dtype, bucket: torch.Tensor) -> None:
    sent = bucket.to(dtype).div_(dist.get_world_size())
    dist.all_reduce(sent)
    if sent is not bucket:
        bucket.copy_(sent)


def _ecasq_mean(reducer: Reducer, bucket: torch.Tensor) -> None:
    reducer.mean(bucket).wait()


def _gathers(config: Config, weights: torch.Tensor) -> Methods:
    """ZeRO 1 and 2 send the change since the last step; the others send the weights themselves."""
    own = weights.chunk(dist.get_world_size())[dist.get_rank()]
    stock = getattr(dist, "all_gather_single", dist.all_gather_into_tensor)  # torch has renamed it
    methods: Methods = {Timing("bf16", 0): lambda flat: stock(flat, own)}
    before_step = own - own.roll(1) / 16
    for (name, bits), previous in zip(WEIGHT_BITS.items(), [before_step, None], strict=True):
        reducer = Reducer(replace(config, weight_bits=bits))
        row = Timing(name, 0, bits, config.exchange, config.coder)
        methods[row] = partial(_ecasq_gather, reducer, previous)
    return methods


def _ecasq_gather(reducer: Reducer, previous: torch.Tensor | None, flat: torch.Tensor) -> None:
    length = len(flat) // dist.get_world_size()
    shards = [[Piece(start, length)] for start in range(0, len(flat), length)]
    reducer.all_gather(flat, shards, previous=previous).wait()


def _time(methods: Methods, values: torch.Tensor, repeats: int) -> list[Timing]:
    """The methods take turns, so that a busy spell of the link falls on all alike."""
    bucket = torch.empty_like(values)
    seconds = torch.zeros(_UNTIMED_ROUNDS + repeats, len(methods), dtype=torch.float64)
    for row in seconds:
        for index, method in enumerate(methods.values()):
            bucket.copy_(values)
            dist.barrier()
            start = _now(bucket.device)
            method(bucket)
            row[index] = _now(bucket.device) - start
    slowest = seconds[_UNTIMED_ROUNDS:].to(bucket.device)
    dist.all_reduce(slowest, dist.ReduceOp.MAX)
    medians = slowest.quantile(0.5, dim=0).tolist()
    return [replace(each, seconds=median) for each, median in zip(methods, medians, strict=True)]


def _now(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def _print_timings(title: str, timings: list[Timing]) -> None:
    plain = best_plain(timings)
    rows = [[title, "bits", "coder", "exchange", "median ms", f"speed against {plain.method}"]]
    for each in timings:
        options = [f"{each.bits:g}" if each.bits else "", each.coder or "", each.exchange or ""]
        figures = [f"{1e3 * each.seconds:.1f}", f"{plain.seconds / each.seconds:.2f}"]
        rows.append([each.method, *options, *figures])
    print()
    print_table(rows)


def _print_advice(subject: str, advice: list[Advice]) -> None:
    for each in advice:
        print(textwrap.fill(f"{subject}: {each.text}", 100, subsequent_indent="  "))
