"""The GPU's way through the exchange, as far as a CPU can walk it."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.overrides import TorchFunctionMode

from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer, channel, plans, stream
from ecasq_comm.exchange.call import Call
from ecasq_comm.exchange.parcels import Coder
from ecasq_comm.exchange.topology import Topology
from tests.exchange.cases import EXCHANGES, Lossless, exact_mean, gaussian
from tests.ranks import device

META = torch.device("meta")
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

    with mock.patch.object(channel, "gloo_timeout", return_value=None):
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
def test_a_steady_step_reads_nothing_on_the_host(ranks, size, options):
    ranks(size).run(steady_steps, options)


def meta_plan(numel, codec):
    coder = Coder(codec, torch.zeros(4, device=META), True)
    planner = plans.Planner(Topology.of(0, "abc"), "two_hop", coder, torch.float32, META)
    return planner.mean([numel], 3)


def test_launches_do_not_grow_with_the_bucket():
    small, large = (meta_plan(numel, Lossless()) for numel in (2**18, 2**26))
    assert list(map(len, small.slices)) == list(map(len, large.slices)) == [2]


def test_all_work_is_on_the_side_stream_and_behind_the_callers():
    """A fake device module records which stream is current at each event."""
    events, current = [], ["caller"]

    def event(name):
        return lambda *_, **__: events.append((name, current[-1]))

    side = SimpleNamespace(wait_stream=lambda other: events.append(("side waits for", other)))

    @contextlib.contextmanager
    def enter(which):
        current.append("side" if which is side else "other")
        yield
        current.pop()

    def collective(*_):
        event("collective")()
        return SimpleNamespace(wait=event("wait"))

    module = SimpleNamespace(
        Stream=lambda *_, **__: side, stream=enter, current_stream=lambda _: current[-1]
    )
    codec = SimpleNamespace(
        frame_size=Lossless().frame_size, encode=event("encode"), decode=event("decode")
    )
    flat = torch.empty(30_000, device=META)
    flat.record_stream = lambda which: events.append(("kept for side", which is side))
    with (
        mock.patch.object(torch, "get_device_module", return_value=module),
        mock.patch.object(stream, "Future") as future,
    ):
        future.return_value.set_result = event("complete")
        runner = stream.SideStream(SimpleNamespace(alltoall_base=collective), META)
        runner.submit(meta_plan(30_000, codec), Call(flat, flat, 0, 0, True))

    future.assert_called_once_with(devices=[META])
    first_hop = ["encode"] * 3 + ["collective", "wait", "decode"]
    second_hop = ["encode", "collective", "wait"] + ["decode"] * 3
    assert events == [
        ("side waits for", "caller"),
        *[("kept for side", True)] * 2,
        *[(name, "side") for name in (*first_hop, *second_hop, "complete")],
    ]
