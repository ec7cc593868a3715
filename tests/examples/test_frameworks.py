"""The examples for DeepSpeed, FSDP2 and the Trainer, each with its file in configs/."""

import re
from pathlib import Path

import pytest

from tests.hooks.launchers import TORCHRUN, launch
from tests.hooks.workload import needs

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("deepspeed_gpt", marks=needs("deepspeed")),
        "fsdp2_gpt",
        pytest.param("trainer_gpt2", marks=needs("transformers")),
    ],
)
def test_it_runs_compressed_and_exits(tmp_path, name):
    output = launch(*TORCHRUN, EXAMPLES / f"{name}.py", "--steps", 3, cwd=tmp_path)
    assert output.count("ecasq: compressing") == 1
    assert 3.9 < float(re.search(r"bits_per_value=([\d.]+)", output)[1]) < 4.1
