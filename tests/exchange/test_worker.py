"""The order of the worker thread's work, and the memory that it takes."""

import random
import threading
from types import SimpleNamespace
from unittest import mock

import torch

from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer, call, plans, worker
from ecasq_comm.exchange.gloo import GlooTransport
from ecasq_comm.exchange.topology import Topology
from tests.exchange.cases import Lossless, gaussian
from tests.ranks import Pool

CALL = call.Call(torch.empty(0), torch.empty(0), 0, 0, 0, {})


def run(shapes, idle):
    """The log of a worker that is left to itself after each call for which `idle()` is true."""
    log, submitted = [], threading.Event()

    def plan(name, slices, hops):
        def exchange(index):
            def steps(call, space):
                for hop in range(hops):
                    log.append(("start", name, index, hop))
                    yield SimpleNamespace(wait=lambda: None)
                    log.append(("finish", name, index, hop))

            return plans.Slice(steps, hops)

        return plans.Plan(list(map(exchange, range(slices))), None, 0)

    transport = mock.Mock(begin=lambda _: submitted.wait())
    channel, futures = worker.Worker(transport, Topology.of(0, "ab"), Config(), None), []
    for name, shape in enumerate(shapes):
        futures.append(channel.submit(plan(name, *shape), CALL))
        if idle():
            submitted.set()
            futures[-1].wait()
            submitted.clear()
    submitted.set()
    torch.futures.wait_all(futures)
    channel.close(at_once=True)
    return log


def test_slices_are_sent_before_earlier_ones_are_decoded_also_across_calls():
    log = run([(2, 1), (1, 1)], lambda: False)
    assert [event[0] for event in log] == ["start"] * 3 + ["finish"] * 3


def test_collectives_start_in_one_order_whenever_the_calls_come():
    rng = random.Random(0)
    shapes = [(rng.randint(1, 9), rng.randint(1, 4)) for _ in range(40)]
    logs = [run(shapes, lambda: rng.random() < 0.5) for _ in range(10)]
    assert len({tuple(log) for log in logs}) > 1
    assert len({tuple(event for event in log if event[0] == "start") for log in logs}) == 1
    for log in logs:
        under_way = torch.tensor([1 if event[0] == "start" else -1 for event in log])
        assert under_way.cumsum(0).max() <= worker.WINDOW + worker.RELAYS


def steady_step(exchange):
    """What a call of two slices does, in order."""
    log, codec, transfer = [], Lossless(), GlooTransport._transfer
    codec.encode_batch = lambda *_: log.append("encode")

    def logged(*arguments):
        log.append("receive")
        send = transfer(*arguments)
        return lambda: log.append("send") or send()

    reducer, flat = Reducer(Config(exchange=exchange), codec=codec), gaussian(100_000)
    with (
        mock.patch.object(plans, "CPU_SLICE", 50_000),
        mock.patch.object(GlooTransport, "_transfer", logged),
    ):
        for _ in range(4):
            reducer.mean(flat).wait()
    log.clear()
    with mock.patch.object(call.torch, "empty", side_effect=torch.empty) as empty:
        reducer.mean(flat).wait()
    return log, empty.call_count


def test_a_steady_step_posts_each_receive_before_it_encodes_and_allocates_no_buffer():
    with Pool(2) as pool:
        assert pool.run(steady_step, "all_gather")[0] == (["receive", "encode", "send"] * 2, 0)
        assert pool.run(steady_step, "two_hop")[0][1] == 0
