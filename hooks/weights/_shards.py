"""The gather of FSDP2 and ZeRO 3, which send the weights themselves.

A shard's draws are named by its checksum, so its frame follows from its values and the seed alone.
That one fact makes forward and backward agree, and HSDP's replicas, tensor parallelism's copies and
a resumed run as well. Frames are kept only to spare the work.
"""

import math
import warnings
from collections.abc import Hashable, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ecasq_comm.exchange import Encoding, Piece, Reducer

from ._checksum import checksums

FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
ADVISED_BITS = 6  # below this the loss suffers: see docs/weights.md
# Norms, biases and small matrices are few of the bytes, and each value of theirs counts for much.
_SMALL_VECTOR = 2**16
_SMALL_MATRIX = 2**12


def is_small(shape: Sequence[int]) -> bool:
    """Whether a parameter of this shape goes exactly."""
    vector = sum(size > 1 for size in shape) <= 1
    return math.prod(shape) < (_SMALL_VECTOR if vector else _SMALL_MATRIX)


class Sharded(NamedTuple):
    """A parameter of which each rank in turn holds `share` values, padded where they run out."""

    parameter: Hashable
    shape: Sequence[int]
    share: int

    def length(self, rank: int) -> int:
        return min(max(math.prod(self.shape) - rank * self.share, 0), self.share)


class Pending(dist.Work):
    """A gather under way, in the form that both frameworks wait for."""

    def __init__(self, future: torch.futures.Future[Tensor]) -> None:
        super().__init__()
        self._future = future

    def wait(self, timeout: object = None) -> bool:
        self._future.wait()
        return True


class ShardGather:
    """Gathers parameters, and keeps the frames of this rank's shard of each."""

    def __init__(self, reducer: Reducer, framework: str) -> None:
        self._reducer = reducer
        self._encodings: dict[Hashable, Encoding] = {}
        bits = reducer.config.weight_bits
        if bits is not None and bits < ADVISED_BITS:
            warnings.warn(
                f"ecasq: weight_bits={bits:g} is too low for {framework}, which rounds the weights "
                f"themselves: the loss will suffer. Use weight_bits={ADVISED_BITS} or more",
                RuntimeWarning,
                stacklevel=2,
            )

    def start(self, rows: Tensor, shards: Sequence[Sharded], group: dist.ProcessGroup) -> Pending:
        """`rows` is flat, with a row of `shards` for each rank. This rank's row is filled in."""
        starts = list(accumulate((shard.share for shard in shards), initial=0))
        width, small = starts.pop(), [is_small(shard.shape) for shard in shards]
        pieces = [
            [
                Piece(rank * width + start, shard.length(rank), exact)
                for shard, start, exact in zip(shards, starts, small, strict=True)
            ]
            for rank in range(group.size())
        ]
        # The exchange writes from a thread of its own, where inference mode would forbid it.
        with torch.inference_mode(False):
            flat = torch.empty(0, dtype=rows.dtype, device=rows.device)
            flat.set_(rows.untyped_storage(), int(rows.storage_offset()), rows.shape, (1,))
            encodings = self._current(flat, shards, pieces[group.rank()])
            return Pending(self._reducer.all_gather(flat, pieces, group=group, encodings=encodings))

    def _current(
        self, flat: Tensor, shards: Sequence[Sharded], own: Sequence[Piece]
    ) -> list[Encoding | None]:
        """The encoding of each shard, which is a new one if the shard has changed."""
        coded = {
            shard.parameter: flat.narrow(0, piece.start, piece.length)
            for shard, piece in zip(shards, own, strict=True)
            if not piece.exact
        }
        for parameter, key in zip(coded, checksums(list(coded.values())), strict=True):
            if parameter not in self._encodings or self._encodings[parameter].key != key:
                self._encodings[parameter] = Encoding(key)
        return [self._encodings.get(shard.parameter) for shard in shards]
