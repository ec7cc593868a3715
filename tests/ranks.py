"""Real ranks for tests: a pool of processes in one process group, with time limits."""

import contextlib
import faulthandler
import functools
import multiprocessing
import os
import pickle
import shutil
import socket
import struct
import tempfile
import time
import traceback
from datetime import timedelta
from importlib.util import find_spec
from multiprocessing import forkserver
from multiprocessing.connection import wait
from unittest import mock

import torch
import torch.distributed as dist

# Ranks are forked from a server that has imported these once, so that a pool starts in a moment.
_PRELOADED = ["torch", "torch._dynamo", "pytest", "ecasq_comm.hooks"]
_PRELOADED += [f"torch.distributed.{name}" for name in ("checkpoint", "fsdp", "optim")]
# tcpi_notsent_bytes, tcpi_bytes_sent and tcpi_bytes_retrans of Linux's struct tcp_info.
_TCP_INFO = struct.Struct("=144xI52xQQ")


class RankError(AssertionError):
    """A rank raised, died or overran its time limit."""


class Pool:
    """`size` processes that share a default process group, started on first use.

    After a failure the ranks are replaced, since their group is in an unknown state. `timeout` is
    the group's. With `env`, or on NCCL, ranks are fresh interpreters. Else the slow imports that
    `preload` names are done once for all pools that name the same.
    """

    def __init__(self, size, *, backend="gloo", timeout=60.0, env=None, preload=()):
        self.size = size
        self._preload = tuple(preload)
        self._setup = (size, backend, timeout)
        self._env = env or {}
        self._fresh = bool(env) or backend != "gloo"
        self._ranks = []

    def run(self, function, *args, limit=120.0, dying=(), **kwargs):
        """Call a module-level function on every rank, and return the results in rank order.

        The ranks in `dying` are meant to die, and give None.
        """
        if not self._ranks:
            self._start()
        try:
            for _, pipe in self._ranks:
                pipe.send_bytes(pickle.dumps((function, args, kwargs, limit)))
            return self._collect(limit, dying)
        except BaseException:
            self.close()
            raise

    def close(self):
        for process, pipe in self._ranks:
            process.kill()
            process.join()
            pipe.close()
        if self._ranks:
            shutil.rmtree(self._folder)
        self._ranks = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _start(self):
        connect = _fork_server(self._preload).connect_to_new_process
        context = multiprocessing.get_context("spawn" if self._fresh else "forkserver")
        self._folder = tempfile.mkdtemp(prefix="ranks")
        with (
            _environment(self._env),
            mock.patch.object(forkserver, "connect_to_new_process", connect),
        ):
            for rank in range(self.size):
                ours, theirs = context.Pipe()
                arguments = (theirs, rank, *self._setup, f"{self._folder}/store")
                process = context.Process(target=_serve, args=arguments)
                process.start()
                theirs.close()
                self._ranks.append((process, ours))

    def _collect(self, limit, dying):
        deadline = time.monotonic() + limit
        waiting = {pipe: rank for rank, (_, pipe) in enumerate(self._ranks)}
        results = [None] * self.size
        while waiting:
            ready = wait(list(waiting), max(deadline - time.monotonic(), 0))
            if not ready:
                raise RankError(f"ranks {sorted(waiting.values())} took over {limit} s")
            for pipe in ready:
                rank = waiting.pop(pipe)
                try:
                    results[rank], failure = pickle.loads(pipe.recv_bytes())
                except (EOFError, ConnectionError):
                    if rank in dying:
                        continue
                    raise RankError(f"rank {rank} died") from None
                if failure:
                    raise RankError(f"rank {rank} raised:\n{failure}")
        return results


def device():
    """The device of this rank: its GPU under NCCL, else the CPU."""
    if dist.get_backend() == "nccl":
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("cpu")


def socket_bytes():
    """Bytes that this process has written to its open TCP sockets, by the kernel's count."""
    return sum(bytes_by_socket().values())


def bytes_by_socket():
    counts = {}
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        with contextlib.suppress(OSError):  # closed meanwhile, or not TCP
            if (name := os.readlink(f"/proc/self/fd/{descriptor}")).startswith("socket:"):
                with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as copy:
                    info = copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                queued, sent, resent = _TCP_INFO.unpack(info)
                counts[name] = queued + sent - resent
    return counts


@functools.cache
def _fork_server(preload):
    """multiprocessing has one server, whose imports would reach every test. These are ours."""
    server = forkserver.ForkServer()
    installed = [name for name in preload if find_spec(name.partition(".")[0])]
    server.set_forkserver_preload([*_PRELOADED, *installed])
    return server


@contextlib.contextmanager
def _environment(changes):
    before = dict(os.environ)
    os.environ.update(changes)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def _serve(pipe, rank, size, backend, timeout, store):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), GLOO_SOCKET_IFNAME="lo")
    os.environ.update(WORLD_SIZE=str(size), LOCAL_WORLD_SIZE=str(size))
    torch.set_num_threads(1)
    if backend == "nccl":
        torch.cuda.set_device(rank)
    dist.init_process_group(
        backend, f"file://{store}", timedelta(seconds=timeout), world_size=size, rank=rank
    )
    with contextlib.suppress(EOFError):
        while True:
            request = pipe.recv_bytes()
            try:
                function, args, kwargs, limit = pickle.loads(request)
                # Shows where a rank hangs, shortly before the pool gives up on it.
                faulthandler.dump_traceback_later(0.95 * limit)
                reply = pickle.dumps((function(*args, **kwargs), None))
            except BaseException:
                reply = pickle.dumps((None, traceback.format_exc()))
            faulthandler.cancel_dump_traceback_later()
            pipe.send_bytes(reply)
