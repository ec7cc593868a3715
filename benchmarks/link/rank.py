"""One rank's side of a measurement. Rank 0 prints the result as JSON."""

import json
import multiprocessing
import os
import random
import sys
from collections.abc import Callable, Mapping, Sequence

import torch
import torch.distributed as dist

from benchmarks import peak
from benchmarks.netns import shape_outgoing
from ecasq_comm.solver.baselines import lattice_vnmse

from .rivals import RIVALS, averages
from .workloads import Bucket, Training, real_gradients

WARM_STEPS = 4  # past DDP's rebuild of its buckets and PowerSGD's exact steps
SLOW_LINK = 5e8  # below it a round takes long and varies little, so a fifth of them will do


def interleave(
    workloads: Mapping[str, Bucket | Training], rates: Sequence[float], rounds: int
) -> dict[float, dict[str, list[float]]]:
    """Seconds of each round at each rate, on the slower rank. Rivals take turns in random order."""
    for workload in workloads.values():
        for _ in range(WARM_STEPS):
            workload.step()
    result, order = {}, random.Random(0)
    for rate in rates:
        shape_outgoing(rate)
        seconds: dict[str, list[float]] = {name: [] for name in workloads}
        for _ in range(rounds if rate >= SLOW_LINK else max(rounds // 5, 3)):
            for name in order.sample(list(workloads), len(workloads)):
                seconds[name].append(workloads[name].step())
        slowest = torch.tensor(list(seconds.values()), dtype=torch.float64)
        dist.all_reduce(slowest, dist.ReduceOp.MAX)
        result[rate] = dict(zip(seconds, slowest.tolist(), strict=True))
    return result


def bucket(rates: Sequence[float], rounds: int) -> dict[str, object]:
    gradients = real_gradients(dist.get_rank())
    workloads = {name: Bucket(name, gradients) for name in RIVALS}
    seconds = interleave(workloads, rates, rounds)

    given = workloads["fp32"].given().double()
    mean = workloads["fp32"].result().double()
    errors = {
        name: (workload.result() - mean).square().sum()
        for name, workload in workloads.items()
        if averages(name)
    }
    for bits in (4, 2):  # the ranks round independently, so their squared errors add
        own = lattice_vnmse(given, bits) * given.square().sum() / dist.get_world_size() ** 2
        dist.all_reduce(own)
        errors[f"lattice {bits} bits"] = own
    vnmse = {name: float(error / mean.square().sum()) for name, error in errors.items()}
    return {"seconds": seconds, "vnmse": vnmse}


def training(rates: Sequence[float], rounds: int, tokens: int) -> dict[str, object]:
    workloads = {name: Training(name, tokens) for name in RIVALS if not name.startswith("bare")}
    return {"seconds": interleave(workloads, rates, rounds)}


def memory() -> dict[str, dict[str, int]]:
    """Peak resident bytes with each rival, in a process of its own."""
    import torch._dynamo  # noqa: F401  (DDP needs it; once is enough)

    peaks = {}
    for port, rival in enumerate(filter(averages, RIVALS), 29600):
        os.environ["MASTER_PORT"] = str(port)
        with multiprocessing.get_context("fork").Pool(1) as child:
            peaks[rival] = child.apply(in_group, (_peaks, rival))
    return peaks


def _peaks(rival: str) -> dict[str, int]:
    workload, peaks = Bucket(rival, real_gradients(dist.get_rank())), {}
    for phase in ("first steps", "steady"):
        peak.reset()
        for _ in range(WARM_STEPS):
            workload.step()
        peaks[phase] = 1024 * peak.kib()
    return peaks


def in_group(function: Callable[..., object], *arguments: object) -> object:
    dist.init_process_group("gloo")
    result = function(*arguments)
    dist.barrier()
    dist.destroy_process_group()
    return result


if __name__ == "__main__":
    part, *arguments = json.loads(sys.argv[1])
    timed = {"bucket": bucket, "training": training}
    print(json.dumps(in_group(timed[part], *arguments) if part in timed else memory()))
