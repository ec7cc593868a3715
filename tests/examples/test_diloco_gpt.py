"""The example of local steps, started as on two machines."""

import re
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.hooks.launchers import launch

EXAMPLE = Path(__file__).parents[2] / "examples/diloco_gpt.py"


def test_two_commands_end_with_one_model(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        where = ["--master-addr", "127.0.0.1", "--master-port", probe.getsockname()[1]]

    def machine(rank):
        torchrun = ["-m", "torch.distributed.run", "--nnodes", 2, "--node-rank", rank, *where]
        output = launch(*torchrun, EXAMPLE, "--steps", 10, "--period", 4, cwd=tmp_path)
        return re.search(r"held-out loss (\S+); sent (\S+) MB at (\S+) bits", output).groups()

    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(machine, (0, 1))
    assert first == second
    loss, megabytes, bits = map(float, first)
    assert loss < 4.5  # it starts at 5.5 or more
    assert 1.9 < bits < 2.1
    assert 0.45 < megabytes < 0.55  # two rounds and the last mean, of 0.66 M values
