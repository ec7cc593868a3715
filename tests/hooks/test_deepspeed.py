"""The DeepSpeed compressor against stock DeepSpeed."""

import contextlib
import functools
import io
import json
import math
import warnings
from importlib.metadata import version
from importlib.util import find_spec
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from packaging.version import Version
from torch import nn

from ecasq_comm.hooks import register
from ecasq_comm.hooks.deepspeed import _engine, install
from tests.hooks.workload import (
    GONE,
    Meter,
    Scales,
    assert_same_replicas,
    assert_trains_on_fewer_bytes,
    flatten,
    gpt,
    import_deepspeed,
    leave,
    lossless,
    needs,
    no_bypass,
    windows,
)
from tests.ranks import device

pytestmark = needs("deepspeed")
PRELOAD = ["deepspeed"]

STAGES = [0, 1, 2, 3]
FOUR_BITS = {"ecasq": {"bits": 4}}
BF16 = {"bf16": {"enabled": True}}
OFFLOAD = {"offload_optimizer": {"device": "cpu", "pin_memory": False}}
SMALL = {"reduce_bucket_size": 15_000}  # some parameters are larger


def settings(stage, zero=None, **top):
    return {
        "train_micro_batch_size_per_gpu": 4,
        "zero_optimization": {"stage": stage, **(zero or {})},
        "zero_force_ds_cpu_optimizer": False,
        "zero_allow_untested_optimizer": True,
        **top,
    }


def adam(parameters):
    return torch.optim.Adam(parameters, lr=3e-3)


def sgd(parameters):
    """Unlike Adam, it shows a wrong divisor."""
    return torch.optim.SGD(parameters, lr=0.1)


def experts(ep_size):
    from deepspeed.moe.layer import MoE

    class Mixture(nn.Module):
        def __init__(self):
            super().__init__()
            expert = nn.Sequential(nn.Linear(68, 150), nn.GELU(), nn.Linear(150, 68))
            self.moe = MoE(68, expert, 2, ep_size, drop_tokens=False, use_rts=False)

        def forward(self, x):
            return self.moe(x)[0]

    model = gpt()
    model.blocks[1].mlp = Mixture()
    return model


@contextlib.contextmanager
def engine_of(config, build=gpt, optimizer=adam, exact=False, **arguments):
    deepspeed = import_deepspeed()
    from deepspeed.moe.utils import split_params_into_different_moe_groups_for_optimizer as split

    install()
    model = build()
    groups = split({"params": list(model.parameters()), "name": "all"})
    if optimizer:
        arguments["optimizer"] = optimizer(groups)
    with (
        mock.patch.object(_engine, "Reducer", lossless if exact else _engine.Reducer),
        # Else DeepSpeed would keep this engine's parallelism for every later one.
        mock.patch.multiple("deepspeed.utils.groups", mpu=None, mesh_device=None),
    ):
        engine, *_ = deepspeed.initialize(model=model, config=config, **arguments)
        try:
            yield engine
        finally:
            engine.destroy()


def finish(meter, engine):
    parameters = [p for p in engine.module.parameters() if getattr(p, "allreduce", True)]
    with import_deepspeed().zero.GatheredParameters(parameters):
        return meter.finish(parameters, getattr(engine, "ecasq", None))


@no_bypass
def fit(engine, data):
    meter = Meter()
    for batch in data:
        loss = engine(batch)
        engine.backward(loss)
        engine.step()
        meter(loss)
    return finish(meter, engine)


def train(config, steps, **how):
    with engine_of(config, **how) as engine:
        return fit(engine, windows(steps))


@pytest.mark.parametrize(("size", "stage"), [*((2, stage) for stage in STAGES), (3, 3)])
def test_bytes_fall_and_the_loss_holds(ranks, size, stage):
    stock = ranks(size).run(train, settings(stage), 20)
    ours = ranks(size).run(train, settings(stage, **FOUR_BITS), 20)
    assert_trains_on_fewer_bytes(stock, ours)
    assert all(run.stats is None for run in stock)


def since(release):
    """Skips on a DeepSpeed that does not have a feature yet."""
    older = bool(find_spec("deepspeed")) and Version(version("deepspeed")) < Version(release)
    return pytest.mark.skipif(older, reason=f"needs DeepSpeed {release}")


not_in_0_18 = pytest.mark.skipif(
    bool(find_spec("deepspeed")) and version("deepspeed").startswith("0.18."),
    reason="stock reduces the BF16 optimizer's buffer before the gradients are in it",
)


def case(name, stages, zero=None, how=None, marks=(), **top):
    return [
        pytest.param(settings(stage, zero, **top), how or {}, id=f"{name}-{stage}", marks=marks)
        for stage in stages
    ]


MUON = {"optimizer": {"type": "Muon", "params": {"lr": 0.01, "torch_adam": True}}}
CASES = [
    *case("default", STAGES),
    *case("bf16", STAGES, **BF16),
    *case(
        "bf16_optimizer", [1], marks=not_in_0_18, **BF16, data_types={"grad_accum_dtype": "fp32"}
    ),
    *case("fp32_accumulation", [2, 3], **BF16, data_types={"grad_accum_dtype": "fp32"}),
    *case("fp32_communication", [0, 2, 3], **BF16, communication_data_type="fp32"),
    *case("accumulation_clipping", STAGES, gradient_accumulation_steps=2, gradient_clipping=0.3),
    *case("overlap", [1, 2, 3], {"overlap_comm": True, **SMALL}),
    *case("offload", [1, 2], OFFLOAD),
    *case("offload", [3], {**OFFLOAD, "offload_param": {"device": "cpu", "pin_memory": False}}),
    *case("scattered", [1, 2, 3], {"contiguous_gradients": False}),
    *case("no_reduce_scatter", [1, 2, 3], {"reduce_scatter": False, **SMALL}),
    *case("one_owner_at_a_time", [2], {"use_multi_rank_bucket_allreduce": False}),
    *case("predivide", [0, 2, 3], {"reduce_scatter": False}, gradient_predivide_factor=4.0),
    *case("sum", [0, 2], marks=since("0.19"), gradient_allreduce_op="sum", gradient_clipping=0.0),
    *case("sequence_parallel", [0, 2, 3], how={"mesh_param": (1, 2)}),
    *case("quantized_gradients", [2], {"zero_quantized_gradients": True}),
    *case("muon", [2], how={"optimizer": None}, marks=since("0.18"), **MUON),
    *case("replicated_experts", [0, 2], how={"build": functools.partial(experts, 1)}),
    *case("parallel_experts", [0, 1, 2], how={"build": functools.partial(experts, 2)}),
]


def three_ways(config, how):
    steps = 4 if "gradient_accumulation_steps" in config else 3
    how = {"optimizer": sgd, **how}
    config = {"gradient_clipping": 0.0, **config}  # clipping, too, would hide a wrong divisor
    ours = {**config, **FOUR_BITS}
    start = flatten(p for p in how.get("build", gpt)().parameters() if getattr(p, "allreduce", 1))
    runs = [train(config, steps, **how), train(ours, steps, exact=True, **how)]
    return start, *runs, train(ours, steps, **how)


@pytest.mark.parametrize(("config", "how"), CASES)
def test_settings_match_stock(ranks, config, how):
    starts, stock, exact, ours = zip(*ranks(2).run(three_ways, config, how), strict=True)
    assert_same_replicas(ours)
    moved = (stock[0].weights - starts[0]).norm()
    assert exact[0].losses == stock[0].losses
    assert torch.equal(exact[0].weights, stock[0].weights)
    # Muon gives the weak directions of a gradient, where noise weighs most, the size of the rest.
    allowed = 0.5 if "optimizer" in config else 0.3
    assert 0 < (ours[0].weights - stock[0].weights).norm() < allowed * moved
    assert ours[0].stats.bytes_sent > 0
    assert sum(run.bytes_per_step for run in ours) < 0.9 * sum(r.bytes_per_step for r in stock)


def mean_gradients(config):
    with engine_of(config, Scales, lambda groups: torch.optim.SGD(groups, lr=1.0)) as engine:
        run = fit(engine, [Scales.gradients(dist.get_rank())])
    return (-run.weights).split(Scales.SIZES)


@pytest.mark.parametrize(
    ("config", "how"),
    [
        *case("default", STAGES),
        *case(
            "bf16_optimizer",
            [1],
            marks=not_in_0_18,
            **BF16,
            data_types={"grad_accum_dtype": "fp32"},
        ),
        *case("no_reduce_scatter", [2, 3], {"reduce_scatter": False}),
    ],
)
def test_each_parameter_has_blocks_of_its_own(ranks, config, how):
    for means in ranks(3).run(mean_gradients, {**config, **FOUR_BITS, "gradient_clipping": 0.0}):
        Scales.assert_each_is_close(means, 3)


def overflow(stage, poison):
    """Whether each of three steps overflowed, when the last rank's second gradient has `poison`."""
    bf16 = {"bf16": {"enabled": True, "check_grad_overflow": True}}
    seen = []
    with engine_of(settings(stage, **bf16, **FOUR_BITS), Scales) as engine:
        for step in range(3):
            gradients = Scales.gradients(dist.get_rank())
            if step == 1 and dist.get_rank() == dist.get_world_size() - 1:
                gradients[0][5] = poison  # in another rank's shard
            engine.backward(engine(gradients))
            if stage == 0:  # DeepSpeed checks only fp16 here, which it refuses on a CPU
                from deepspeed.runtime.utils import CheckOverflow

                seen.append(CheckOverflow().has_overflow_serial(list(engine.parameters())))
                engine.zero_grad()
            else:
                engine.step()
                seen.append(engine.optimizer.overflow)
        meter = Meter()
        meter(torch.zeros(()))
        return seen, finish(meter, engine)


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("poison", [math.inf, math.nan])
def test_overflow_on_one_rank_reaches_all(ranks, stage, poison):
    for seen, run in ranks(3).run(overflow, stage, poison):
        assert seen == [False, True, False]
        assert run.weights.isfinite().all()


def large_gradients(config):
    """Each of two ranks has two thirds of the largest number."""
    with engine_of({**config, "gradient_clipping": 0.0}, Scales) as engine:
        engine.backward(engine([torch.full([size], 2.3e38) for size in Scales.SIZES]))
        return flatten(each.grad for each in engine.module.parameters()).isfinite()


@since("0.19")
def test_a_sum_overflows_as_in_stock_and_a_mean_does_not(ranks):
    summed = settings(0, gradient_allreduce_op="sum")
    for config in (summed, {**summed, **FOUR_BITS}):
        assert not any(finite.any() for finite in ranks(2).run(large_gradients, config))
    assert all(finite.all() for finite in ranks(2).run(large_gradients, settings(0, **FOUR_BITS)))


def resume(config, folder, build):
    data = windows(6)
    with engine_of(config, build) as engine:
        fit(engine, data[:3])
        engine.save_checkpoint(folder, None, {"epoch": 7})
        unbroken = fit(engine, data[3:])
    with engine_of(config, build) as engine:
        _, client_state = engine.load_checkpoint(folder)
        assert client_state["epoch"] == 7
        assert "ecasq" not in client_state
        return unbroken, fit(engine, data[3:])


@pytest.mark.parametrize(
    ("stage", "build", "coder"),
    [
        *((stage, gpt, coder) for stage in STAGES for coder in ("rice", "rans")),
        (2, functools.partial(experts, 1), "auto"),
    ],
)
def test_a_resumed_run_matches_the_unbroken_one(ranks, tmp_path, stage, build, coder):
    config = settings(stage, ecasq={"warmup_steps": 2, "coder": coder})
    pairs = ranks(2).run(resume, config, str(tmp_path), build)
    assert_same_replicas([run for pair in pairs for run in pair])


def cross_checkpoints(folder):
    for name, saving, loading in [("a", {}, FOUR_BITS), ("b", FOUR_BITS, {})]:
        with engine_of(settings(2, **saving)) as engine:
            fit(engine, windows(1))
            engine.save_checkpoint(f"{folder}/{name}")
        with engine_of(settings(2, **loading)) as engine:
            assert engine.load_checkpoint(f"{folder}/missing") == (None, None)
            engine.load_checkpoint(f"{folder}/{name}")
            fit(engine, windows(1))
            assert engine.global_steps == 2


def test_checkpoints_pass_to_and_from_stock(ranks, tmp_path):
    ranks(2).run(cross_checkpoints, str(tmp_path))


def test_warm_up_counts_optimizer_steps(ranks):
    config = settings(2, gradient_accumulation_steps=2)
    stock = ranks(2).run(train, config, 7)[0]
    ours = ranks(2).run(train, {**config, "ecasq": {"warmup_steps": 2}}, 7)[0]
    assert ours.losses[:6] == stock.losses[:6]
    assert ours.losses[6] != stock.losses[6]


def log_of(config):
    with contextlib.redirect_stderr(io.StringIO()) as log, engine_of(config) as engine:
        patched = "allreduce_bucket" in vars(engine)
        fit(engine, windows(2))
    return [line for line in log.getvalue().splitlines() if "ecasq" in line], patched


def test_a_config_file_turns_it_on_and_rank_zero_says_so_once(ranks, tmp_path):
    path = tmp_path / "ds.json"
    path.write_text(json.dumps(settings(2, ecasq={"bits": 2.5})))
    line = "ecasq: compressing the gradients of DeepSpeed ZeRO stage 2 to 2.5 bits a value"
    assert ranks(2).run(log_of, str(path)) == [([line], True), ([], True)]
    assert ranks(2).run(log_of, settings(2)) == [([], False)] * 2


def failure(config, patch=None, steps=0, **how):
    """The error from `initialize`, or from so many steps after it."""

    def attempt():
        with engine_of(config, **how) as engine:
            for batch in windows(steps):
                fit(engine, [batch])

    import_deepspeed()
    with mock.patch(*patch) if patch else contextlib.nullcontext(), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*ecasq")
        with pytest.raises((RuntimeError, ValueError, UserWarning)) as caught:
            attempt()
    return str(caught.value)


def sparse():
    model = gpt()
    model.embedding.sparse = True
    return model


def pipeline():
    from deepspeed.pipe import PipelineModule

    torch.manual_seed(0)
    layers = [nn.Linear(99, 99), nn.Linear(99, 99)]
    return PipelineModule(layers, 1, loss_fn=nn.MSELoss(), partition_method="uniform")


def skip(self):
    pass


def moved(self, bucket, group):
    raise NotImplementedError


ENGINE = "deepspeed.runtime.engine.DeepSpeedEngine."


@pytest.mark.parametrize(
    ("config", "how", "named"),
    [
        (settings(3, {"zero_quantized_gradients": True}), {}, "zero_quantized_gradients"),
        pytest.param(settings(2, {"zenflow": {}, **OFFLOAD}), {}, "zenflow", marks=since("0.18")),
        (settings(1, compile={"deepcompile": True}), {}, "deepcompile"),
        (settings(0), {"build": sparse}, "sparse gradients of 'embedding'"),
        (settings(0), {"patch": ("deepspeed.__version__", "0.15.4")}, "0.15.4"),
        (settings(0), {"patch": (ENGINE + "allreduce_bucket", moved)}, "allreduce_bucket"),
        (settings(0), {"patch": (ENGINE + "_take_model_step", None)}, "_take_model_step"),
        (settings(0), {"patch": (ENGINE + "allreduce_gradients", skip), "steps": 1}, "bypassed"),
    ],
)
def test_it_is_never_silently_uncompressed(ranks, config, how, named):
    for message in ranks(2).run(failure, {**config, **FOUR_BITS}, **how):
        assert named in message
        assert "DeepSpeed 0.20" in message


@pytest.mark.parametrize(
    ("entry", "named"),
    [
        ({"ecasq": {"bist": 4}}, "did you mean 'bits'"),
        ({"ecasq": {"bits": 16}}, "'bits' must be"),
        ({"ecasq": 4}, "DeepSpeed config"),
        ({"ecasq": {"weight_bits": 4}}, "'weight_bits' would have no effect: under ZeRO stage 0"),
        ({"ecsaq": {"bits": 4}}, "nothing is compressed"),
    ],
)
def test_a_bad_entry_is_named(ranks, entry, named):
    assert all(named in message for message in ranks(2).run(failure, settings(0, **entry)))


def disagree():
    return failure(settings(2, ecasq={"bits": 2 + dist.get_rank()}), steps=1)


def test_ranks_with_different_options_are_told_which(ranks):
    assert all("bits" in message for message in ranks(2).run(disagree))


def train_pipeline(config, exact=False):
    generator = torch.Generator().manual_seed(dist.get_rank())
    data = [torch.randn(2, 4, 99, generator=generator).to(device()).unbind() for _ in range(3)]
    meter = Meter()
    with engine_of(config, pipeline, sgd, exact) as engine:
        for batch in data:
            meter(engine.train_batch(iter([batch])))
        return finish(meter, engine)


def test_a_pipeline_of_one_stage(ranks):
    pool = ranks(2)
    stock = pool.run(train_pipeline, settings(1))
    exact = pool.run(train_pipeline, settings(1, **FOUR_BITS), exact=True)
    ours = pool.run(train_pipeline, settings(1, **FOUR_BITS))
    assert torch.equal(exact[0].weights, stock[0].weights)
    assert ours[0].bytes_per_step < 0.7 * stock[0].bytes_per_step


class Branches(nn.Module):
    """Two unlike branches, which each rank runs in an order of its own."""

    def __init__(self):
        super().__init__()
        self.branches = nn.ModuleList([nn.Linear(32, 300), nn.Linear(32, 500)])

    def forward(self, batch):
        order = self.branches[:: -1 if dist.get_rank() else 1]
        return sum(branch(batch[:, :32].float()).square().mean() for branch in order)


def test_ranks_with_unlike_layouts_are_told_so(ranks):
    for message in ranks(2).run(failure, settings(2, **FOUR_BITS), steps=1, build=Branches):
        assert "gradient layouts differ" in message


def on_a_newer_release():
    import_deepspeed()
    with mock.patch("deepspeed.__version__", "1.2.0+abc"):
        with pytest.warns(RuntimeWarning, match="not been tested with this DeepSpeed"):
            run = train(settings(2, **FOUR_BITS), 2)
        changed = failure(settings(2, **FOUR_BITS), (ENGINE + "allreduce_bucket", moved))
    return run.stats.bits_per_value, changed


def test_a_newer_release_goes_by_its_signatures(ranks):
    for bits, changed in ranks(2).run(on_a_newer_release):
        assert bits == pytest.approx(4, abs=0.1)
        assert "allreduce_bucket has moved or changed" in changed


def turned_off_later():
    with engine_of(settings(0, **FOUR_BITS)) as engine:
        fit(engine, windows(5))
        engine.enable_backward_allreduce = False
        with pytest.raises(RuntimeWarning, match="bypassed the compressor"):
            fit(engine, windows(4))


def installed_too_late():
    deepspeed = import_deepspeed()
    install()
    kind, model = deepspeed.DeepSpeedEngine, gpt()
    with mock.patch.object(kind, "__init__", kind.__init__.__wrapped__):
        engine, *_ = deepspeed.initialize(model=model, config=settings(0, **FOUR_BITS))
        with pytest.warns(RuntimeWarning, match="built before install"):
            install()
    engine.destroy()


@pytest.mark.parametrize("scenario", [turned_off_later, installed_too_late])
def test_a_later_bypass_is_told(ranks, scenario):
    ranks(2).run(scenario)


def registered():
    with engine_of(settings(2)) as engine:
        state = register(engine, warmup_steps=1)
        fit(engine, windows(3))
    return state.stats()


def test_register_takes_an_engine(ranks):
    for stats in ranks(2).run(registered):
        assert (stats.steps, round(stats.bits_per_value)) == (3, 4)


def outlive_the_others():
    with engine_of(settings(2, **FOUR_BITS)) as engine:
        first, second = windows(2)
        fit(engine, [first])
        loss = engine(second)
        if not leave():
            with pytest.raises(RuntimeError, match=GONE):
                engine.backward(loss)


def test_a_dead_peer_raises_in_backward(ranks):
    ranks(3).run(outlive_the_others)
    ranks(3).close()
