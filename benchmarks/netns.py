"""Two hosts on one machine: network namespaces joined by a veth pair that `tc tbf` slows down.

Needs root and iproute2. The namespaces reach nothing but each other, and are removed afterwards.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Sequence
from contextlib import ExitStack

ADDRESSES = ("10.77.0.1", "10.77.0.2")
DEVICE = "ecasq0"
# The bucket holds this much of the link's time, which a sender may use at once after a pause.
BURST_SECONDS = 0.0005
# At least one whole segmentation-offload packet, or tbf would spend the CPU on splitting them.
MIN_BURST_BYTES = 80_000


class Link:
    """`with Link(1e9) as link: link.run([...])` runs two ranks across 1 Gbit/s, each way."""

    def __init__(self, bits_per_second: float) -> None:
        self._rate = bits_per_second
        self._names = [f"ecasq-{os.getpid()}-{uuid.uuid4().hex[:6]}-{rank}" for rank in (0, 1)]
        self._cleanup = ExitStack()

    def __enter__(self) -> "Link":
        if os.geteuid() != 0 or not (shutil.which("ip") and shutil.which("tc")):
            sys.exit("shaping a link needs root, and `ip` and `tc` from iproute2")
        with ExitStack() as cleanup:
            # By default SIGTERM ends Python at once, and the namespaces would stay.
            before = signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
            cleanup.callback(signal.signal, signal.SIGTERM, before)
            for name in self._names:
                _call(f"ip netns add {name}")
                cleanup.callback(_call, f"ip netns delete {name}")
            first, second = self._names
            _call(f"ip link add {DEVICE} netns {first} type veth peer {DEVICE} netns {second}")
            for name, address in zip(self._names, ADDRESSES, strict=True):
                _call(f"ip -n {name} address add {address}/24 dev {DEVICE}")
                _call(f"ip -n {name} link set {DEVICE} up")
                _call(f"ip -n {name} link set lo up")
            self.shape(self._rate)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def shape(self, bits_per_second: float) -> None:
        for name in self._names:
            shape_outgoing(bits_per_second, name)

    def run(self, command: Sequence[str], limit: float = 3600) -> str:
        """Run `command` as ranks 0 and 1, with torchrun's variables. Returns what rank 0 printed.

        Each rank has one thread and, where there are two, half of the cores to itself.
        """
        cores = sorted(os.sched_getaffinity(0))
        half = max(len(cores) // 2, 1)
        with ExitStack() as stack:
            output = stack.enter_context(tempfile.TemporaryFile("w+"))
            ranks = []
            for rank, own in enumerate((cores[:half], cores[-half:])):
                place = ["ip", "netns", "exec", self._names[rank]]
                pin = ["taskset", "-c", ",".join(map(str, own))]
                process = subprocess.Popen(
                    [*place, *pin, *command],
                    env=os.environ | _environment(rank),
                    stdout=subprocess.DEVNULL if rank else output,
                )
                stack.callback(process.wait)
                stack.callback(process.kill)
                ranks.append(process)
            _wait(ranks, limit)
            output.seek(0)
            return output.read()


def shape_outgoing(bits_per_second: float, namespace: str | None = None) -> None:
    """Slow down one end of a link. A rank may call this for its own end, with no `namespace`."""
    burst = max(int(bits_per_second / 8 * BURST_SECONDS), MIN_BURST_BYTES)
    _call(
        f"tc {f'-n {namespace}' if namespace else ''} qdisc replace dev {DEVICE} root tbf "
        f"rate {int(bits_per_second)}bit burst {burst} latency 100ms"
    )


def _environment(rank: int) -> dict[str, str]:
    return {
        "RANK": str(rank),
        "GROUP_RANK": str(rank),
        "WORLD_SIZE": "2",
        "LOCAL_RANK": "0",
        "LOCAL_WORLD_SIZE": "1",
        "MASTER_ADDR": ADDRESSES[0],
        "MASTER_PORT": "29500",
        "GLOO_SOCKET_IFNAME": DEVICE,
        "OMP_NUM_THREADS": "1",
        "TORCH_CPP_LOG_LEVEL": "ERROR",  # the addresses have no names, and torch would say so
    }


def _wait(ranks: Sequence[subprocess.Popen[bytes]], limit: float) -> None:
    deadline = time.monotonic() + limit
    while (codes := [process.poll() for process in ranks]) != [0, 0]:
        if any(codes):
            raise RuntimeError(f"a rank failed; the exit codes are {codes}")
        if time.monotonic() > deadline:
            raise TimeoutError(f"the ranks took over {limit} s")
        time.sleep(0.2)


def _call(command: str) -> None:
    subprocess.run(command.split(), check=True)
