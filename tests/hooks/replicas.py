"""torchft's real lighthouse and managers, each in a process of its own, on loopback only."""

import contextlib
import ipaddress
import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist

from tests.ranks import Pool

LOOPBACK = "127.0.0.1"
TIMEOUT = timedelta(seconds=20)
_lighthouses = []


def _import_torchft():
    os.environ["TORCHFT_USE_OTEL"] = "false"  # it exports no telemetry, whatever the shell says
    os.environ.setdefault("RUST_LOG", "error")
    import torchft.coordination

    return torchft


def _start_lighthouse(min_replicas):
    while _lighthouses:
        _lighthouses.pop().shutdown()
    server = _import_torchft().coordination.LighthouseServer(
        f"{LOOPBACK}:0",
        min_replicas,
        join_timeout_ms=20_000,
        quorum_tick_ms=10,
        heartbeat_timeout_ms=1500,
    )
    _lighthouses.append(server)
    assert_loopback_only()
    return f"http://{LOOPBACK}:{server.address().rpartition(':')[2]}"


class Cluster:
    """Processes for replicas, which share no process group, and one for the lighthouse."""

    def __init__(self, size, ranks=1):
        self.pools = [Pool(ranks) for _ in range(size)]
        self._lighthouse = Pool(1)

    def lighthouse(self, min_replicas):
        """The address of a new lighthouse."""
        return self._lighthouse.run(_start_lighthouse, min_replicas)[0]

    def run(self, size, function, *args, **kwargs):
        """What `function(lighthouse, index, ...)` gives on the first rank of `size` replicas."""
        address = self.lighthouse(size)
        self.warm_up(size)
        with ThreadPoolExecutor(size) as threads:
            jobs = [
                threads.submit(pool.run, function, address, index, *args, **kwargs)
                for index, pool in enumerate(self.pools[:size])
            ]
            return [job.result()[0] for job in jobs]

    def warm_up(self, size):
        """Start the processes one by one, as pools change the environment meanwhile."""
        for pool in self.pools[:size]:
            pool.run(os.getpid)

    def close(self):
        for pool in [*self.pools, self._lighthouse]:
            pool.close()


@contextlib.contextmanager
def manager_of(lighthouse, name, parts=(), **options):
    """A manager that heals `parts`, objects with a state_dict. It is shut down afterwards."""
    torchft = _import_torchft()
    from torchft.checkpointing.pg_transport import PGTransport

    def load(states):
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)

    # Left alone, the store, the manager and the server for healing listen on every interface.
    listener = socket.create_server((LOOPBACK, 0))
    port = listener.getsockname()[1]
    store = dist.TCPStore(
        LOOPBACK, port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach()
    )
    rank, ranks, ports = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]), [store.port]
    if ranks > 1:
        dist.broadcast_object_list(ports)
    group, server = torchft.ProcessGroupGloo(TIMEOUT), torchft.manager.ManagerServer
    with mock.patch(
        "torchft.manager.ManagerServer", lambda **given: server(**given | {"bind": f"{LOOPBACK}:0"})
    ):
        manager = torchft.Manager(
            group,
            load,
            lambda: [part.state_dict() for part in parts],
            min_replica_size=1,
            timeout=TIMEOUT,
            rank=rank,
            world_size=ranks,
            store_addr=LOOPBACK,
            store_port=ports[0],
            lighthouse_addr=lighthouse,
            replica_id=name,
            hostname=LOOPBACK,
            checkpoint_transport=PGTransport(group, TIMEOUT, torch.device("cpu")),
            **{"use_async_quorum": False} | options,
        )
    try:
        yield manager
        assert_loopback_only()
        assert not torchft.otel._LOGGER_PROVIDER
        if ranks > 1:
            dist.barrier()  # the first rank serves the others
    finally:
        manager.shutdown()
        group.shutdown()


def open_sockets():
    """The inodes of this process's sockets."""
    inodes = []
    for descriptor in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):  # closed meanwhile
            if (target := os.readlink(descriptor)).startswith("socket:"):
                inodes.append(target[len("socket:[") : -1])
    return inodes


def assert_loopback_only():
    ours, seen = open_sockets(), []
    for table in Path("/proc/self/net").glob("tcp*"):
        for row in map(str.split, table.read_text().splitlines()[1:]):
            if row[9] in ours:
                listening = row[3] == "0A"
                seen += map(_address, row[1:2] if listening else row[1:3])
    assert seen
    assert all(address.is_loopback for address in seen), seen


def _address(text):
    """Linux prints an address as 32-bit words in the machine's byte order."""
    digits = text.partition(":")[0]
    words = (int(digits[start : start + 8], 16) for start in range(0, len(digits), 8))
    address = ipaddress.ip_address(b"".join(word.to_bytes(4, sys.byteorder) for word in words))
    return getattr(address, "ipv4_mapped", None) or address
