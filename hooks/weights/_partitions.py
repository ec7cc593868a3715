"""Where the weights of ZeRO 1 and 2 lie: a flat buffer for each parameter group, cut evenly."""

from collections.abc import Collection, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ecasq_comm.exchange import Piece

from ._shards import is_small

# The parameters, their buffers and the master weights: in ZeRO's optimizer, and in the BF16 one.
_ZERO = "bit16_groups", "bit16_groups_flat", "single_partition_of_fp32_groups"
_BF16 = "bf16_groups", "bf16_groups_flat", "fp32_groups_flat_partition"


class Partitions:
    """One parameter group. Every rank holds all its weights, and the masters of one partition."""

    def __init__(self, optimizer: Any, index: int) -> None:
        self._optimizer, self._index = optimizer, index
        self._names = _ZERO if hasattr(optimizer, _ZERO[0]) else _BF16
        self.group: dist.ProcessGroup = optimizer.real_dp_process_group[index]
        self._size = len(self.flat) // self.group.size()
        starts = {
            parameter: (parameter.data_ptr() - self.flat.data_ptr()) // self.flat.itemsize
            for parameter in getattr(optimizer, self._names[0])[index]
            if parameter.numel()
        }
        if not all(0 <= at <= len(self.flat) - each.numel() for each, at in starts.items()):
            raise RuntimeError("'weight_bits' does not know how this DeepSpeed lays out weights")
        self.starts: dict[Tensor, int] = dict(sorted(starts.items(), key=lambda item: item[1]))
        alone = self.group.size() == 1
        self.coded = [each for each in self.starts if not (alone or is_small(each.shape))]

    # DeepSpeed may put other tensors in these places, as when it offloads its state.
    @property
    def flat(self) -> Tensor:
        flat: Tensor = getattr(self._optimizer, self._names[1])[self._index]
        return flat.detach()

    @property
    def masters(self) -> Tensor:
        masters: Tensor = getattr(self._optimizer, self._names[2])[self._index]
        return masters.detach()

    @property
    def own(self) -> Tensor:
        return self.flat.narrow(0, self.group.rank() * self._size, self._size)

    def values(self, parameter: Tensor) -> Tensor:
        return self.flat.narrow(0, self.starts[parameter], parameter.numel())

    def shards(self, coded: Collection[Tensor]) -> list[list[Piece]]:
        """Each rank's pieces of the parameters."""
        coded = set(coded)
        shards: list[list[Piece]] = [[] for _ in range(self.group.size())]
        for parameter in self.starts:
            for owner, start, length in self._pieces(parameter):
                shards[owner].append(Piece(start, length, parameter not in coded))
        return shards

    def part(self, partition: Tensor, start: int, length: int) -> Tensor:
        """The values of a tensor like `own` that stand for a span of `flat`."""
        return partition.narrow(0, start - self.group.rank() * self._size, length)

    def own_spans(self, parameter: Tensor) -> list[tuple[int, int]]:
        return [(at, n) for owner, at, n in self._pieces(parameter) if owner == self.group.rank()]

    def collect(self, parameter: Tensor, partition: Tensor) -> Tensor:
        """A parameter, put together exactly from each owner's `partition`. All ranks call this."""
        whole = torch.empty_like(self.values(parameter))
        for owner, start, length in self._pieces(parameter):
            piece = whole.narrow(0, start - self.starts[parameter], length)
            if owner == self.group.rank():
                piece.copy_(self.part(partition, start, length))
            dist.broadcast(piece, dist.get_global_rank(self.group, owner), self.group)
        return whole

    def _pieces(self, parameter: Tensor) -> Iterator[tuple[int, int, int]]:
        """The owner, the start in `flat` and the length of each."""
        start = self.starts[parameter]
        end = start + parameter.numel()
        for owner in range(start // self._size, (end - 1) // self._size + 1):
            first = max(start, owner * self._size)
            yield owner, first, min(end, (owner + 1) * self._size) - first
