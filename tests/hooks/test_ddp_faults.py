"""Ranks that die, stall, disagree or raise. None of it may hang, abort or pass unseen."""

import contextlib
import gc
import os
import signal
import threading
import time
from datetime import timedelta
from unittest import mock

import pytest
import torch.distributed as dist

from ecasq_comm.backends.host import HostBackend
from ecasq_comm.codec import FORMAT_VERSION
from ecasq_comm.exchange import handshake
from ecasq_comm.hooks import ECASQState
from tests.exchange.cases import EXCHANGES, assert_same_bits, counting_bytes, gaussian
from tests.hooks.test_ddp import Run
from tests.hooks.workload import both_coders
from tests.ranks import Pool

every_exchange = pytest.mark.parametrize(("size", "options"), EXCHANGES.values(), ids=EXCHANGES)
BUCKETS = {"bucket_cap_mb": 0.06}
LONG = 600  # a timeout that no test may wait for


def until(condition, limit=30):
    deadline = time.monotonic() + limit
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def lose_the_last_rank(options, fault, folder):
    """It fails between forward and backward. The others note that their backward raised."""
    dist.barrier()
    group = dist.new_group(timeout=timedelta(seconds=4 if fault == "stalls" else LONG))
    run = Run(ECASQState(group, **options), process_group=group, **BUCKETS)
    run.train(range(2))
    loss, survivors = run.loss(2), dist.get_world_size() - 1
    (folder / f"ready{dist.get_rank()}").touch()
    if dist.get_rank() < survivors:
        with pytest.raises(RuntimeError, match="the ECASQ exchange failed"):
            loss.backward()
        (folder / f"raised{dist.get_rank()}").touch()
    elif fault == "dies":
        until(lambda: len(list(folder.glob("ready*"))) > survivors)
        os.kill(os.getpid(), signal.SIGKILL)
    until(lambda: len(list(folder.glob("raised*"))) == survivors)


@every_exchange
@pytest.mark.parametrize("fault", ["dies", "stalls"])
def test_a_lost_peer_raises_in_backward(size, options, fault, tmp_path):
    with Pool(size) as pool:
        pool.run(lose_the_last_rank, options, fault, tmp_path, dying=[size - 1] * (fault == "dies"))
    assert len(list(tmp_path.glob("raised*"))) == size - 1


def fail_in_the_worker(options, method):
    state = ECASQState(**options)
    run = Run(state, **BUCKETS)
    run.train(range(2))
    dist.barrier()
    guilty = dist.get_rank() == 0
    broken = mock.patch.object(HostBackend, method, side_effect=ArithmeticError("no such sum"))
    words = "ArithmeticError: no such sum" if guilty else "the ECASQ exchange failed"
    # A peer that had all its frames before the failure learns of it a step later.
    with broken if guilty else contextlib.nullcontext(), pytest.raises(RuntimeError, match=words):
        run.train(range(2, 4))
    with pytest.raises(RuntimeError, match=words):
        state.mean(gaussian(10)).wait()


@every_exchange
@pytest.mark.parametrize("method", ["encode", "decode"])
def test_an_exception_in_the_worker_reaches_every_rank_at_once(size, options, method):
    with Pool(size, timeout=LONG) as pool:
        pool.run(fail_in_the_worker, options, method, limit=60)


def disagree(options, newer):
    odd = dist.get_rank() == dist.get_world_size() - 1
    run = Run(ECASQState(**(options if odd else {})))
    with (
        mock.patch.object(handshake, "FORMAT_VERSION", FORMAT_VERSION + (odd and newer)),
        counting_bytes() as sent,
        pytest.raises(ValueError, match="disagree") as error,
    ):
        run.train(range(1))
    return str(error.value), sent[0]


@pytest.mark.parametrize(
    ("options", "newer", "words"),
    [
        ({"bits": 2}, False, "bits is 4.0 on rank 0 but 2.0 on rank 2"),
        ({"coder": "rans"}, False, "coder is 'auto' on rank 0 but 'rans'"),
        ({"exchange": "all_gather"}, False, "exchange is 'auto' on rank 0 but 'all_gather'"),
        ({"warmup_steps": 5, "seed": 1}, False, "; warmup_steps is 0"),
        ({}, True, f"frame format version is {FORMAT_VERSION} on rank 0 but {FORMAT_VERSION + 1}"),
    ],
)
def test_ranks_that_differ_are_told_how_before_any_frame(ranks, options, newer, words):
    for message, sent in ranks(3).run(disagree, options, newer):
        assert words in message
        assert sent < 4000


def mixed_backends(coder):
    run = Run(ECASQState(backend="reference" if dist.get_rank() else "auto", coder=coder))
    run.train(range(2))
    assert_same_bits(run.weights())


@both_coders
def test_ranks_may_differ_in_their_back_end(ranks, coder):
    ranks(2).run(mixed_backends, coder)


def states_come_and_go():
    def held():
        gc.collect()
        return threading.active_count(), *(
            len(os.listdir(f"/proc/self/{d}")) for d in ("task", "fd")
        )

    before = held()
    for _ in range(5):
        Run(ECASQState()).train(range(2))
    until(lambda: held() == before)


def test_a_dropped_state_gives_back_its_threads_and_sockets():
    with Pool(2) as pool:
        pool.run(states_come_and_go)
