"""`register` on FSDP1, `replicate` and models made of several, each beside the stock wrapper."""

import contextlib
import functools

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed._composable import replicate
from torch.distributed.algorithms._comm_hooks import default_hooks as fsdp_hooks
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecision
from torch.distributed.fsdp import ShardingStrategy as Strategy
from torch.distributed.fsdp.wrap import ModuleWrapPolicy
from torch.distributed.optim import _apply_optimizer_in_backward
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parallel.distributed import _MixedPrecision

from ecasq_comm.hooks import ECASQState, ecasq_hook, register
from tests.hooks.workload import (
    Meter,
    Scales,
    assert_same_replicas,
    assert_trains_on_fewer_bytes,
    flatten,
    fully_shard,
    gpt,
    import_deepspeed,
    needs_fsdp2,
    no_bypass,
    windows,
)
from tests.ranks import device


def fsdp1(model, hybrid=False, **options):
    if hybrid:
        options["device_mesh"] = init_device_mesh(device().type, (2, 2))
    policy = ModuleWrapPolicy([type(model.blocks[0])]) if hasattr(model, "blocks") else None
    return FullyShardedDataParallel(model, auto_wrap_policy=policy, device_id=device(), **options)


def replicated(model):
    return replicate(model)


def replicated_after_a_pass(model):
    replicate(model)(windows(1)[0]).backward()
    model.zero_grad()
    return model


def replicated_around_fsdp2(model):
    fully_shard(model.blocks[0])
    return replicate(model)


def replicated_by_fsdp2(model):
    from torch.distributed._composable.replicate_with_fsdp import replicate

    return replicate(model)


def whole(model):
    if isinstance(model, FullyShardedDataParallel):
        return FullyShardedDataParallel.summon_full_params(model)
    if partitioned := [each for each in model.parameters() if hasattr(each, "ds_id")]:
        return import_deepspeed().zero.GatheredParameters(partitioned)
    return contextlib.nullcontext()


@no_bypass
def train(wrap, options, steps, kind=torch.optim.Adam, lr=3e-3, accumulate=False):
    model = wrap(gpt().to(device()))
    state = None if options is None else register(model, **options)
    optimizer, meter = kind(model.parameters(), lr=lr, foreach=False), Meter()
    for batch in windows(steps):
        if accumulate:
            with model.no_sync():
                model(batch.flip(1)).backward()
        (loss := model(batch)).backward()
        optimizer.step()
        optimizer.zero_grad()
        meter(loss)
    with whole(model):
        return meter.finish(model.parameters(), state)


@pytest.mark.parametrize("wrap", [fsdp1, replicated])
def test_bytes_fall_and_the_loss_holds(ranks, wrap):
    stock = ranks(2).run(train, wrap, None, 20)
    ours = ranks(2).run(train, wrap, {"bits": 4, "warmup_steps": 1}, 20)
    assert_trains_on_fewer_bytes(stock, ours)
    assert [run.stats.steps for run in ours] == [20, 20]


def strategy(name, **options):
    return functools.partial(fsdp1, sharding_strategy=Strategy[name], **options)


CASES = {
    "three ranks": (3, fsdp1, {}),
    "original parameters": (3, strategy("FULL_SHARD", use_orig_params=True), {}),
    "shard_grad_op": (2, strategy("SHARD_GRAD_OP"), {}),
    "no_shard": (2, strategy("NO_SHARD", use_orig_params=True), {}),
    "hybrid": (4, strategy("HYBRID_SHARD", hybrid=True), {}),
    "bf16": (2, strategy("FULL_SHARD", mixed_precision=MixedPrecision(None, torch.bfloat16)), {}),
    "no_sync": (2, fsdp1, {"accumulate": True}),
    "replicate, after a pass": (2, replicated_after_a_pass, {}),
    "replicate around FSDP2": pytest.param(2, replicated_around_fsdp2, {}, marks=needs_fsdp2),
    "replicate by FSDP2": pytest.param(2, replicated_by_fsdp2, {}, marks=needs_fsdp2),
}


@pytest.mark.parametrize(("size", "wrap", "how"), CASES.values(), ids=CASES)
def test_settings_match_stock(ranks, size, wrap, how):
    how = {"steps": 3, "kind": torch.optim.SGD, "lr": 0.1, **how}  # Adam would hide a wrong divisor
    stock = ranks(size).run(train, wrap, None, **how)
    ours = ranks(size).run(train, wrap, {"bits": 8, "warmup_steps": 1}, **how)
    assert_same_replicas(ours)
    moved = (stock[0].weights - flatten(gpt().parameters())).norm()
    assert 0 < (ours[0].weights - stock[0].weights).norm() < 0.03 * moved
    assert ours[0].stats.steps == 3
    assert ours[0].stats.bits_per_value == pytest.approx(8, abs=0.2)


def fsdp1_means():
    model = fsdp1(Scales().to(device()), use_orig_params=True)
    register(model)
    model(Scales.gradients(dist.get_rank())).backward()
    torch.optim.SGD(model.parameters(), lr=1.0).step()
    with whole(model):
        return [-flatten([weight]) for weight in model.parameters()]


def test_under_fsdp1_each_parameter_has_blocks_of_its_own(ranks):
    for means in ranks(3).run(fsdp1_means):
        Scales.assert_each_is_close(means, 3)


def layers():
    torch.manual_seed(0)
    return nn.Sequential(*(nn.Linear(96, 96) for _ in range(3))).to(device())


def only_the_middle_child(wrapper):
    model = layers()
    if wrapper == "fsdp2":
        for module in (*model, model):
            fully_shard(module)
        return model, model[1]
    policy = ModuleWrapPolicy([nn.Linear])
    model = FullyShardedDataParallel(model, auto_wrap_policy=policy, device_id=device())
    return model, model.module[1]


def no_common_root(wrapper):
    wrap = fully_shard if wrapper == "fsdp2" else DistributedDataParallel
    model = nn.Sequential(*map(wrap, layers()))
    return model, model


def bits_by_step(build, wrapper, late=False):
    model, registered = build(wrapper)
    x = torch.randn(4, 96, device=device())
    if late:
        model(x).sum().backward()
    state, seen = register(registered, warmup_steps=2), []
    for _ in range(4):
        model(x).square().sum().backward()
        seen.append((state.stats().steps, round(state.stats().bits_per_value)))
    return seen, state.stats().values // 4


@pytest.mark.parametrize(
    ("build", "wrapper", "late", "layers_sent"),
    [
        pytest.param(only_the_middle_child, "fsdp2", False, 1, marks=needs_fsdp2),
        pytest.param(only_the_middle_child, "fsdp2", True, 1, marks=needs_fsdp2),
        pytest.param(no_common_root, "fsdp2", False, 3, marks=needs_fsdp2),
        (only_the_middle_child, "fsdp1", False, 1),
        (no_common_root, "ddp", False, 3),
    ],
)
def test_the_warm_up_ends_on_time(ranks, build, wrapper, late, layers_sent):
    for seen, values in ranks(2).run(bits_by_step, build, wrapper, late):
        assert seen == [(1, 32), (2, 32), (3, 4), (4, 4)]
        assert values == layers_sent * 96 * 97


def from_a_file(path):
    model = DistributedDataParallel(layers())
    state = register(model, path)
    model(torch.randn(4, 96, device=device())).square().sum().backward()
    return state.config.exchange, state.config.backend, round(state.stats().bits_per_value)


def test_the_words_of_a_config_file_may_have_any_letter_case(ranks, tmp_path):
    (path := tmp_path / "options.yaml").write_text("exchange: Two_Hop\nbackend: CPU\n")
    assert ranks(2).run(from_a_file, path) == [("two_hop", "cpu", 4)] * 2


def weights_that_are_never_gathered():
    with pytest.raises(ValueError, match="'weight_bits' would have no effect"):
        register(replicated_by_fsdp2(layers()), weight_bits=4)


@needs_fsdp2
def test_weight_bits_needs_sharded_weights(ranks):
    ranks(2).run(weights_that_are_never_gathered)


def conflicts():
    def refused(model, words, **options):
        with pytest.raises((RuntimeError, ValueError, TypeError), match=words):
            register(model, **options)

    mixed = DistributedDataParallel(layers())
    mixed.mixed_precision = _MixedPrecision(torch.bfloat16)
    with contextlib.suppress(RuntimeError):  # older torch wants a GPU for it
        mixed = DistributedDataParallel(layers(), mixed_precision=mixed.mixed_precision)
    refused(mixed, "mixed_precision.*torch.autocast")

    free, taken = DistributedDataParallel(layers()), DistributedDataParallel(layers())
    taken.register_comm_hook(None, fp16_compress_hook)
    refused(nn.ModuleList([free, taken]), "fp16_compress_hook.*remove what set it")
    register(free)  # which the failure left as it was
    refused(free, "already compressed")
    built_in = DistributedDataParallel(layers())
    built_in._register_builtin_comm_hook(dist.BuiltinCommHookType.FP16_COMPRESS)
    refused(built_in, "FP16_COMPRESS")

    eager = layers()
    _apply_optimizer_in_backward(torch.optim.SGD, eager.parameters(), {"lr": 0.1})
    refused(DistributedDataParallel(eager), "applied in backward")

    taken = replicate(layers())
    taken.register_comm_hook(None, fp16_compress_hook)
    refused(taken, "fp16_compress_hook")
    taken = fsdp1(layers())
    taken.register_comm_hook(None, fsdp_hooks.reduce_scatter_hook)
    refused(taken, "reduce_scatter_hook")
    for wrap in (replicate, fsdp1, DistributedDataParallel):
        refused(model := wrap(layers()), "'weight_bits' would have no effect", weight_bits=4)
        register(model)
        refused(model, "already compressed")
    refused([free], "not a list")
    refused(type("Trainer", (), {})(), "not a Trainer.*ecasq_comm.hooks.transformers")

    model = DistributedDataParallel(layers())
    model.register_comm_hook(ECASQState(weight_bits=4), ecasq_hook)
    with pytest.raises(ValueError, match="'weight_bits' would have no effect"):
        model(torch.ones(96, device=device())).sum().backward()


def test_a_conflict_is_named_with_the_way_out(ranks):
    ranks(2).run(conflicts)
