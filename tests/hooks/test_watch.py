"""The shared check: each way past the compressor is told once, and ordinary training never."""

import copy
import io
import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed._composable import replicate
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

from ecasq_comm.hooks import ECASQState, ecasq_hook, register
from tests.hooks.test_wrappers import layers, only_the_middle_child
from tests.hooks.workload import fully_shard, needs_fsdp2
from tests.ranks import device


def fit(model, optimizers=None, steps=6, call=None, **zero_grad):
    optimizers = optimizers or [torch.optim.SGD(model.parameters(), lr=1e-3, foreach=False)]
    for _ in range(steps):
        model.zero_grad(**zero_grad)
        (call or model)(torch.randn(4, 96, device=device())).square().mean().backward()
        for optimizer in optimizers:
            optimizer.step()


def hooked(model=None, **options):
    register(ddp := DistributedDataParallel(model or layers(), **options))
    return ddp


def deep_copied():
    fit(copy.deepcopy(hooked()), steps=1)


def unpickled_long_form():
    fit(ddp := long_form(), steps=1)
    torch.save(ddp, file := io.BytesIO())
    fit(torch.load(io.BytesIO(file.getvalue()), weights_only=False))


def long_form():
    ddp = DistributedDataParallel(layers())
    ddp.register_comm_hook(ECASQState(), ecasq_hook)
    return ddp


def long_form_copied_before_a_step():
    fit(copy.deepcopy(long_form()))


def long_form_never_called():
    ddp = long_form()
    fit(ddp, call=ddp.module)


def wrapped_again():
    fit(ddp := hooked())
    model = ddp.module
    del ddp
    fit(DistributedDataParallel(model))


def inner_module_called():
    fit(hooked().module)


def thawed_later():
    model = layers()
    model[1].requires_grad_(False)
    fit(ddp := hooked(model))
    model[1].requires_grad_(True)
    fit(ddp)


def delayed():
    model = layers()
    late = {"delay_all_reduce_named_params": [("2.weight", model[2].weight)]}
    fit(hooked(model, param_to_hook_all_reduce=model[0].weight, **late))


def second_model_forgotten():
    fit(nn.Sequential(hooked(), DistributedDataParallel(layers())))


def ignored_by_replicate():
    model = layers()
    register(replicate(model, ignored_modules=[model[0]]))
    fit(model)


def ignored_by_fsdp1():
    model = layers()
    model = FullyShardedDataParallel(model, ignored_modules=[model[0]], device_id=device())
    register(model)
    fit(model)


def one_child_of_fsdp2():
    model, child = only_the_middle_child("fsdp2")
    register(child)
    fit(model)


def sharded_later():
    model = layers()
    register(fully_shard(model[0]))
    fit(fully_shard(model))


def reduce_scatter_replaced():
    from torch.distributed.fsdp._fully_shard._fsdp_collectives import DefaultReduceScatter

    model, _ = only_the_middle_child("fsdp2")
    register(model)
    fit(model)
    model[2].set_custom_reduce_scatter(DefaultReduceScatter())
    fit(model)


def registered_in_a_passing_list():
    model = layers()
    register(nn.ModuleList([fully_shard(model[0])]))
    fit(model)


def group_forgotten():
    own = [dist.new_group([rank]) for rank in range(2)][dist.get_rank()]
    ddp = DistributedDataParallel(layers(), process_group=own)
    ddp.register_comm_hook(ECASQState(), ecasq_hook)
    fit(ddp)


def warnings_of(scenario):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scenario()
    return [str(each.message) for each in caught if "ecasq" in str(each.message)]


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (deep_copied, "register the copy"),
        (unpickled_long_form, "register the copy"),
        (long_form_copied_before_a_step, "register the copy"),
        (long_form_never_called, "not its .module"),
        (wrapped_again, "6 of an optimizer's 6 parameters ('0.weight', '0.bias', '1.weight', ...)"),
        (inner_module_called, "not its .module"),
        (thawed_later, "2 of an optimizer's 6 parameters ('1.weight', '1.bias')"),
        (delayed, "('2.weight')"),
        (second_model_forgotten, "6 of an optimizer's 12 parameters (outside the registered"),
        (ignored_by_replicate, "('0.weight', '0.bias')"),
        (ignored_by_fsdp1, "2 of an optimizer's 3"),
        (group_forgotten, "the model has a subgroup"),
        pytest.param(one_child_of_fsdp2, "Register the root module", marks=needs_fsdp2),
        pytest.param(registered_in_a_passing_list, "4 of an optimizer's 6", marks=needs_fsdp2),
        pytest.param(sharded_later, "4 of an optimizer's 6", marks=needs_fsdp2),
        pytest.param(reduce_scatter_replaced, "('2.weight', '2.bias')", marks=needs_fsdp2),
    ],
)
def test_a_bypass_is_told_once(ranks, scenario, words):
    for told in ranks(2).run(warnings_of, scenario):
        assert len(told) == 1, told
        assert words in told[0]


def copy_registered():
    twin = copy.deepcopy(original := hooked())
    register(twin)
    fit(twin)
    fit(original)


def two_states_and_one_optimizer():
    fit(nn.Sequential(hooked(), hooked()))


def several_optimizers():
    ddp = hooked()
    fit(ddp, [torch.optim.SGD([parameter], lr=1e-3) for parameter in ddp.parameters()])
    fit(ddp, [ZeroRedundancyOptimizer(ddp.parameters(), torch.optim.SGD, lr=1e-3)])


def a_model_sits_out():
    both = nn.Sequential(hooked(), hooked())
    fit(both)
    fit(both, call=both[0], set_to_none=False)


def an_unrelated_model():
    fit(ddp := hooked())
    fit(layers())
    fit(ddp)


def long_form_beside_a_stock_run():
    ddp = long_form()
    fit(DistributedDataParallel(layers()))
    fit(ddp)


def built_on_meta():
    model = layers().to("meta")
    for module in (*model, model):
        fully_shard(module)
    register(model)
    for layer in model.to_empty(device=device()):
        layer.reset_parameters()
    fit(model)


@pytest.mark.parametrize(
    "scenario",
    [
        copy_registered,
        two_states_and_one_optimizer,
        several_optimizers,
        a_model_sits_out,
        an_unrelated_model,
        long_form_beside_a_stock_run,
        pytest.param(built_on_meta, marks=needs_fsdp2),
    ],
)
def test_ordinary_training_is_left_in_peace(ranks, scenario):
    assert ranks(2).run(warnings_of, scenario) == [[], []]
