"""The GPU's way through the exchange, as far as a CPU can walk it."""

import contextlib

import pytest
import torch
from torch.overrides import TorchFunctionMode

from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer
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
