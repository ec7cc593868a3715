"""Trainer, Accelerate and Lightning, each against itself without compression."""

import contextlib
import functools
import importlib
import json
import os
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp import FullyShardedDataParallel

from ecasq_comm.hooks import accelerate as for_accelerate
from ecasq_comm.hooks import register as register_model
from ecasq_comm.hooks.deepspeed import install
from tests.hooks.test_deepspeed import settings
from tests.hooks.test_watch import fit, warnings_of
from tests.hooks.test_wrappers import layers, whole
from tests.hooks.workload import (
    Meter,
    assert_same_replicas,
    assert_trains_on_fewer_bytes,
    bits_sent,
    fully_shard,
    gpt,
    import_deepspeed,
    needs,
    needs_fsdp2,
    no_bypass,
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
    slow = ["deepspeed", "transformers.trainer", "lightning", "pytorch_lightning"]
    with Pool(2, preload=slow) as ranks:
        yield ranks


def forget_accelerate():
    from accelerate.state import AcceleratorState, GradientState

    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()
    for name in [name for name in os.environ if name.startswith(("ACCELERATE_", "FSDP_"))]:
        del os.environ[name]
    os.environ.update(MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1")


@contextlib.contextmanager
def fsdp_on_the_cpu():
    """Accelerate takes up its FSDP plugin only on GPUs, though past that choice it needs none."""
    from accelerate.state import AcceleratorState, DistributedType

    stock = AcceleratorState.__init__

    def choose(state, *args, fsdp_plugin=None, **kwargs):
        stock(state, *args, fsdp_plugin=fsdp_plugin, **kwargs)
        if fsdp_plugin := fsdp_plugin or vars(state).get("fsdp_plugin"):  # it is built many times
            state.distributed_type, state.fsdp_plugin = DistributedType.FSDP, fsdp_plugin
            state.device = torch.device("cpu")

    with mock.patch.object(AcceleratorState, "__init__", choose):
        yield


@contextlib.contextmanager
def saving_without_offload():
    """FSDP1 saves freed memory if it is told to offload weights that are on the CPU already."""
    stock = FullyShardedDataParallel.set_state_dict_type

    def set_type(module, kind, weights=None, optimizer=None):
        if weights is not None:
            weights.offload_to_cpu = False
        return stock(module, kind, weights, optimizer)

    with mock.patch.object(FullyShardedDataParallel, "set_state_dict_type", set_type):
        yield


def deepspeed_on_the_cpu(wanted):
    """On a CPU under DeepSpeed, Accelerate would take every rank for the only process."""
    if not wanted:
        return contextlib.nullcontext()
    import_deepspeed()
    install()
    return mock.patch(
        "accelerate.PartialState._prepare_backend", return_value=("gloo", "MULTI_CPU")
    )


def finish(meter, model, compressor):
    with whole(model):
        return meter.finish(model.parameters(), compressor)


@no_bypass
@fsdp_on_the_cpu()
@saving_without_offload()
def with_trainer(folder, options, deepspeed=None, resume=False, fsdp=None):
    from transformers import Trainer, TrainerCallback, TrainingArguments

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
    with deepspeed_on_the_cpu(deepspeed):
        arguments = TrainingArguments(
            folder,
            max_steps=STEPS,
            save_steps=STEPS - 3,
            per_device_train_batch_size=4,
            learning_rate=3e-3,
            lr_scheduler_type="constant",
            use_cpu=not deepspeed,
            deepspeed=deepspeed,
            fsdp=bool(fsdp),
            fsdp_config=fsdp and {"version": fsdp, "sync_module_states": False},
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
    return finish(meter, trainer.model, reducer)


def new_accelerator(fsdp=None, deepspeed=None, **ddp):
    import accelerate

    forget_accelerate()
    original = {"use_orig_params": True} if fsdp == 1 else {}
    with deepspeed_on_the_cpu(deepspeed):
        return accelerate.Accelerator(
            cpu=not deepspeed,
            kwargs_handlers=[accelerate.DistributedDataParallelKwargs(**FIXED, **ddp)],
            fsdp_plugin=fsdp and accelerate.FullyShardedDataParallelPlugin(fsdp, **original),
            deepspeed_plugin=deepspeed and accelerate.DeepSpeedPlugin(deepspeed),
        )


@no_bypass
@fsdp_on_the_cpu()
@saving_without_offload()
def with_accelerate(folder, options, resume=False, fsdp=None, deepspeed=None):
    accelerator = new_accelerator(fsdp, deepspeed)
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
    return finish(meter, model, reducer)


@no_bypass
def with_fabric(folder, options, resume=False, fsdp=None):
    from lightning.fabric import Fabric
    from lightning.fabric.strategies import DDPStrategy, ModelParallelStrategy

    def shard(model, mesh):
        return fully_shard(model, mesh=mesh["data_parallel"])

    strategy = ModelParallelStrategy(shard, 2, 1) if fsdp else DDPStrategy(**FIXED)
    fabric = Fabric(accelerator="cpu", strategy=strategy, devices=2)
    with mock.patch.dict(os.environ, MASTER_PORT="0"):  # the group exists already
        fabric.launch()
    model = fabric.setup(gpt())
    optimizer = fabric.setup_optimizers(torch.optim.Adam(model.parameters(), lr=3e-3))
    saved = {"model": model, "optimizer": optimizer}
    if options is not None:
        saved["ecasq"] = register_model(model, **options)
    if resume:
        fabric.load(f"{folder}/saved.ckpt", saved)
    meter = Meter()
    for step, batch in list(enumerate(windows(STEPS), 1))[STEPS - 3 if resume else 0 :]:
        fabric.backward(loss := model(batch))
        optimizer.step()
        optimizer.zero_grad()
        meter(loss)
        if step == STEPS - 3:
            fabric.save(f"{folder}/saved.ckpt", saved)
    return meter.finish(model.parameters(), saved.get("ecasq"))


def lightning_strategy(package, fsdp, deepspeed):
    strategies = importlib.import_module(f"{package}.strategies")
    if deepspeed:
        import_deepspeed()

        class ZeROOnTheCPU(strategies.DeepSpeedStrategy):
            root_device = torch.device("cpu", 0)

            def setup_environment(self):
                """In place of the check for a GPU."""
                self.set_world_ranks()

        return ZeROOnTheCPU(config=deepspeed)
    if fsdp == 2:
        return strategies.ModelParallelStrategy(2, 1, save_distributed_checkpoint=False)
    if not fsdp:
        return strategies.DDPStrategy(**FIXED)

    class OnTheCPU(strategies.FSDPStrategy):
        """Lightning refuses its own class without a GPU, and gives FSDP only a GPU's index."""

        def _setup_model(self, model):
            return FullyShardedDataParallel(model, device_id=self.root_device, use_orig_params=True)

    return OnTheCPU()


@no_bypass
@saving_without_offload()
def with_lightning(
    folder,
    options,
    resume=False,
    fsdp=None,
    deepspeed=None,
    package="lightning.pytorch",
    callback=None,
):
    from ecasq_comm.hooks.lightning import ECASQCallback

    lightning = importlib.import_module(package)
    meter, data = Meter(), windows(STEPS)

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = gpt()

        def configure_model(self):
            if fsdp == 2:
                fully_shard(self.model, mesh=self.device_mesh["data_parallel"])

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=3e-3)

        def training_step(self, _):
            return self.model(data[self.global_step])

        def on_train_batch_end(self, outputs, *_):
            meter(outputs["loss"])
            if self.global_step == STEPS - 3:
                self.trainer.save_checkpoint(f"{folder}/saved.ckpt")

    callback = callback if options is None else ECASQCallback(**options)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=dist.get_world_size(),
        strategy=lightning_strategy(package, fsdp, deepspeed),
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
    return finish(meter, trainer.strategy.model, callback)


def zero(stage, **entry):
    config = {key: value for key, value in READY.items() if key != "ecasq"}
    return {**config, "zero_optimization": {"stage": stage}, **entry}


@pytest.mark.parametrize(
    ("train", "stock", "ours"),
    [
        pytest.param(with_trainer, {}, {}, id="trainer", marks=needs("transformers")),
        pytest.param(with_accelerate, {}, {}, id="accelerate", marks=needs("accelerate")),
        pytest.param(with_lightning, {}, {}, id="lightning", marks=needs("lightning")),
        pytest.param(with_fabric, {}, {}, id="fabric", marks=needs("lightning")),
        pytest.param(
            with_lightning,
            {"package": "pytorch_lightning"},
            {},
            id="pytorch_lightning",
            marks=needs("pytorch_lightning"),
        ),
        pytest.param(
            with_lightning,
            {"fsdp": 2},
            {},
            id="lightning-fsdp2",
            marks=[needs("lightning"), needs_fsdp2],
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


each_trainer = pytest.mark.parametrize(
    "train",
    [
        pytest.param(with_trainer, marks=needs("transformers")),
        pytest.param(with_accelerate, marks=needs("accelerate")),
        pytest.param(with_lightning, marks=needs("lightning")),
    ],
)


@each_trainer
def test_over_fsdp1_bytes_fall_and_the_loss_holds(pool, tmp_path, train):
    stock = pool.run(train, str(tmp_path / "stock"), None, fsdp=1)
    assert_trains_on_fewer_bytes(stock, pool.run(train, str(tmp_path / "ours"), OPTIONS, fsdp=1))


def bare_zero(stage):
    """Only the Trainer fills in the blanks of the ready-made config."""
    return settings(stage, gradient_clipping=0.0)


def sharded(train, package, **how):
    marks = [needs(package, "deepspeed")] if "deepspeed" in how else [needs(package), needs_fsdp2]
    return pytest.param(train, how, id=f"{train.__name__}-{next(iter(how))}", marks=marks)


@pytest.mark.parametrize(
    ("train", "how"),
    [
        sharded(with_trainer, "transformers", fsdp=2),
        sharded(with_trainer, "transformers", deepspeed=zero(3)),
        sharded(with_accelerate, "accelerate", fsdp=2),
        sharded(with_accelerate, "accelerate", deepspeed=bare_zero(2)),
        sharded(with_lightning, "lightning", fsdp=2),
        sharded(with_lightning, "lightning", deepspeed=bare_zero(1)),
        sharded(with_fabric, "lightning", fsdp=2),
    ],
)
def test_weight_bits_reaches_every_sharded_set_up(pool, tmp_path, train, how):
    runs = pool.run(train, str(tmp_path), {**OPTIONS, "weight_bits": 6}, **how)
    assert_same_replicas(runs)
    for run in runs:
        assert run.loss < 0.8 * run.losses[0]
        assert run.stats.steps == STEPS
        assert run.stats.bits_per_value == pytest.approx(4, abs=0.1)
        assert 5.5 < run.stats.weight_bits_per_value < 7
    # Half of 4 bits for the gradients, and half of 6 for each of up to two gathers. Exact weights
    # alone would take 16.
    assert bits_sent(runs) < 10


def with_weight_bits(train, folder, fsdp):
    with pytest.raises(ValueError, match="'weight_bits' would have no effect"):
        train(folder, {"weight_bits": 6}, fsdp=fsdp)


@pytest.mark.parametrize("fsdp", [None, 1])
@each_trainer
def test_weight_bits_is_refused_over_ddp_and_fsdp1(pool, tmp_path, train, fsdp):
    pool.run(with_weight_bits, train, str(tmp_path), fsdp)


def train_twice(folder, new_model):
    """The count of steps, and whether they were compressed, after each of two runs."""
    from transformers import Trainer, TrainingArguments

    from ecasq_comm.hooks.transformers import register

    class Plain(Trainer):
        def compute_loss(self, model, inputs, **_):
            return model(inputs["windows"])

    forget_accelerate()
    quiet = {"disable_tqdm": True, "dataloader_pin_memory": False, "report_to": []}
    arguments = TrainingArguments(folder, max_steps=4, save_steps=3, use_cpu=True, **quiet)
    data = [{"windows": row.long()} for row in tokens()[: 33 * 100].view(-1, 33)]
    model = {"model_init": gpt} if new_model else {"model": gpt()}
    trainer = Plain(args=arguments, train_dataset=data, **model)
    state, seen = register(trainer, warmup_steps=5), []
    for checkpoint in (None, None, f"{folder}/checkpoint-3"):
        trainer.train(checkpoint)
        seen.append((state.stats().steps, state.stats().vnmse > 0))
    return seen


@needs("transformers")
@pytest.mark.parametrize(
    ("new_model", "expected"),
    [(True, [(4, False), (4, False), (4, False)]), (False, [(4, False), (8, True), (8, True)])],
)
def test_a_new_model_warms_up_again(pool, tmp_path, new_model, expected):
    assert pool.run(train_twice, str(tmp_path), new_model) == [expected] * 2


def one_callback_for_two_models(folder):
    from ecasq_comm.hooks.lightning import ECASQCallback

    callback = ECASQCallback(**OPTIONS)
    return [with_lightning(folder, None, callback=callback) for _ in range(2)]


@needs("lightning")
def test_a_callback_starts_afresh_with_a_new_model(pool, tmp_path):
    for first, second in pool.run(one_callback_for_two_models, str(tmp_path)):
        assert second.stats.steps == STEPS
        assert torch.equal(first.weights, second.weights)


def as_fabrics_callback(method, wrap=None):
    """Two models share the callback. The count of steps and the bits, after each of three steps."""
    from lightning.fabric import Fabric

    from ecasq_comm.hooks.lightning import ECASQCallback

    callback = ECASQCallback(warmup_steps=2)
    fabric = Fabric(accelerator="cpu", strategy="ddp", devices=2, callbacks=[callback])
    with mock.patch.dict(os.environ, MASTER_PORT="0"):
        fabric.launch()
    if wrap:  # Fabric's own strategies for FSDP want a GPU
        fabric.strategy.setup_module = wrap
    first, second = (getattr(fabric, method)(gpt()) for _ in range(2))
    seen = []
    for batch in windows(3):
        fabric.backward(first(batch) + second(batch))
        seen.append((callback.stats().steps, round(callback.stats().bits_per_value)))
    return seen


@needs("lightning")
@pytest.mark.parametrize(
    ("method", "wrap"),
    [("setup", None), pytest.param("setup_module", fully_shard, marks=needs_fsdp2)],
)
def test_fabric_takes_the_callback_too(pool, method, wrap):
    assert pool.run(as_fabrics_callback, method, wrap) == [[(1, 32), (2, 32), (3, 4)]] * 2


@no_bypass
def two_prepared_models(options):
    accelerator = new_accelerator()
    both = torch.nn.ModuleList(accelerator.prepare(gpt(), gpt()))
    state = None if options is None else for_accelerate.register(accelerator, both, **options)
    optimizer, meter = torch.optim.Adam(both.parameters(), lr=3e-3), Meter()
    for batch in windows(STEPS):
        optimizer.zero_grad()
        accelerator.backward(loss := both[0](batch) + both[1](batch))
        optimizer.step()
        meter(loss)
    return meter.finish(both.parameters(), state)


@needs("accelerate")
def test_every_prepared_model_in_a_module_is_compressed(pool):
    stock, ours = pool.run(two_prepared_models, None), pool.run(two_prepared_models, OPTIONS)
    assert_trains_on_fewer_bytes(stock, ours)
    assert ours[0].bytes_per_step < 0.14 * stock[0].bytes_per_step
    assert ours[0].stats.steps == STEPS


def train_two_prepared_models(registered):
    accelerator, models = new_accelerator(), []
    for index in range(2):
        models.append(accelerator.prepare(layers()))
        if index in registered:
            for_accelerate.register(accelerator, models[-1])
    for model in models:
        fit(model)


@needs("accelerate")
@pytest.mark.parametrize("registered", [[0], [1], [0, 1]])
def test_a_prepared_model_that_was_left_out_is_told(pool, registered):
    for told in pool.run(warnings_of, functools.partial(train_two_prepared_models, registered)):
        assert len(told) == 2 - len(registered)
        assert all("Register each model that accelerator.prepare returned" in t for t in told)


def with_accelerates_own_hook():
    from accelerate import DDPCommunicationHookType

    accelerator = new_accelerator(comm_hook=DDPCommunicationHookType.FP16)
    with pytest.raises(RuntimeError, match=r"fp16_compress_hook.*comm_hook in Accelerate's"):
        for_accelerate.register(accelerator, accelerator.prepare(gpt()))


@needs("accelerate")
def test_accelerates_own_hook_is_named(pool):
    pool.run(with_accelerates_own_hook)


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
