"""The order of work, and the memory that it takes."""

import random
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from ecasq_comm.codec import Codec
from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer, pipeline, plans
from ecasq_comm.exchange.call import Call
from ecasq_comm.exchange.parcels import Coder
from ecasq_comm.exchange.topology import Topology
from tests.exchange.cases import Lossless, gaussian
from tests.ranks import Pool

CALL = Call(torch.empty(0), torch.empty(0), 0, 0, True)


def logged_plan(log, name, slices, hops):
    def hop(*where):
        def start(call, wire, buffer):
            log.append(("start", *where))
            return SimpleNamespace(wait=lambda: None), lambda _: log.append(("finish", *where))

        return SimpleNamespace(nbytes=8, start=start)

    return SimpleNamespace(slices=[[hop(name, s, h) for h in range(hops)] for s in range(slices)])


def run(shapes, idle):
    """The log of a pipeline that is left to itself for `idle()` hops after each call."""
    log, line = [], pipeline.Pipeline(None)
    for name, shape in enumerate(shapes):
        line.launch(logged_plan(log, name, *shape), CALL, lambda n=name: log.append(("done", n)))
        for _ in range(idle()):
            if line:
                line.advance()
    while line:
        line.advance()
    return log


def test_slices_are_sent_before_earlier_ones_are_decoded_also_across_calls():
    log = run([(2, 1), (1, 1)], lambda: 0)
    assert [event[0] for event in log] == ["start"] * 3 + ["finish"] * 2 + [
        "done",
        "finish",
        "done",
    ]


def test_collectives_start_in_one_order_whenever_the_calls_come():
    rng = random.Random(0)
    shapes = [(rng.randint(1, 9), rng.randint(1, 4)) for _ in range(40)]
    logs = [run(shapes, lambda: rng.randrange(5)) for _ in range(10)]
    assert len({tuple(log) for log in logs}) > 1
    assert len({tuple(event for event in log if event[0] == "start") for log in logs}) == 1
    for log in logs:
        under_way = torch.tensor([{"start": 1, "finish": -1, "done": 0}[e[0]] for e in log])
        assert under_way.cumsum(0).max() <= pipeline.WINDOW + pipeline.RELAYS


@pytest.mark.parametrize(("exchange", "per_node"), [("two_hop", 1), ("hierarchical", 4)])
def test_buffers_do_not_grow_with_the_ranks(exchange, per_node):
    def buffers(size):
        topology = Topology.of(0, [str(rank // per_node) for rank in range(size)])
        coder = Coder(Codec(4), torch.zeros(4), True)
        planner = plans.Planner(topology, exchange, coder, torch.float32, torch.device("cpu"))
        return sum(hop.nbytes for chain in planner.mean([2**23], size).slices for hop in chain)

    assert buffers(512) <= 1.05 * buffers(8)


def allocations_in_steady_steps():
    reducer, flat = Reducer(Config(), codec=Lossless()), gaussian(300_000)
    with mock.patch.object(plans, "CPU_SLICE", 50_000):
        for _ in range(4):
            reducer.mean(flat).wait()
    with mock.patch.object(pipeline.torch, "empty", side_effect=torch.empty) as empty:
        for _ in range(4):
            reducer.mean(flat).wait()
    return empty.call_count


def test_a_steady_step_allocates_no_buffer():
    with Pool(2) as pool:
        assert pool.run(allocations_in_steady_steps) == [0, 0]
