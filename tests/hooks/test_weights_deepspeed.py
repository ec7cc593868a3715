"""`weight_bits` under ZeRO, against stock DeepSpeed and the master weights."""

import copy
import functools
import math
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

from ecasq_comm.hooks.weights import _export
from tests.exchange.cases import assert_same_bits, vnmse
from tests.hooks.test_deepspeed import BF16, OFFLOAD, engine_of, experts, fit, settings
from tests.hooks.test_weights_fsdp import watch
from tests.hooks.workload import bits_sent, flatten, gpt, import_deepspeed, needs, windows
from tests.ranks import device

pytestmark = needs("deepspeed")

# By default ZeRO 3 keeps so small a model whole from one step to the next.
RELEASED = {
    "stage3_param_persistence_threshold": 0,
    "stage3_max_reuse_distance": 0,
    "stage3_prefetch_bucket_size": 0,
}
BF16_OPTIMIZER = {**BF16, "data_types": {"grad_accum_dtype": "fp32"}}
FORMS = {
    "1": settings(1),
    "2": settings(2),
    "2 bf16": settings(2, **BF16),
    "bf16 optimizer": settings(1, **BF16_OPTIMIZER),
    "3": settings(3),
    "3 released": settings(3, RELEASED),
}


def forms(*names):
    return pytest.mark.parametrize("config", [FORMS[name] for name in names], ids=names)


def stage(config):
    return config["zero_optimization"]["stage"]


def ours(config, **options):
    return {
        **config,
        "ecasq": {"bits": 4, "weight_bits": 6 if stage(config) == 3 else 4, **options},
    }


def masters(engine):
    """The weights that stock DeepSpeed would gather."""
    from deepspeed.utils import safe_get_full_fp32_param

    return flatten(safe_get_full_fp32_param(p).to(p.dtype) for p in engine.module.parameters())


def steps(engine, data):
    for batch in data:
        engine.backward(engine(batch))
        engine.step()


def train(config, count=10, **how):
    with engine_of(config, **how) as engine:
        seen = watch(engine.module.blocks[0].qkv)
        run = fit(engine, windows(count))
    for forward, backward in zip(seen[::2], seen[1::2], strict=True):
        assert torch.equal(forward, backward)
        assert_same_bits(forward)
    return run


def assert_like_stock_on_fewer_bytes(pool, config, **options):
    stock, runs = (pool.run(train, each, limit=250) for each in (config, ours(config, **options)))
    if pool.size == 2 and not torch.cuda.is_available():  # NCCL need not use sockets
        assert bits_sent(runs) <= (9 if stage(config) == 3 else 4.8)
    for theirs, run in zip(stock, runs, strict=True):
        assert torch.equal(run.weights, runs[0].weights)
        assert run.loss == pytest.approx(theirs.loss, rel=0.01)
        assert 0 < run.stats.weight_vnmse < 0.02


@pytest.mark.parametrize(
    ("size", "name"), [(2, "1"), (2, "2"), (2, "3"), (2, "3 released"), (3, "2"), (3, "3")]
)
def test_bytes_fall_the_loss_holds_and_all_ranks_see_the_same(ranks, size, name):
    assert_like_stock_on_fewer_bytes(ranks(size), FORMS[name])


class Borrower(nn.Module):
    """Uses the weight of a module that it never calls, so that ZeRO 3 must fetch it on demand."""

    def __init__(self):
        super().__init__()
        self.lender = nn.Linear(68, 68)

    def forward(self, x):
        return x @ self.lender.weight + self.lender.bias


def borrowing():
    model = gpt()
    model.blocks[1].mlp = Borrower()
    return model


SETTINGS = {
    "2 bf16": (FORMS["2 bf16"], {}),
    "bf16 optimizer": (FORMS["bf16 optimizer"], {}),
    "2 offload": (settings(2, {**OFFLOAD, "round_robin_gradients": True}, **BF16), {}),
    "2 parallel experts": (settings(2), {"build": functools.partial(experts, 2)}),
    "3 bf16": (settings(3, RELEASED, gradient_accumulation_steps=2, **BF16), {}),
    "3 offload": (settings(3, {**RELEASED, **OFFLOAD, "offload_param": {"device": "cpu"}}), {}),
    "3 secondary": (settings(3, {**RELEASED, "zero_hpz_partition_size": 2}), {}),
}


def lossless_and_lossy(config, how):
    def run_of(exact, **options):
        import_deepspeed()
        # Else DeepSpeed would give every later engine secondary partitions.
        with mock.patch("deepspeed.utils.groups._ZERO_PARAM_INTRA_PARALLEL_GROUP", None):
            return train(ours(config, **options), 4, exact=exact, **how)

    exact, lossless = run_of(True, weight_bits=None), run_of(True)
    torch.testing.assert_close(lossless.weights, exact.weights, rtol=0, atol=1e-4)
    run = run_of(False)
    assert run.stats.weight_vnmse > 0
    assert run.loss == pytest.approx(exact.loss, rel=0.005)


@pytest.mark.parametrize("name", SETTINGS)
def test_settings_match_an_exact_gather(ranks, name):
    ranks(2).run(lossless_and_lossy, *SETTINGS[name])


def exports(config, folder):
    from deepspeed.utils.zero_to_fp32 import get_fp32_state_dict_from_zero_checkpoint

    zero = {**config["zero_optimization"], "stage3_gather_16bit_weights_on_model_save": True}
    with engine_of(ours({**config, "zero_optimization": zero})) as engine:
        model, data = engine.module, windows(3)
        steps(engine, data)
        truth = masters(engine)
        with torch.inference_mode():
            engine(data[0])
        assert not torch.equal(flatten(model.parameters()), truth)
        assert torch.equal(flatten(model.state_dict().values()), truth)
        assert torch.equal(flatten(model.head.state_dict().values()), truth[-69 * 256 :])
        if stage(config) == 3:
            with import_deepspeed().zero.GatheredParameters(model.parameters(), modifier_rank=0):
                assert torch.equal(flatten(model.parameters()), truth)
        engine.save_16bit_model(folder)
        engine.save_checkpoint(folder)
        assert torch.equal(masters(engine), truth)
        saved = [torch.load(folder / "pytorch_model.bin")]
        if stage(config) > 1:
            saved.append(get_fp32_state_dict_from_zero_checkpoint(folder))
        if stage(config) < 3:
            [states] = folder.glob("*/*model_states.pt")
            saved.append(torch.load(states, weights_only=False)["module"])
        for weights in saved:
            named = model.named_parameters()
            assert torch.equal(flatten(weights[name].to(p.dtype) for name, p in named), truth)
    with engine_of(config) as engine:
        engine.load_checkpoint(folder)
        assert torch.equal(fit(engine, []).weights, truth)


@forms("2", "2 bf16", "bf16 optimizer", "3")
def test_whatever_is_saved_or_gathered_is_exact(ranks, config, tmp_path):
    ranks(2).run(import_and, exports, config, tmp_path)


def import_and(function, *arguments):
    import_deepspeed()
    function(*arguments)


def state_dict_on_one_rank():
    with (
        mock.patch.object(_export, "PATIENCE_SECONDS", 0.05),
        engine_of(ours(FORMS["2"])) as engine,
    ):
        steps(engine, windows(2))
        model = engine.module
        for rank in range(2):
            if dist.get_rank() == rank:
                with pytest.warns(RuntimeWarning, match="not called on all ranks"):
                    assert torch.equal(
                        flatten(model.state_dict().values()), flatten(model.parameters())
                    )
            dist.barrier()
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            hooks = copy.deepcopy(model._state_dict_hooks)
            assert all(hook(model, {}, "", None) is None for hook in hooks.values())
            with mock.patch.object(_export.time, "monotonic", return_value=0):
                assert torch.equal(flatten(model.state_dict().values()), masters(engine))


def test_state_dict_on_one_rank_warns_and_does_not_hang(ranks):
    ranks(2).run(state_dict_on_one_rank)


def resume(config, how, folder):
    data, mine = windows(5), ours(config, warmup_steps=2, seed=5)
    with engine_of(mine, **how) as engine:
        unbroken = fit(engine, data).weights
    with engine_of(mine, **how) as engine:
        for index, batch in enumerate(data):
            if index in (2, 3):
                engine.save_checkpoint(folder, str(index))
            steps(engine, [batch])
        assert torch.equal(fit(engine, []).weights, unbroken), "saving changed the run"
    for index in (2, 3):
        with engine_of(ours(config, warmup_steps=2), **how) as engine:
            engine.load_checkpoint(folder, str(index))
            assert torch.equal(fit(engine, data[index:]).weights, unbroken)


@pytest.mark.parametrize(
    ("name", "how"),
    [("2", {}), ("bf16 optimizer", {}), ("3", {}), ("3 released", {"build": borrowing})],
)
def test_a_resumed_run_matches_the_unbroken_one(ranks, name, how, tmp_path):
    ranks(3).run(resume, FORMS[name], how, tmp_path)


def from_stock(config, folder):
    data = windows(4)
    with engine_of(config) as engine:
        steps(engine, data[:2])
        engine.save_checkpoint(folder)
        saved, stock = masters(engine), fit(engine, data[2:])
    with engine_of(ours(config)) as engine:
        steps(engine, data[:1])
        engine.load_checkpoint(folder)
        assert torch.equal(fit(engine, []).weights, saved)
        assert fit(engine, data[2:]).loss == pytest.approx(stock.loss, rel=0.005)


@forms("2", "3")
def test_a_stock_checkpoint_loads(ranks, config, tmp_path):
    ranks(2).run(from_stock, config, tmp_path)


def edits_of_the_copy(config):
    from deepspeed.utils import safe_get_full_fp32_param, safe_set_full_fp32_param

    with engine_of(ours(config, warmup_steps=1)) as engine:
        model, [batch] = engine.module, windows(1)
        weight = model.head.weight

        def is_exact_after_a_step():
            steps(engine, [batch])
            assert_same_bits(flatten(model.parameters()))
            return torch.equal(flatten(model.parameters()), masters(engine))

        assert is_exact_after_a_step()
        for edit in (
            lambda: weight.data.mul_(1 + dist.get_rank()),
            lambda: safe_set_full_fp32_param(weight, -safe_get_full_fp32_param(weight)),
        ):
            assert not is_exact_after_a_step()
            edit()
            assert is_exact_after_a_step()

        assert not is_exact_after_a_step()
        truth = masters(engine)
        truth[: model.embedding.weight.numel()] = 0.5
        model.embedding.load_state_dict({"weight": torch.full_like(model.embedding.weight, 0.5)})
        assert torch.equal(flatten(model.state_dict().values()), truth)
        engine.optimizer.refresh_fp32_params()
        assert torch.equal(masters(engine), truth)


@forms("2", "bf16 optimizer")
def test_edits_are_noticed_and_warm_up_is_exact(ranks, config):
    ranks(2).run(import_and, edits_of_the_copy, config)


def edits_of_a_shard(config):
    with engine_of(ours(config, warmup_steps=1)) as engine:
        layer, [batch] = engine.module.head, windows(1)
        seen, truth = watch(layer), gpt().head.weight.detach().to(device())
        steps(engine, [batch])
        assert torch.equal(seen[0], truth)
        with torch.no_grad():
            engine(batch)
            with import_deepspeed().zero.GatheredParameters([layer.weight], modifier_rank=0):
                layer.weight.copy_(-truth)
            engine(batch)
        assert 0 < vnmse(seen[-1], -truth) < 2e-3


@forms("3", "3 released")
def test_edits_of_a_shard_are_noticed_and_warm_up_is_exact(ranks, config):
    ranks(2).run(edits_of_a_shard, config)


def overflow(config):
    with engine_of(
        ours({**config, "bf16": {"enabled": True, "check_grad_overflow": True}})
    ) as engine:
        data = windows(4)
        steps(engine, data[:2])
        before = flatten(engine.module.parameters()), masters(engine)
        engine.backward(engine(data[2]) * (math.inf if dist.get_rank() else 1))
        engine.step()
        assert torch.equal(flatten(engine.module.parameters()), before[0])
        assert torch.equal(masters(engine), before[1])
        steps(engine, data[3:])
        weights = flatten(engine.module.parameters())
        assert_same_bits(weights)
        assert 0 < (weights - masters(engine)).norm() < 0.2 * (weights - before[0]).norm()


def test_a_step_that_overflows_is_skipped(ranks):
    ranks(2).run(overflow, FORMS["2"])


def refusals():
    for config, words in [
        (settings(0), "weight_bits"),
        (settings(3, {"stage3_use_all_reduce_for_fetch_params": True}), "remove one of the two"),
    ]:
        with pytest.raises(ValueError, match=words), engine_of(ours(config)):
            pass
    with (
        pytest.warns(RuntimeWarning, match="Use weight_bits=6"),
        engine_of(ours(settings(3), weight_bits=4)),
    ):
        pass


def test_settings_that_cannot_work_are_named(ranks):
    ranks(2).run(refusals)
