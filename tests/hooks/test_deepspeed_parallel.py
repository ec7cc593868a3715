"""DeepSpeed over tensor parallelism and with tied pipeline weights, on 2 × 2 ranks."""

import functools
from types import SimpleNamespace

import pytest
import torch.distributed as dist
from torch import nn

from tests.hooks.parallel import (
    STEPS,
    WIDTH,
    ByHand,
    Net,
    assert_copies_hold,
    assert_same,
    error,
    inputs,
    outcome,
)
from tests.hooks.test_deepspeed import BF16, FOUR_BITS, engine_of, settings
from tests.hooks.workload import Meter, import_deepspeed, needs

pytestmark = needs("deepspeed")
PRELOAD = ["deepspeed"]

FP32_SUMS = {**BF16, "data_types": {"grad_accum_dtype": "fp32"}}
SMALL = {"reduce_bucket_size": 25_000}


@functools.cache
def mpu():
    """What Megatron gives DeepSpeed."""
    rank = dist.get_rank()
    data = [dist.new_group(ranks) for ranks in ([0, 2], [1, 3])][rank % 2]
    model = [dist.new_group(ranks) for ranks in ([0, 1], [2, 3])][rank // 2]
    members = {}
    for name, group in (("data", data), ("model", model)):
        members[f"get_{name}_parallel_group"] = lambda group=group: group
        members[f"get_{name}_parallel_rank"] = group.rank
        members[f"get_{name}_parallel_world_size"] = group.size
    return SimpleNamespace(**members)


def fit(engine, steps):
    meter = Meter()
    for x in inputs(dist.get_rank() // 2, steps):
        engine.backward(loss := engine(x))
        engine.step()
        meter(loss)
    weights = dict(engine.module.named_parameters())
    with import_deepspeed().zero.GatheredParameters(list(weights.values())):
        return outcome(meter, weights, getattr(engine, "ecasq", None))


def by_hand(config, steps=STEPS, marked=True):
    build = functools.partial(ByHand, mpu().get_model_parallel_group(), marked)
    with engine_of({**config, "gradient_clipping": 0.0}, build, mpu=mpu()) as engine:
        return fit(engine, steps)


@pytest.mark.parametrize("stage", [0, 2, 3])
def test_copies_stay_equal_and_bytes_fall_and_the_loss_holds(ranks, stage):
    config = settings(stage, SMALL)
    stock = ranks(4).run(by_hand, config)
    assert_copies_hold(stock, ranks(4).run(by_hand, {**config, **FOUR_BITS}), saved=26)


CASES = {
    "stage 1": (settings(1), True),
    "unmarked": (settings(2, SMALL), False),
    "one owner at a time": (settings(2, {"use_multi_rank_bucket_allreduce": False}), True),
    "larger than a bucket": (settings(2, {"reduce_bucket_size": 5000}), True),
    "scattered": (settings(2, {"contiguous_gradients": False}), True),
    "no reduce-scatter": (settings(2, {"reduce_scatter": False, **SMALL}), True),
    "no reduce-scatter at stage 3": (settings(3, {"reduce_scatter": False, **SMALL}), True),
    "bf16 optimizer": (settings(1, **FP32_SUMS), True),
}


@pytest.mark.parametrize(("config", "marked"), CASES.values(), ids=CASES)
def test_copies_stay_equal_in_each_setting(ranks, config, marked):
    stock = ranks(4).run(by_hand, config, 4, marked)
    ours = ranks(4).run(by_hand, {**config, "ecasq": {"bits": 8}}, 4, marked)
    for theirs, own in zip(stock, ours, strict=True):
        assert_same(ours[0].copies, own.copies)
        assert own.run.stats.vnmse > 0
        assert own.run.losses == pytest.approx(theirs.run.losses, rel=2e-3)


class NamedModel(nn.Module):
    """AutoTP splits the layers of a list, and knows them and the model by their names."""

    def __init__(self):
        super().__init__()
        net, mlp = Net(), nn.Module()
        self.first, self.norm, self.last = net.first, net.norm, net.last
        mlp.up_proj, mlp.down_proj = net.up, net.down
        self.layers = nn.ModuleList([nn.ModuleDict({"mlp": mlp})])

    def inner(self, x):
        mlp = self.layers[0].mlp
        return mlp.down_proj(mlp.up_proj(x).relu())

    forward = Net.forward


def auto_tp(config):
    def build():
        return import_deepspeed().tp_model_init(NamedModel(), 2, Net().last.bias.dtype)

    config = {**config, "tensor_parallel": {"autotp_size": 2}, "gradient_clipping": 0.0}
    with engine_of(config, build) as engine:
        return fit(engine, STEPS)


def tied_pipeline(config):
    """The stages hold the tied weight at opposite ends, beside layers of its own shape."""

    def build():
        from deepspeed.pipe import LayerSpec, PipelineModule, TiedLayerSpec

        tied = TiedLayerSpec("first", nn.Linear, WIDTH, WIDTH, bias=False)
        plain = [LayerSpec(nn.Linear, WIDTH, WIDTH, bias=False) for _ in range(3)]
        layers = [tied, plain[0], nn.Tanh(), *plain[1:], tied]
        return PipelineModule(
            layers, 2, loss_fn=error, partition_method="uniform", seed_layers=True
        )

    meter = Meter()
    with engine_of({**config, "gradient_clipping": 0.0}, build) as engine:
        for x in inputs(dist.get_rank() % 2):
            x = x.to(next(engine.module.parameters()).dtype)
            meter(engine.train_batch(iter([(x, x)])))
        weights = dict(engine.module.named_parameters())
        return outcome(meter, weights, getattr(engine, "ecasq", None))


@pytest.mark.parametrize("stage", [0, 1])
def test_tied_weights_stay_equal_and_bytes_fall_and_the_loss_holds(ranks, stage):
    stock = ranks(4).run(tied_pipeline, settings(stage))
    ours = ranks(4).run(tied_pipeline, settings(stage, **FOUR_BITS))
    assert_copies_hold(stock, ours, groups=((0, 1), (2, 3)))


def test_auto_tp_bytes_fall_and_the_loss_holds(ranks):
    """Last, because DeepSpeed keeps AutoTP's groups for the rest of the process."""
    stock = ranks(4).run(auto_tp, settings(1))
    assert_copies_hold(stock, ranks(4).run(auto_tp, settings(1, **FOUR_BITS)), saved=26)
    ranks(4).close()
