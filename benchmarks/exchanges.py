"""Bytes, error and codec work per rank for each exchange: measured, and simulated beyond that."""

import argparse
from dataclasses import dataclass
from itertools import product
from types import SimpleNamespace

import torch
import torch.distributed as dist

from benchmarks.gradients import BUCKET_VALUES
from benchmarks.link.report import table
from ecasq_comm.codec import Codec, LambdaCache, Layout, RandomKey
from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer
from ecasq_comm.exchange.call import Call
from ecasq_comm.exchange.stream import SideStreams
from ecasq_comm.exchange.subgroup import Complete, Subgroup
from ecasq_comm.exchange.topology import Topology
from tests.exchange.cases import vnmse
from tests.ranks import Pool, socket_bytes

SCATTER = "reduce-scatter"
EXCHANGES = ("all_gather", "two_hop", "hierarchical", SCATTER)
MEASURED = (2, 3, 4, 5, 8)
SIMULATED = (8, 64, 256, 1024)
SIMULATED_NODE = 8  # ranks
ENOUGH_SENDERS = 8
LEFT, RIGHT = ["Exchange", "Ranks", "Bits sent"], ["vNMSE", "Encoded", "Decoded"]


@dataclass(frozen=True)
class Case:
    exchange: str
    size: int
    per_node: int
    bits: float

    @property
    def config(self) -> Config:
        exchange = "two_hop" if self.exchange == SCATTER else self.exchange
        return Config(self.bits, exchange=exchange, ranks_per_node=self.per_node)

    @property
    def shards(self) -> list[list[tuple[int, int]]]:
        length = BUCKET_VALUES // self.size
        return [[(rank * length, length)] for rank in range(self.size)]

    @property
    def label(self) -> list[str]:
        nodes = f"{self.size // self.per_node} × {self.per_node}"
        return [self.exchange, nodes if self.exchange == "hierarchical" else str(self.size)]


class Counting(Codec):
    """Notes the values that it codes. A dry one does nothing else."""

    def __init__(self, bits: float, dry: bool) -> None:
        super().__init__(bits)
        self.dry, self.encoded = dry, 0
        self.decodes: list[tuple[int, int]] = []  # frames, and values in each

    def encode_batch(self, x, batch, *rest):
        self.encoded += sum(layout.numel for layout in batch.layouts)
        if not self.dry:
            super().encode_batch(x, batch, *rest)

    def decode(self, frames, layout, out, weight=1.0, kept=None):
        self.decodes.append((len(frames), layout.numel))
        if not self.dry:
            super().decode(frames, layout, out, weight, kept=kept)

    def decode_batch(self, buffer, batch, out):
        self.decodes += [(1, layout.numel) for layout in batch.layouts]
        if not self.dry:
            super().decode_batch(buffer, batch, out)

    def work(self) -> list[float]:
        decoded = sum(frames * numel for frames, numel in self.decodes)
        return [self.encoded / BUCKET_VALUES, decoded / BUCKET_VALUES]


def gradient(rank: int, numel: int) -> torch.Tensor:
    return torch.randn(numel, generator=torch.Generator().manual_seed(rank))


def measure(case: Case) -> list[float]:
    """On a real rank: bits a value on its sockets, the error, and its codec's work."""
    codec = Counting(case.bits, dry=False)
    reducer = Reducer(case.config, codec=codec)
    reducer.mean(torch.zeros(1)).wait()  # the handshake
    flat = gradient(dist.get_rank(), BUCKET_VALUES)
    dist.all_reduce(truth := flat / case.size)
    before = socket_bytes()
    if case.exchange == SCATTER:
        truth = truth.narrow(0, *case.shards[dist.get_rank()][0])
        got = reducer.reduce_scatter(flat, case.shards, torch.empty_like(truth)).wait()
    else:
        got = reducer.mean(flat).wait()
    return [8 * (socket_bytes() - before) / BUCKET_VALUES, vnmse(got, truth), *codec.work()]


def simulate(case: Case) -> list[float]:
    """Walk rank 0's real plan without a network, then send one of its shards through the codec."""
    codec, sent = Counting(case.bits, dry=True), [0] * case.size

    def transfer(receives, sends):
        for peer, tensor in sends:
            sent[peer] += tensor.nbytes
        return Complete

    topology = Topology.of(0, [str(rank // case.per_node) for rank in range(case.size)])
    transport = SimpleNamespace(subgroup=lambda members, queue=0: Subgroup(members, 0, transfer))
    flat = torch.zeros(BUCKET_VALUES)
    channel = SideStreams(transport, flat.device, topology, case.config, codec)
    if case.exchange == SCATTER:
        plan = channel.planner(flat.dtype).reduce_scatter(case.shards, case.size)
    else:
        plan = channel.planner(flat.dtype).mean([BUCKET_VALUES], case.size)
    channel.submit(plan, Call(flat, flat, 0, 0, 0, {}))
    bits = [8 * sum(sent[first:]) / BUCKET_VALUES for first in (1, case.per_node)]
    again = any(frames == 1 for frames, _ in codec.decodes)
    return [*bits, shard_error(case.bits, *codec.decodes[0], again), *codec.work()]


def shard_error(bits: float, senders: int, numel: int, again: bool) -> float:
    """The error of a sum of frames, which its owner may encode `again`."""
    codec, layout, memory = Codec(bits), Layout.of([numel]), LambdaCache.new()
    frame = torch.empty(1, codec.frame_size(layout), dtype=torch.uint8)

    def round_trip(x: torch.Tensor, draw: RandomKey) -> torch.Tensor:
        codec.encode(x, layout, draw, memory, frame[0])
        codec.decode(frame, layout, x)
        return x

    truth, got = torch.zeros(numel), torch.zeros(numel)
    # Dithered senders err independently, so more of them leave the first hop's vNMSE as it is.
    for rank in range(senders if again else min(senders, ENOUGH_SENDERS)):
        truth += (x := gradient(rank, numel))
        got += round_trip(x, RandomKey(0, 0, 0, rank, paired=False))
    return vnmse(round_trip(got, RandomKey(0, 0, 1)) if again else got, truth)


def show(case: Case, figures: list[float]) -> None:
    *bits, error, encoded, decoded = figures
    cells = [*(f"{b:.2f}" for b in bits), f"{error:.4f}", f"{encoded:.2f}", f"{decoded:.2f}"]
    print(f"| {' | '.join([*case.label, *cells])} |", flush=True)


def measured(bits: float) -> None:
    print("Measured, on the worst rank:\n", table([*LEFT, *RIGHT], []), sep="\n")
    for exchange, size in product(EXCHANGES, MEASURED):
        nested = exchange == "hierarchical"
        if not nested or size in (4, 8):
            case = Case(exchange, size, size // 2 if nested else 1, bits)
            with Pool(size) as pool:
                show(case, torch.tensor(pool.run(measure, case)).amax(0).tolist())


def simulated(bits: float) -> None:
    print("\nSimulated:\n", table([*LEFT, "Of them off the node", *RIGHT], []), sep="\n")
    for exchange, size in product(EXCHANGES, SIMULATED):
        if exchange != "hierarchical" or size > SIMULATED_NODE:
            case = Case(exchange, size, SIMULATED_NODE, bits)
            show(case, simulate(case))


def main() -> None:
    parts = {"measured": measured, "simulated": simulated}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bits", type=float, default=4.0)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.bits)


if __name__ == "__main__":
    main()
