"""What travels uncompressed: the first weights, and buffers. Only tensors that differ are sent."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_DIGEST_BYTES = 8


def local(tensor: Any) -> Tensor:
    """This rank's values of a parameter or a buffer, as a real tensor that aliases them."""
    values: Tensor = tensor.detach()
    if hasattr(values, "to_local"):
        values = values.to_local()
    return torch.view_as_real(values) if values.is_complex() else values


def gather(value: Any, group: dist.ProcessGroup) -> list[Any]:
    values: list[Any] = [None] * group.size()
    dist.all_gather_object(values, value, group)
    return values


def differing(tensors: Sequence[Tensor], group: dist.ProcessGroup) -> list[Tensor]:
    """Those of `tensors` that are not the same, bit for bit, on all ranks."""
    if not tensors or group.size() == 1:
        return []
    digests = bytearray().join(map(_digest, tensors))
    mine = torch.frombuffer(digests, dtype=torch.int64).to(tensors[0].device)
    rows = mine.new_empty(group.size(), len(mine))
    dist.all_gather(list(rows), mine, group)
    same = (rows == mine).all(0).tolist()
    return [tensor for tensor, equal in zip(tensors, same, strict=True) if not equal]


def broadcast(tensors: Iterable[Tensor], group: dist.ProcessGroup) -> None:
    """Give all ranks the values of the group's first rank."""
    for tensor in tensors:
        values = _bytes(tensor)
        dist.broadcast(values, dist.get_global_rank(group, 0), group)
        tensor.copy_(values.view(tensor.dtype).view_as(tensor))


def average(tensors: Sequence[Tensor], group: dist.ProcessGroup) -> None:
    """Give all ranks the mean; and of counters, whose mean is no whole number, the first rank's."""
    for dtype, device in dict.fromkeys((tensor.dtype, tensor.device) for tensor in tensors):
        alike = [tensor for tensor in tensors if (tensor.dtype, tensor.device) == (dtype, device)]
        flat = torch.cat([tensor.reshape(-1) for tensor in alike])
        if dtype.is_floating_point:
            flat = flat.to(torch.promote_types(dtype, torch.float32)).div_(group.size())
            dist.all_reduce(flat, group=group)
        else:
            broadcast([flat], group)
        parts = flat.split_with_sizes([tensor.numel() for tensor in alike])
        for tensor, part in zip(alike, parts, strict=True):
            tensor.copy_(part.view_as(tensor))


def _bytes(tensor: Tensor) -> Tensor:
    return tensor.contiguous().view(-1).view(torch.uint8)


def _digest(tensor: Tensor) -> bytes:
    values = _bytes(tensor).cpu().numpy().data if tensor.numel() else b""
    return hashlib.sha256(values).digest()[:_DIGEST_BYTES]
