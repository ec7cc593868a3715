"""The pool must be able to fail a test, and its count of bytes must be true."""

import os
import time

import pytest
import torch
import torch.distributed as dist

from tests.ranks import Pool, RankError, socket_bytes


def send_a_megabyte():
    before = socket_bytes()
    (dist.recv if dist.get_rank() else dist.send)(torch.zeros(250_000), 1 - dist.get_rank())
    dist.barrier()
    return socket_bytes() - before


def misbehave(how):
    if dist.get_rank() == 1:
        {"raised": lambda: 1 / 0, "died": lambda: os._exit(1), "took": lambda: time.sleep(9)}[how]()


def test_socket_bytes_counts_what_was_sent():
    with Pool(2) as pool:
        sender, receiver = pool.run(send_a_megabyte)
    assert 1_000_000 <= sender < 1_001_000
    assert receiver < 1_000


@pytest.mark.parametrize("how", ["raised", "died", "took"])
def test_a_failing_rank_fails_the_run_and_is_replaced(how):
    with Pool(2) as pool:
        pool.run(dist.barrier)
        with pytest.raises(RankError, match=rf"1\]? {how}"):
            pool.run(misbehave, how, limit=1 if how == "took" else 60)
        assert pool.run(dist.get_rank) == [0, 1]
