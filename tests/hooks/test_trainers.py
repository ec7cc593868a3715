"""Trainer, Accelerate and Lightning, each against itself without compression."""

import contextlib
import json
import os
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from ecasq_comm.hooks import accelerate as for_accelerate
from tests.hooks.workload import (
    Meter,
    assert_same_replicas,
    assert_trains_on_fewer_bytes,
    gpt,
    import_deepspeed,
    needs,
    tokens,
    windows,
)
from tests.ranks import Pool

STEPS = 20
READY = json.loads((Path(__file__).parents[2] / "configs/trainer_deepspeed.json").read_text())
# A resumed run that lost the compressor's state would warm up again.
OPTIONS = {"bits": 4, "warmup_steps": 1}
# Keeps DDP from rebuilding its buckets, after which a resumed run rounds in other ways.
FIXED = {"find_unused_parameters": True}


@pytest.fixture(scope="module")
def pool():
    with Pool(2) as ranks:
        yield ranks


def forget_accelerate():
    from accelerate.state import AcceleratorState, GradientState

    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()
    os.environ.pop("ACCELERATE_USE_DEEPSPEED", None)
    os.environ.update(MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1")


def with_trainer(folder, options, deepspeed=None, resume=False):
    from transformers import Trainer, TrainerCallback, TrainingArguments

    from ecasq_comm.hooks.deepspeed import install
    from ecasq_comm.hooks.transformers import register

    meter = Meter()

    class Metered(Trainer):
        def compute_loss(self, model, inputs, **_):
            self.loss = model(inputs["windows"])
            return self.loss

    class Measure(TrainerCallback):
        def on_step_end(self, *_, **__):
            meter(trainer.loss)

    forget_accelerate()
    if deepspeed:
        import_deepspeed()
        install()
    # On a CPU under DeepSpeed, Accelerate would take every rank for the only process.
    gloo = mock.patch(
        "accelerate.PartialState._prepare_backend", return_value=("gloo", "MULTI_CPU")
    )
    with gloo if deepspeed else contextlib.nullcontext():
        arguments = TrainingArguments(
            folder,
            max_steps=STEPS,
            save_steps=STEPS - 3,
            per_device_train_batch_size=4,
            learning_rate=3e-3,
            lr_scheduler_type="constant",
            use_cpu=not deepspeed,
            deepspeed=deepspeed,
            disable_tqdm=True,
            dataloader_pin_memory=False,
            report_to=[],
        )
    assert arguments.world_size == 2
    data = [{"windows": row.long()} for row in tokens()[: 33 * 5000].view(-1, 33)]
    trainer = Metered(gpt(), arguments, train_dataset=data, callbacks=[Measure()])
    reducer = None if options is None else register(trainer, **options)
    trainer.train(f"{folder}/checkpoint-{STEPS - 3}" if resume else None)
    reducer = reducer or getattr(trainer.model_wrapped, "ecasq", None)
    return meter.finish(trainer.model.parameters(), reducer)


def with_accelerate(folder, options, resume=False):
    from accelerate import Accelerator, DistributedDataParallelKwargs

    forget_accelerate()
    accelerator = Accelerator(cpu=True, kwargs_handlers=[DistributedDataParallelKwargs(**FIXED)])
    model = gpt()
    model, optimizer = accelerator.prepare(model, torch.optim.Adam(model.parameters(), lr=3e-3))
    reducer = None if options is None else for_accelerate.register(accelerator, model, **options)
    if resume:
        accelerator.load_state(folder)
    meter = Meter()
    for step, batch in list(enumerate(windows(STEPS), 1))[STEPS - 3 if resume else 0 :]:
        loss = model(batch)
        accelerator.backward(loss)
        optimizer.step()
        optimizer.zero_grad()
        meter(loss)
        if step == STEPS - 3:
            accelerator.save_state(folder)
    return meter.finish(model.parameters(), reducer)


def with_lightning(folder, options, resume=False, sharded=False):
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
    from torch.distributed.fsdp import fully_shard

    from ecasq_comm.hooks.lightning import ECASQCallback

    meter, data = Meter(), windows(STEPS)

    class Module(LightningModule):
        def __init__(self):
            super().__init__()
            self.model = gpt()

        def configure_model(self):
            if sharded:
                fully_shard(self.model, mesh=self.device_mesh["data_parallel"])

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=3e-3)

        def training_step(self, _):
            return self.model(data[self.global_step])

        def on_train_batch_end(self, outputs, *_):
            meter(outputs["loss"])
            if self.global_step == STEPS - 3:
                self.trainer.save_checkpoint(f"{folder}/saved.ckpt")

    callback = None if options is None else ECASQCallback(**options)
    trainer = Trainer(
        accelerator="cpu",
        devices=dist.get_world_size(),
        strategy=ModelParallelStrategy(2, 1, save_distributed_checkpoint=False)
        if sharded
        else DDPStrategy(**FIXED),
        callbacks=callback,
        max_steps=STEPS,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    module = Module()
    with mock.patch.dict(os.environ, MASTER_PORT="0"):  # the group exists already
        trainer.fit(module, range(STEPS), ckpt_path=f"{folder}/saved.ckpt" if resume else None)
    return meter.finish(module.parameters(), callback)


def zero(stage, **entry):
    config = {key: value for key, value in READY.items() if key != "ecasq"}
    return {**config, "zero_optimization": {"stage": stage}, **entry}


@pytest.mark.parametrize(
    ("train", "stock", "ours"),
    [
        pytest.param(with_trainer, {}, {}, id="trainer", marks=needs("transformers")),
        pytest.param(with_accelerate, {}, {}, id="accelerate", marks=needs("accelerate")),
        pytest.param(with_lightning, {}, {}, id="lightning", marks=needs("lightning")),
        pytest.param(
            with_lightning, {"sharded": True}, {}, id="lightning-fsdp2", marks=needs("lightning")
        ),
        pytest.param(
            with_trainer,
            {"deepspeed": zero(2)},
            {"options": None, "deepspeed": zero(2, ecasq=OPTIONS)},
            id="trainer-deepspeed-entry",
            marks=needs("transformers", "deepspeed"),
        ),
        pytest.param(
            with_trainer,
            {"deepspeed": zero(1)},
            {},
            id="trainer-deepspeed-register",
            marks=needs("transformers", "deepspeed"),
        ),
    ],
)
def test_bytes_fall_and_the_loss_holds_and_it_resumes(pool, tmp_path, train, stock, ours):
    ours = {**stock, "options": OPTIONS, **ours}
    plain = pool.run(train, str(tmp_path / "stock"), None, **stock)
    unbroken = pool.run(train, str(tmp_path / "ours"), **ours)
    assert_trains_on_fewer_bytes(plain, unbroken)
    resumed = pool.run(train, str(tmp_path / "ours"), resume=True, **ours)
    assert len(resumed[0].losses) == 3
    assert_same_replicas([*unbroken, *resumed])


def unwrapped():
    with pytest.raises(TypeError, match="prepared for DDP, FSDP2 or DeepSpeed"):
        for_accelerate.register(mock.Mock(), gpt())


def test_a_model_that_was_not_prepared_is_refused(pool):
    pool.run(unwrapped)


def test_one_process_has_nothing_to_send(caplog):
    assert for_accelerate.register(mock.Mock(), gpt()).stats().bytes_sent == 0
    assert "the only process" in caplog.text


def ask_twice(folder):
    with pytest.raises(ValueError, match="asked for twice"):
        with_trainer(folder, OPTIONS, READY)


@needs("transformers", "deepspeed")
def test_an_entry_and_a_call_together_are_refused(pool, tmp_path):
    pool.run(ask_twice, str(tmp_path))
