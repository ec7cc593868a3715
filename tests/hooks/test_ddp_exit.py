"""A program that used the hook ends cleanly, however it ends.

The pool's ranks skip Python's shutdown, so this file is also a script, which forks ranks that
go through all of it.
"""

import os
import select
import signal
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch._dynamo  # DDP needs it; imported once, before the forks
import torch.distributed as dist

from ecasq_comm.hooks import ECASQState
from tests.exchange.cases import gaussian
from tests.hooks.test_ddp import Run

ENDINGS = {
    "returns": [0, 0],
    "destroys the group": [0, 0],
    "starts anew": [0, 0],
    "leaves an exchange unanswered": [0, 0],
    "raises": [1, 1],
    "is interrupted": [-signal.SIGINT, -signal.SIGINT],
    "is interrupted on one rank": [-signal.SIGINT, 1],
}


def join_group(rank, store):
    dist.init_process_group("gloo", f"file://{store}", timedelta(minutes=10), 2, rank)


def rank_main(rank, ending, store, ready, released):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    torch.set_num_threads(1)
    join_group(rank, store)
    state = ECASQState()
    run = Run(state, bucket_cap_mb=0.06)
    run.train(range(3))
    if ending in ("destroys the group", "starts anew"):
        dist.destroy_process_group()
    if ending == "starts anew":
        join_group(rank, f"{store}-again")
        Run(state).train(range(2))
    if ending == "leaves an exchange unanswered":
        # Rank 1 stays, silent, until rank 0 is gone.
        os.read(released, 1) if rank else state.mean(gaussian(50_000))
    if ending == "raises":
        raise OSError("the disk is full")
    if "interrupted" in ending:
        os.write(ready, b".")
        run.train(range(10**9))
    return run


def script(ending, store):
    """In the parent, prints the exit codes. In a rank, returns what must live until exit."""
    (is_ready, ready), (released, release), pids = os.pipe(), os.pipe(), []
    for rank in range(2):
        if not (pid := os.fork()):
            signal.alarm(60)
            return rank_main(rank, ending, store, ready, released)
        pids.append(pid)
    if "interrupted" in ending:
        for _ in pids:
            assert select.select([is_ready], [], [], 60)[0]
            os.read(is_ready, 1)
        time.sleep(0.2)
        for pid in pids[:1] if "one rank" in ending else pids:
            os.kill(pid, signal.SIGINT)
    codes = []
    for pid in pids:
        codes.append(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os.write(release, b".")
    print(f"{ending}: {codes}", flush=True)
    return None


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    return subprocess.run(
        [sys.executable, "-m", "tests.hooks.test_ddp_exit", tmp_path_factory.mktemp("stores")],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
        timeout=280,
    )


@pytest.mark.parametrize("ending", ENDINGS)
def test_the_process_ends_cleanly(outcome, ending):
    assert f"{ending}: {ENDINGS[ending]}" in outcome.stdout.splitlines(), outcome.stderr
    for trouble in ("terminate called", "Exception ignored", "Exception in thread"):
        assert trouble not in outcome.stderr


if __name__ == "__main__":
    for index, name in enumerate(ENDINGS):
        if alive := script(name, f"{sys.argv[1]}/{index}"):
            break
