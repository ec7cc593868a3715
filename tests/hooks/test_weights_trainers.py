"""A trainer's checkpoints under `weight_bits`. test_trainers.py has the runs that do not stop."""

import pytest
import torch

from tests.hooks.test_trainers import bare_zero, with_lightning, with_trainer, zero
from tests.hooks.workload import assert_same_replicas, bits_sent, needs, needs_fsdp2

SIX = {"bits": 4, "weight_bits": 6, "warmup_steps": 1}
CASES = {
    "trainer, ZeRO 2": (with_trainer, SIX, {"deepspeed": zero(2)}),
    "trainer, ZeRO 3": (with_trainer, SIX, {"deepspeed": zero(3)}),
    "lightning, ZeRO 2": (with_lightning, SIX, {"deepspeed": bare_zero(2)}),
    "lightning, FSDP2": (with_lightning, SIX, {"fsdp": 2}),
}


def assert_the_export_has_the_masters(checkpoint):
    from deepspeed.utils.zero_to_fp32 import get_fp32_state_dict_from_zero_checkpoint
    from safetensors.torch import load_file

    masters = dict(get_fp32_state_dict_from_zero_checkpoint(checkpoint))
    torch.testing.assert_close(load_file(checkpoint / "model.safetensors"), masters, rtol=0, atol=0)


@needs_fsdp2
@needs("transformers", "lightning", "deepspeed")
@pytest.mark.parametrize("name", CASES)
def test_a_resumed_run_matches_the_unbroken_one(ranks, name, tmp_path):
    train, options, how = CASES[name]
    runs = ranks(2).run(train, str(tmp_path), options, limit=250, **how)
    if not torch.cuda.is_available():  # NCCL need not use sockets
        assert 0 < bits_sent(runs) <= 9
    if name == "trainer, ZeRO 2":
        ranks(2).run(assert_the_export_has_the_masters, min(tmp_path.glob("checkpoint-*")))
    resumed = ranks(2).run(train, str(tmp_path), options, resume=True, **how)
    assert len(resumed[0].losses) == 3
    assert_same_replicas([*runs, *resumed])
