"""Starts jobs as users do, under a time limit."""

import contextlib
import os
import signal
import socket
import subprocess
import sys

TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--nproc-per-node", "2"]


def deepspeed_launcher():
    # Below the ephemeral ports, one of which gloo might take before DeepSpeed listens.
    for port in range(20_000 + os.getpid() % 10_000, 32_768):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            break
    where = ["--master_addr", "127.0.0.1", "--master_port", str(port)]
    return ["-m", "deepspeed.launcher.runner", "--num_accelerators", "2", *where]


def launch(*arguments, cwd, limit=250):
    """All that `python arguments` printed. It must succeed."""
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as job:
        try:
            output, _ = job.communicate(timeout=limit)
        except BaseException:
            os.killpg(job.pid, signal.SIGTERM)  # on which both launchers stop their ranks
            raise
    assert job.returncode == 0, output
    return output
