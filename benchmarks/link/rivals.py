"""The ways to average gradients that are timed side by side."""

from collections.abc import Callable
from functools import cache, partial

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import debugging_hooks, default_hooks
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook as power
from torch.nn.parallel import DistributedDataParallel as DDP

from ecasq_comm.hooks import register

NOTHING = "no communication"
ONE_BUCKET_MB = 1000


def bf16_hook(state, bucket):
    # DDP refuses this hook on a CPU by its name, though it works.
    return default_hooks.bf16_compress_hook(state, bucket)


def _bare_all_gather(bits, bucket):
    """Sends as many bytes as a frame has, and computes nothing."""
    sent, received = _buffers(bucket.index(), bucket.buffer().numel() * bits // 8)
    future = dist.all_gather(received, sent, async_op=True).get_future()
    flat = bucket.buffer()
    return future.then(lambda done: (done.value(), flat)[1])


@cache
def _buffers(index: int, nbytes: int) -> tuple[torch.Tensor, list[torch.Tensor]]:
    rows = torch.zeros(1 + dist.get_world_size(), nbytes, dtype=torch.uint8)
    return rows[0], list(rows[1:])


def _power_sgd(ddp: DDP) -> None:
    state = power.PowerSGDState(None, matrix_approximation_rank=4, start_powerSGD_iter=2)
    ddp.register_comm_hook(state, power.powerSGD_hook)


RIVALS: dict[str, Callable[[DDP], object]] = {
    NOTHING: lambda ddp: ddp.register_comm_hook(None, debugging_hooks.noop_hook),
    "fp32": lambda ddp: None,
    "fp16": lambda ddp: ddp.register_comm_hook(None, default_hooks.fp16_compress_hook),
    "bf16": lambda ddp: ddp.register_comm_hook(None, bf16_hook),
    "PowerSGD rank 4": _power_sgd,
    "ECASQ 4 bits": partial(register, bits=4),
    "ECASQ 2 bits": partial(register, bits=2),
    "bare 4 bits": lambda ddp: ddp.register_comm_hook(4, _bare_all_gather),
    "bare 2 bits": lambda ddp: ddp.register_comm_hook(2, _bare_all_gather),
}


def averages(name: str) -> bool:
    return name != NOTHING and not name.startswith("bare")


def wrap(name: str, model: torch.nn.Module, bucket_cap_mb: int | None) -> DDP:
    if name.startswith("PowerSGD"):  # on gloo it hangs with more than one bucket
        bucket_cap_mb = ONE_BUCKET_MB
    # The ranks start from equal weights, so nothing need cross the link yet.
    ddp = DDP(model, bucket_cap_mb=bucket_cap_mb, init_sync=False)
    RIVALS[name](ddp)
    return ddp
