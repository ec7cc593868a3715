"""Data parallelism over tensor parallelism, in torch's own wrappers, on 2 × 2 ranks."""

import contextlib
import io
import warnings

import pytest
import torch
import torch.distributed as dist
from torch.distributed._composable import replicate
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

from ecasq_comm.hooks import ECASQState, ecasq_hook, register
from tests.hooks.parallel import (
    STEPS,
    ByHand,
    Net,
    assert_copies_hold,
    assert_same,
    inputs,
    outcome,
)
from tests.hooks.workload import Meter, flatten, fully_shard, needs_fsdp2, no_bypass
from tests.ranks import device

SMALL_BUCKETS = {"bucket_cap_mb": 0.1}


def parallelized(mesh):
    plan = {"up": ColwiseParallel(), "down": RowwiseParallel()}
    return parallelize_module(Net(), mesh["tp"], plan)


def ddp(mesh):
    return DistributedDataParallel(parallelized(mesh), device_mesh=mesh["dp"])


def ddp_long_form(mesh):
    """Its first bucket holds copies alone, and so does not show that anything is sharded."""
    options = {"find_unused_parameters": True, "bucket_cap_mb": 0.03}
    return DistributedDataParallel(parallelized(mesh), device_mesh=mesh["dp"], **options)


def ddp_marked(mesh):
    model = ByHand(mesh["tp"].get_group())
    return DistributedDataParallel(model, process_group=mesh["dp"].get_group(), **SMALL_BUCKETS)


def ddp_unmarked(mesh):
    model = ByHand(mesh["tp"].get_group(), marked=False)
    return DistributedDataParallel(model, device_mesh=mesh["dp"], **SMALL_BUCKETS)


def ddp_bare(mesh):
    model = ByHand(mesh["tp"].get_group(), marked=False)
    return DistributedDataParallel(model, process_group=mesh["dp"].get_group())


def fsdp2(mesh):
    model = parallelized(mesh)
    fully_shard(model.last, mesh=mesh["dp"])
    return fully_shard(model, mesh=mesh["dp"])


def fsdp1(mesh):
    return FullyShardedDataParallel(
        ByHand(mesh["tp"].get_group()),
        mesh["dp"].get_group(),
        device_id=device(),
        use_orig_params=True,
    )


def fsdp1_of_dtensors(mesh):
    options = {"device_id": device(), "use_orig_params": True}
    return FullyShardedDataParallel(parallelized(mesh), device_mesh=mesh["dp"], **options)


def replicated(mesh):
    return replicate(parallelized(mesh), device_mesh=mesh["dp"])


def local_weights(model):
    """What this rank's half of the model holds, with nothing left sharded for data parallelism."""
    if isinstance(model, FullyShardedDataParallel):
        with FullyShardedDataParallel.summon_full_params(model):
            return {name: weight.clone() for name, weight in model.named_parameters()}
    return {
        name: weight.full_tensor() if hasattr(weight, "full_tensor") else weight
        for name, weight in model.named_parameters()
    }


def train(wrap, options, part="", steps=STEPS):
    mesh = init_device_mesh(device().type, (2, 2), mesh_dim_names=("dp", "tp"))
    model, state = wrap(mesh), None
    weights = dict(model.named_parameters())  # DDP hides the shards once it has run
    if options is not None and wrap is ddp_long_form:
        state = ECASQState(model.process_group, **options)
        model.register_comm_hook(state, ecasq_hook)
    elif options is not None:
        state = register(model.get_submodule(part), **options)
    optimizer, meter = torch.optim.Adam(weights.values(), lr=3e-3, foreach=False), Meter()
    for x in inputs(mesh["dp"].get_local_rank(), steps):
        optimizer.zero_grad()
        (loss := model(x)).backward()
        optimizer.step()
        meter(loss)
    if not isinstance(model, DistributedDataParallel):
        weights = local_weights(model)
    result = outcome(meter, weights, state)
    if wrap is fsdp2:  # whose shards were gathered from both halves
        result.values -= sum(shard.numel() for shard in result.shards.values()) // 2
    return result


@no_bypass
def strictly(*arguments):
    return train(*arguments)


@pytest.mark.parametrize(
    "wrap",
    [ddp, ddp_long_form, ddp_marked, ddp_unmarked, fsdp1, pytest.param(fsdp2, marks=needs_fsdp2)],
)
def test_copies_stay_equal_and_bytes_fall_and_the_loss_holds(ranks, wrap):
    assert_copies_hold(ranks(4).run(train, wrap, None), ranks(4).run(strictly, wrap, {"bits": 4}))


@pytest.mark.parametrize(
    ("wrap", "part"),
    [(replicated, ""), (fsdp1_of_dtensors, ""), pytest.param(fsdp2, "last", marks=needs_fsdp2)],
)
def test_copies_stay_equal_in_other_wrappers_and_in_a_lone_child(ranks, wrap, part):
    first, *others = ranks(4).run(train, wrap, {"bits": 4}, part, steps=4)
    assert first.run.stats.vnmse > 0
    for other in others:
        assert_same(first.copies, other.copies)


def bare_subgroup():
    with contextlib.redirect_stderr(io.StringIO()) as log:
        train(ddp_bare, {}, steps=1)
    with contextlib.redirect_stderr(io.StringIO()) as marked_log:
        train(ddp_marked, {}, steps=1)
    return log.getvalue(), marked_log.getvalue()


def test_a_bare_subgroup_is_told_what_to_mark(ranks):
    bare, marked = ranks(4).run(bare_subgroup)[0]
    assert "tensor_model_parallel = True" in bare
    assert "drift" not in marked


def unlike_siblings(seed, loaded_steps):
    """Ranks 1 and 3 have another seed, or a checkpoint that the others lack."""
    mesh = init_device_mesh(device().type, (2, 2), mesh_dim_names=("dp", "tp"))
    odd = dist.get_rank() % 2
    state = register(model := ddp(mesh), seed=seed * odd)
    state.load_state_dict({**state.state_dict(), "steps": loaded_steps * odd})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(inputs(0, 1)[0]).backward()
    return "".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("seed", "loaded_steps", "words"), [(5, 0, "because seed is"), (0, 9, "the count of steps is")]
)
def test_siblings_that_would_round_differently_are_told(ranks, seed, loaded_steps, words):
    assert words in "".join(ranks(4).run(unlike_siblings, seed, loaded_steps))


def two_stages(marked, sharded):
    """Each stage holds the tied weight at another place, beside another of the same shape."""
    mesh = init_device_mesh(device().type, (2, 2), mesh_dim_names=("pp", "dp"))
    stage = mesh["pp"].get_local_rank()
    weights = torch.nn.ParameterList(torch.zeros(9000, device=device()) for _ in range(2 + stage))
    net = torch.nn.ModuleDict({"weights": weights})
    net.forward = lambda x: sum(
        (w * x[(i != stage) * (1 + stage)]).sum() for i, w in enumerate(weights)
    )
    if sharded:
        model = fully_shard(torch.nn.Sequential(net), mesh=mesh["dp"])
    else:
        model = DistributedDataParallel(net, process_group=mesh["dp"].get_group())
    tied = weights[stage]
    if marked:
        tied.ecasq_tied = "embedding"
    register(model)
    generator = torch.Generator().manual_seed(mesh["dp"].get_local_rank())
    for _ in range(3):
        model(torch.randn(3, 9000, generator=generator).to(device())).backward()
    return flatten([tied.grad])


@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize("sharded", [False, pytest.param(True, marks=needs_fsdp2)])
def test_a_marked_weight_is_tied_across_stages(ranks, marked, sharded):
    first, *others = ranks(4).run(two_stages, marked, sharded)
    assert all(torch.equal(first, other) for other in others) == marked


def hybrid_over_tensor_parallelism():
    """Replicas without shards: four ranks leave no room for a third dimension."""
    mesh = init_device_mesh(device().type, (2, 1, 2), mesh_dim_names=("replicate", "shard", "tp"))
    model = fully_shard(parallelized(mesh), mesh=mesh["replicate", "shard"])
    state = register(model)
    for x in inputs(dist.get_rank() // 2, 3):
        model(x).backward()
    return model.first.weight.grad.to_local().cpu(), state.stats().vnmse


@needs_fsdp2
def test_hsdp_over_tensor_parallelism(ranks):
    (first, vnmse), *others = ranks(4).run(hybrid_over_tensor_parallelism)
    assert vnmse > 0
    assert all(torch.equal(first, other) for other, _ in others)
