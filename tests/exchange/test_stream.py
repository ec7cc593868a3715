"""The GPU's way through the exchange, as far as a CPU can walk it."""

import contextlib
from types import SimpleNamespace

import pytest
import torch
from torch.overrides import TorchFunctionMode

from benchmarks.streams import simulated
from ecasq_comm.config import Config
from ecasq_comm.exchange import Piece, Reducer, plans
from tests.exchange.cases import EXCHANGES, LIBRARIES, Lossless, as_on, exact_mean, gaussian
from tests.ranks import device

HOST_READS = {"item", "tolist", "numpy", "cpu", "nonzero", "__bool__", "__int__", "__float__"}


class NoHostReads(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        assert function.__name__ not in HOST_READS, f"read on the host by {function.__name__}"
        return function(*args, **(kwargs or {}))


def steady_steps(options):
    on_gpu = device().type == "cuda"
    # A host back end reads what it likes, so on the CPU only the exchange itself is judged.
    reducer = Reducer(Config(**options), codec=None if on_gpu else Lossless())
    flat = gaussian(60_000)
    truth, size = exact_mean(flat), torch.distributed.get_world_size()
    shards = [[(rank * 5000, 5000)] for rank in range(size)]

    def step():
        reducer.mean(flat[:9].clone())
        reducer.reduce_scatter(flat.clone(), shards, flat.new_empty(5000))
        future = reducer.mean(flat.clone(), [10_000, 50_000])
        reducer.step()
        return future

    step()
    with contextlib.ExitStack() as stack:
        stack.enter_context(NoHostReads())
        if on_gpu:
            torch.cuda.set_sync_debug_mode("error")
            stack.callback(torch.cuda.set_sync_debug_mode, "default")
        future = step()
        assert future.done()
        with pytest.raises(AssertionError, match="on the host"):
            reducer.stats()
    assert (future.wait() - truth).norm() <= (0.2 if on_gpu else 1e-6) * truth.norm()


@pytest.mark.parametrize(("size", "options"), EXCHANGES.values(), ids=EXCHANGES)
@pytest.mark.parametrize("library", LIBRARIES[1:])
def test_a_steady_step_reads_nothing_on_the_host(ranks, size, options, library):
    ranks(size).run(as_on, library, steady_steps, options)


class Marking:
    """A codec that leaves a mark on the current stream, and notes what each call was behind."""

    bits = 4

    def __init__(self, gpu):
        self._gpu, self.calls = gpu, []

    def _mark(self, name):
        self.calls.append(SimpleNamespace(name=name, stream=self._gpu.current))
        self.calls[-1].behind = self._gpu.current.behind
        self._gpu.current.wait_event({(name, len(self.calls))})

    def encode_batch(self, *_):
        self._mark("encode")

    def decode(self, *_, **__):
        self._mark("decode")

    decode_batch = decode

    def marks(self):
        return {(call.name, index + 1) for index, call in enumerate(self.calls)}


def on_meta(numel):
    return torch.empty(numel, device="meta")


@pytest.mark.parametrize("shape", [(2, 1), (8, 1), (8, 8)])
@pytest.mark.parametrize("steps", [1, 4])
def test_encoding_a_bucket_does_not_wait_for_the_collectives_of_the_last(shape, steps):
    with simulated(*shape) as gpu:
        codec = Marking(gpu)
        reducer = Reducer(Config(), gpu.group, codec=codec)
        reducer.mean(on_meta(10**6)).wait()  # connects
        for _ in range(steps):
            gpu.collectives.clear()
            futures = [reducer.mean(on_meta(2 * 10**6))]
            last = list(gpu.collectives)
            codec.calls.clear()
            futures.append(reducer.mean(on_meta(3 * 10**6)))
            for future in futures:
                future.wait()
            reducer.step()
    encode, *_, decode = codec.calls
    # Under `hierarchical`, its node's mean follows the last bucket's on the node's fast links.
    assert [each.name for each in last if each in encode.behind] == ["reduce-scatter"][
        : shape[1] - 1
    ]
    assert last[-1 - (shape[1] > 1)] in decode.behind


@pytest.mark.parametrize("numel", [10**6, 10**8])
def test_all_work_lies_between_the_callers_before_and_after(numel):
    with simulated(3) as gpu:
        codec, flat, caller = Marking(gpu), on_meta(numel), gpu.current
        reducer = Reducer(Config(), gpu.group, codec=codec)
        for step in range(3):
            caller.wait_event({("backward", step)})
            codec.calls.clear()
            gpu.recorded.clear()
            caller.behind -= {(name, n) for name in ("encode", "decode") for n in range(99)}
            future = reducer.mean(flat)
            assert not caller.behind & {gpu.collectives[-1]}
            assert future.wait() is flat
            assert caller.behind >= {*gpu.collectives, *codec.marks()}
            streams = {call.stream for call in codec.calls}
            assert caller not in streams
            assert len(streams) == (2 if step and numel > plans.MAX_SLICE else 1)
            assert gpu.recorded == {(id(flat), stream) for stream in streams}
            assert all(("backward", step) in call.behind for call in codec.calls)
    assert [call.name for call in codec.calls[:4]] == ["encode", "decode"] * 2


def test_a_plan_that_recurs_on_the_other_stream_waits_for_its_tables():
    with simulated(3) as gpu:
        codec = Marking(gpu)
        reducer = Reducer(Config(), gpu.group, codec=codec)
        reducer.mean(on_meta(10**6))
        first_run = codec.marks()
        reducer.mean(on_meta(10**6))
    assert codec.calls[4].stream is not codec.calls[0].stream
    assert first_run <= codec.calls[4].behind


def test_gathers_wait_neither_for_gradients_nor_on_the_callers_communicator():
    with simulated(4) as gpu:
        codec, spans = Marking(gpu), [[(rank * 10**5, 10**5)] for rank in range(4)]
        reducer = Reducer(Config(weight_bits=6), gpu.group, codec=codec)
        reducer.reduce_scatter(on_meta(4 * 10**5), spans, on_meta(10**5))
        gradients = {*gpu.collectives, *codec.marks()}
        reducer.all_gather(on_meta(4 * 10**5), [[Piece(*span)] for (span,) in spans]).wait()
    assert gpu.collectives[-1] in gpu.current.behind
    assert not gradients & gpu.current.behind


def collectives_of(shape, call):
    with simulated(*shape) as gpu:
        reducer = Reducer(Config(), gpu.group, codec=Marking(gpu))
        for _ in range(2):
            gpu.collectives.clear()
            call(reducer)
    assert all(all(each.sent) for each in gpu.collectives)
    return [(each.name, each.communicator.size()) for each in gpu.collectives]


def test_each_hop_is_the_collective_that_suits_it_among_the_ranks_that_take_part():
    def mean(reducer):
        reducer.mean(on_meta(5_000_003), [3, 5_000_000])

    def scatter(lengths):
        shards = [[(rank * 10**5, length)] for rank, length in enumerate(lengths)]
        flat, out = on_meta(len(lengths) * 10**5), on_meta(lengths[0])
        return lambda reducer: reducer.reduce_scatter(flat, shards, out)

    assert collectives_of((2, 1), mean) == [("all-gather", 2)]
    assert collectives_of((64, 1), mean) == [("all-to-all", 64), ("all-gather", 64)]
    across = [("all-to-all", 3), ("all-gather", 3)]
    assert collectives_of((3, 8), mean) == [("reduce-scatter", 8), *across, ("all-gather", 8)]
    assert collectives_of((3, 8), scatter([10**5] * 24)) == [("reduce-scatter", 8), across[0]]
    # A bucket of ZeRO's often has one owner.
    assert collectives_of((3, 8), scatter([10**5] + [0] * 23)) == [("messages", 8), ("messages", 3)]


def test_capture_in_a_cuda_graph_is_refused():
    with simulated(2) as gpu:
        reducer = Reducer(Config(), gpu.group, codec=Marking(gpu))
        reducer.mean(on_meta(10**4))
        gpu.capturing = True
        with pytest.raises(RuntimeError, match="CUDA graph"):
            reducer.mean(on_meta(10**4))
