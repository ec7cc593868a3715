"""The FSDP2 adapter against stock FSDP2."""

import math
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FSDPModule, MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import Shard

from ecasq_comm.hooks import fsdp
from tests.hooks.workload import (
    GONE,
    Meter,
    Scales,
    assert_same_replicas,
    assert_trains_on_fewer_bytes,
    both_coders,
    flatten,
    gpt,
    leave,
    lossless,
    no_bypass,
    windows,
)
from tests.ranks import device


def mesh_of(replicas=None):
    size = dist.get_world_size()
    if replicas is None:
        return init_device_mesh(device().type, (size,))
    return init_device_mesh(
        device().type, (replicas, size // replicas), mesh_dim_names=("replicate", "shard")
    )


def sharded(replicas=None, **arguments):
    model, mesh = gpt().to(device()), mesh_of(replicas)
    for block in model.blocks:
        fully_shard(block, mesh=mesh, **arguments)
    return fully_shard(model, mesh=mesh, **arguments)


@no_bypass
def fit(model, optimizer, data, reducer=None, defer=None):
    """`defer` names a setter with which every other batch only accumulates."""
    meter = Meter()
    for index, batch in enumerate(data):
        last = defer is None or index % 2 == 1
        if defer:
            getattr(model, defer)(last)
        loss = model(batch)
        loss.backward()
        if last:
            optimizer.step()
            optimizer.zero_grad()
        meter(loss)
    return meter.finish(model.parameters(), reducer)


def train(options, steps, replicas=None):
    model = sharded(replicas)
    reducer = None if options is None else fsdp.register(model, **options)
    return fit(model, torch.optim.Adam(model.parameters(), lr=3e-3), windows(steps), reducer)


@pytest.mark.parametrize(("size", "replicas"), [(2, None), (2, 2), (4, 2)])
def test_bytes_fall_and_the_loss_holds(ranks, size, replicas):
    stock = ranks(size).run(train, None, 20, replicas)
    assert_trains_on_fewer_bytes(stock, ranks(size).run(train, {"bits": 4}, 20, replicas))


def last_dimension(parameter):
    return Shard(parameter.ndim - 1)


def three_ways(setters=(), defer=None, **arguments):
    runs = []
    for kind in (None, lossless, fsdp.Reducer):
        model, reducer = sharded(**arguments), None
        if kind:
            with mock.patch.object(fsdp, "Reducer", kind):
                reducer = fsdp.register(model)
        for module in fsdp.sharded_modules(model):
            for name, value in setters:
                getattr(module, name)(value)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)  # Adam would hide a wrong divisor
        runs.append(fit(model, optimizer, windows(4 if defer else 2), reducer, defer))
    return runs


SUM = ("set_force_sum_reduction_for_comms", True)
FACTOR = ("set_gradient_divide_factor", 8.0)
CASES = {
    "default": {},
    "bf16": {"mp_policy": MixedPrecisionPolicy(torch.bfloat16, torch.float32)},
    "columns": {"shard_placement_fn": last_dimension},
    "sum": {"setters": [SUM]},
    "factor": {"setters": [SUM, FACTOR]},
    "accumulation": {"defer": "set_requires_gradient_sync"},
    "hsdp": {"replicas": 2},
    "hsdp_sum": {"replicas": 2, "setters": [SUM]},
    "hsdp_factor": {"replicas": 2, "setters": [SUM, FACTOR]},
    "hsdp_accumulation": {"replicas": 2, "defer": "set_requires_all_reduce"},
    "hsdp_own_hook": {"replicas": 2, "setters": [("set_all_reduce_hook", torch.Tensor.neg_)]},
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_settings_match_stock(ranks, case):
    pool = ranks(4 if "replicas" in case else 2)
    stock, exact, ours = zip(*pool.run(three_ways, **case), strict=True)
    moved = (stock[0].weights - flatten(gpt().parameters())).norm()
    assert (exact[0].weights - stock[0].weights).norm() < 1e-4 * moved
    assert 0 < (ours[0].weights - stock[0].weights).norm() < 0.3 * moved
    assert_same_replicas(ours)


def mean_gradients(unused=None, poison=None, factor=None, policy=None, replicas=None):
    policy = policy or MixedPrecisionPolicy()
    model = fully_shard(Scales().to(device()), mesh=mesh_of(replicas), mp_policy=policy)
    fsdp.register(model)
    if factor:
        model.set_gradient_divide_factor(factor)
    gradients = Scales.gradients(dist.get_rank())
    if unused is not None:
        gradients[unused] = None
    if poison and dist.get_rank() == 1:
        gradients[0][5] = poison
    model(gradients).backward()
    return [None if each.grad is None else flatten([each.grad]) for each in model.parameters()]


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"unused": 2},
        {"policy": MixedPrecisionPolicy(torch.bfloat16)},
        {"policy": MixedPrecisionPolicy(torch.float16)},
        {"replicas": 3, "unused": 2},
    ],
)
def test_each_parameter_has_blocks_of_its_own(ranks, case):
    for means in ranks(3).run(mean_gradients, **case):
        assert sum(mean is None for mean in means) == ("unused" in case)
        Scales.assert_each_is_close(means, 3)


def test_a_divide_factor_that_gloo_itself_cannot_apply(ranks):
    for means in ranks(3).run(mean_gradients, factor=30.0):
        Scales.assert_each_is_close([10 * mean for mean in means], 3)


@pytest.mark.parametrize("poison", [math.inf, math.nan])
@pytest.mark.parametrize("replicas", [None, 3])
def test_overflow_reaches_the_owner_of_the_shard(ranks, poison, replicas):
    for means in ranks(3).run(mean_gradients, poison=poison, replicas=replicas):
        assert not means[0][5].isfinite()
        assert means[4].isfinite().all()


def large_gradients(factor, compressed):
    """Each of two ranks has 40,000, and fp16 ends at 65,504."""
    policy = MixedPrecisionPolicy(torch.float16, reduce_dtype=torch.float16)
    model = fully_shard(Scales().to(device()), mesh=mesh_of(), mp_policy=policy)
    if compressed:
        fsdp.register(model)
    model.set_gradient_divide_factor(factor)
    model([torch.full([size], 40_000.0) for size in Scales.SIZES]).backward()
    return flatten(each.grad for each in model.parameters()).isfinite()


@pytest.mark.parametrize(("factor", "finite"), [(1.0, False), (2.0, True)])
@pytest.mark.parametrize("compressed", [False, True])
def test_a_sum_overflows_as_in_stock_and_a_mean_does_not(ranks, compressed, factor, finite):
    for values in ranks(2).run(large_gradients, factor, compressed):
        assert (values == finite).all()


def after_a_reset():
    model = fully_shard(Scales().to(device()), mesh=mesh_of(replicas=2))
    fsdp.register(model)
    gradients = Scales.gradients(dist.get_rank())
    model.set_requires_all_reduce(False)
    model([1000 * gradient for gradient in gradients]).backward()
    model.reset_iter_state()
    model.set_requires_all_reduce(True)
    model(gradients).backward()
    return [flatten([each.grad]) for each in model.parameters()]


@pytest.mark.skipif(not hasattr(FSDPModule, "reset_iter_state"), reason="needs a newer torch")
def test_a_reset_drops_what_hsdp_has_accumulated(ranks):
    for means in ranks(2).run(after_a_reset):
        Scales.assert_each_is_close(means, 2)


def accumulate_other_parameters():
    model = fully_shard(Scales().to(device()), mesh=mesh_of(replicas=2))
    fsdp.register(model)
    gradients = Scales.gradients(dist.get_rank())
    for last in (False, True):
        model.set_requires_all_reduce(last)
        model([g if index % 2 == last else None for index, g in enumerate(gradients)]).backward()
    return [flatten([each.grad]) for each in model.parameters()]


@pytest.mark.skipif(torch.__version__ < "2.16", reason="stock needs the same parameters each time")
def test_hsdp_accumulates_passes_that_use_other_parameters(ranks):
    for means in ranks(2).run(accumulate_other_parameters):
        Scales.assert_each_is_close(means, 2)


def test_warm_up_counts_backward_passes(ranks):
    stock = ranks(2).run(train, None, 4)[0]
    ours = ranks(2).run(train, {"warmup_steps": 2}, 4)[0]
    assert ours.losses[:3] == stock.losses[:3]
    assert ours.losses[3] != stock.losses[3]


def resume(folder, coder):
    data, runs = windows(5), []
    for resumed in (False, True):
        model = sharded()
        reducer = fsdp.register(model, warmup_steps=1, coder=coder)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        state = {"model": model, "ecasq": reducer}
        if resumed:
            dcp.load(state, checkpoint_id=folder)
        else:
            fit(model, optimizer, data[:3])
            dcp.save(state, checkpoint_id=folder)
        runs.append(fit(model, optimizer, data[3:]))
    return runs


@both_coders
def test_a_resumed_run_matches_the_unbroken_one(ranks, tmp_path, coder):
    pairs = ranks(2).run(resume, str(tmp_path), coder)
    assert_same_replicas([run for pair in pairs for run in pair])


def refusals():
    with pytest.raises(ValueError, match="call fully_shard before"):
        fsdp.register(gpt())
    model = sharded()
    with pytest.raises(ValueError, match="did you mean 'bits'"):
        fsdp.register(model, bist=4)
    fsdp.register(model)
    with pytest.raises(ValueError, match="already compressed"):
        fsdp.register(model)

    for member in ("_all_reduce_hook", "_reduce_scatter_comm"):
        model = sharded()
        delattr(fsdp._parameter_groups(model._get_fsdp_state())[0], member)
        with pytest.raises(RuntimeError, match=f"FSDP2 in torch .* has no '{member}'"):
            fsdp.register(model)

    model = sharded()
    fsdp.register(model, seed=dist.get_rank())
    with pytest.raises((RuntimeError, ValueError), match="seed"):
        model(windows(1)[0]).backward()


def test_misuse_is_named(ranks):
    ranks(2).run(refusals)


def outlive_the_others():
    model = sharded(reshard_after_forward=False)  # so that no all-gather fails first
    fsdp.register(model)
    first, second = windows(2)
    model(first).backward()
    loss = model(second)
    if not leave():
        with pytest.raises(RuntimeError, match=GONE):
            loss.backward()


def test_a_dead_peer_raises_in_backward(ranks):
    ranks(2).run(outlive_the_others)
    ranks(2).close()
