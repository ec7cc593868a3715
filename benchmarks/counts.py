"""What an exchange asks of a GPU, counted without one: launches, host time, traffic and memory.

The real reducer, plans and back end run on `meta` tensors. No kernel and no collective runs.
"""

import argparse
import math
import time
import weakref
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.gradients import BUCKET_VALUES
from benchmarks.launches import bytes_moved, longest_chain, recording
from benchmarks.link.report import table
from benchmarks.streams import Gpu, simulated
from ecasq_comm.backends.triton.launch import Kernel
from ecasq_comm.codec import Codec
from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer

SHAPES = ((2, 1), (8, 1), (64, 1), (8, 8))  # nodes, and ranks in each
PARAMETERS = 12
MODEL_VALUES = 10**9
# What one launch of a `_foreach_` operation takes on CUDA: pairs of tensors, and chunks of values.
_FOREACH_TENSORS, _FOREACH_CHUNKS, _CHUNK = 64, 320, 65_536


@dataclass(frozen=True)
class Case:
    nodes: int
    per_node: int = 1
    scatter: bool = False
    exchange: str = "auto"
    coder: str = "auto"

    def call(self, gpu: Gpu, numel: int) -> Callable[[], None]:
        """Reduces PARAMETERS equal parameters, laid out as by DDP or, to scatter, as by FSDP2."""
        config = Config(backend="triton", exchange=self.exchange, coder=self.coder)
        reducer, size = Reducer(config, gpu.group), gpu.group.size()
        share = numel // PARAMETERS // size
        flat = torch.empty(share * PARAMETERS * size, device="meta")
        out = flat.new_empty(share * PARAMETERS)
        starts = range(0, len(flat), share)
        spans = [(start, share) for start in starts]
        shards = [spans[at : at + PARAMETERS] for at in range(0, len(spans), PARAMETERS)]

        def run() -> None:
            if self.scatter:
                reducer.reduce_scatter(flat, shards, out).wait()
            else:
                reducer.mean(flat, [share * size] * PARAMETERS).wait()

        return run


class Counts(NamedTuple):
    triton: int  # launches
    launches: int  # with torch's, and one for each collective
    chain: int
    moved: float  # bytes in device memory, for each value that is encoded
    empty_sends: int


class TorchWork(TorchDispatchMode):
    """Counts torch's launches, and its memory as the allocator would: a pool for each stream."""

    def __init__(self, gpu: Gpu) -> None:
        super().__init__()
        self._gpu, self.launches = gpu, 0
        self._held, self.peaks = Counter(), Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        name, given = operation.__name__, _storages((args, kwargs))
        if name.startswith("_foreach_"):
            chunks = sum(math.ceil(each.numel() / _CHUNK) for each in args[0])
            self.launches += math.ceil(
                max(len(args[0]) / _FOREACH_TENSORS, chunks / _FOREACH_CHUNKS)
            )
        elif (given or _storages(result)) and not operation.is_view and "empty" not in name:
            self.launches += 1
        for key, storage in _storages(result).items():
            if key not in given:
                stream, nbytes = self._gpu.current, storage.nbytes()
                self._held[stream] += nbytes
                self.peaks[stream] = max(self.peaks[stream], self._held[stream])
                weakref.finalize(storage, self._held.subtract, {stream: nbytes})
        return result


def _storages(tree: object) -> dict[int, torch.UntypedStorage]:
    tensors = [each for each in tree_leaves(tree) if torch.is_tensor(each) and each.is_meta]
    return {id(storage): storage for storage in (each.untyped_storage() for each in tensors)}


def count(case: Case, numel: int = BUCKET_VALUES) -> Counts:
    """Of a steady call."""
    with simulated(case.nodes, case.per_node) as gpu, recording() as launches:
        call = case.call(gpu, numel)
        for _ in range(2):  # once on each stream
            call()
        launches.clear()
        gpu.collectives.clear()
        spy = mock.patch.object(
            Codec, "encode_batch", autospec=True, side_effect=Codec.encode_batch
        )
        with TorchWork(gpu) as work, spy as encode:
            call()
    encoded = sum(layout.numel for each in encode.call_args_list for layout in each.args[2].layouts)
    everything = len(launches) + work.launches + len(gpu.collectives)
    empty = sum(not size for each in gpu.collectives for size in each.sent)
    moved = bytes_moved(launches) / encoded
    return Counts(len(launches), everything, longest_chain(launches), moved, empty)


def _skip(*_: object) -> None:
    """Unlike a recorded launch or a mock's, it does not keep its scratch memory alive."""


def extra_memory(case: Case, numel: int = MODEL_VALUES) -> int:
    """The most bytes that two calls take besides the bucket: the first, and one on both streams."""
    unrecorded = mock.patch.object(Kernel, "__call__", _skip)
    with simulated(case.nodes, case.per_node) as gpu, recording(), unrecorded:
        call = case.call(gpu, numel)
        with TorchWork(gpu) as work:
            for _ in range(2):
                call()
    return sum(work.peaks.values())


def host_seconds(case: Case, repeats: int) -> float:
    """The least processor time of a steady call, down to Triton's call of the binary."""
    with simulated(case.nodes, case.per_node) as gpu, recording(dispatch=True) as launches:
        call, times = case.call(gpu, BUCKET_VALUES), []
        for _ in range(repeats):
            start = time.thread_time()
            call()
            times.append(time.thread_time() - start)
            launches.clear()
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coder", default="auto")
    parser.add_argument("--repeats", type=int, default=50)
    arguments = parser.parse_args()
    heads = ["Call", "Ranks", "Triton launches", "All launches", "Host ms", "Longest chain"]
    heads += ["Bytes moved a value", "Empty sends", "Extra GB for 10⁹ values"]
    print(table(heads, []))
    for scatter in (False, True):
        for nodes, per_node in SHAPES:
            case = Case(nodes, per_node, scatter, coder=arguments.coder)
            counts = count(case)
            cells = [
                "reduce-scatter" if scatter else "mean",
                f"{nodes} × {per_node}" if per_node > 1 else nodes,
                counts.triton,
                counts.launches,
                f"{1000 * host_seconds(case, arguments.repeats):.2f}",
                counts.chain,
                f"{counts.moved:.1f}",
                counts.empty_sends,
                f"{extra_memory(case) / 1e9:.2f}",
            ]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
