"""Joins the process group of a job that torchrun or deepspeed has started."""

import os

import torch
import torch.distributed as dist


def join_job(kind: str | None) -> torch.device:
    """This rank's device of `kind`: "cpu" with gloo, "cuda" with NCCL, or None for the best."""
    if "RANK" not in os.environ:
        raise ValueError("this runs on every rank of a job: start it with torchrun (see --help)")
    if kind == "cpu" or (kind is None and not torch.cuda.is_available()):
        dist.init_process_group("gloo")
        return torch.device("cpu")
    index, count = int(os.environ.get("LOCAL_RANK", 0)), torch.cuda.device_count()
    if index >= count:
        raise ValueError(f"local rank {index} has no GPU: this node has {count}; try --device cpu")
    device = torch.device("cuda", index)
    torch.cuda.set_device(device)
    dist.init_process_group("nccl", device_id=device)
    return device
