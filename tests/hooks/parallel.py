"""A model for 2 × 2 ranks, and the verdict on its copies. Ranks 0 and 1 hold one model's shards."""

from dataclasses import dataclass

import pytest
import torch
import torch.distributed as dist
from torch import nn

from tests.hooks.workload import Meter
from tests.ranks import device

STEPS, WIDTH, HIDDEN = 50, 96, 320


class Net(nn.Module):
    """Tensor parallelism splits `up` and `down`. All else has a copy in each half."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.norm = nn.Linear(WIDTH, WIDTH), nn.LayerNorm(WIDTH)
        self.up, self.down = nn.Linear(WIDTH, HIDDEN), nn.Linear(HIDDEN, WIDTH, bias=False)
        self.last = nn.Linear(WIDTH, WIDTH)
        self.to(device())

    def inner(self, x):
        return self.down(self.up(x).relu())

    def forward(self, x):
        hidden = self.first(x.to(self.last.bias.dtype))
        return error(self.last(hidden + self.inner(self.norm(hidden))), x)


class _SumForward(torch.autograd.Function):
    @staticmethod
    def forward(_, x, group):
        dist.all_reduce(x := x.clone(), group=group)
        return x

    @staticmethod
    def backward(_, gradient):
        return gradient, None


class ByHand(Net):
    """Split as Megatron does it, but unevenly, so that the siblings' buckets end elsewhere."""

    def __init__(self, group, marked=True):
        super().__init__()
        self.group = group
        own = slice(210, None) if group.rank() else slice(210)
        self.up.weight = nn.Parameter(self.up.weight[own].clone())
        self.up.bias = nn.Parameter(self.up.bias[own].clone())
        self.down.weight = nn.Parameter(self.down.weight[:, own].clone())
        for shard in (*self.up.parameters(), self.down.weight) if marked else ():
            shard.tensor_model_parallel = True

    def inner(self, x):
        x = x.clone()
        x.register_hook(lambda gradient: _SumForward.apply(gradient, self.group))
        return _SumForward.apply(super().inner(x), self.group)


def error(output, x):
    """The absolute value leaves a loss that 50 steps do not remove."""
    return (output.float() - x.roll(1, 1) - x.abs()).square().mean()


def inputs(replica, steps=STEPS):
    generator = torch.Generator().manual_seed(replica)
    return torch.randn(steps, 16, WIDTH, generator=generator).to(device())


@dataclass
class Outcome:
    run: object
    copies: dict  # every weight that all four ranks hold, whole
    shards: dict  # what only the ranks of one data-parallel group hold
    values: int  # that this rank has gradients for


def outcome(meter: Meter, weights, compressor, shared=("first", "norm", "last")):
    weights = {name: weight.detach().float().cpu().clone() for name, weight in weights.items()}
    copies = {name: w for name, w in weights.items() if set(name.split(".")) & set(shared)}
    shards = {name: weight for name, weight in weights.items() if name not in copies}
    values = sum(weight.numel() for weight in weights.values())
    return Outcome(meter.finish(weights.values(), compressor), copies, shards, values)


def assert_same(first, second):
    assert first
    assert first.keys() == second.keys()
    assert [name for name in first if not torch.equal(first[name], second[name])] == []


def assert_copies_hold(stock, ours, groups=((0, 2), (1, 3)), saved=27):
    """`saved` is in bits a value on the sockets. Also prints the figures of docs/frameworks.md."""
    for outcomes in (stock, ours):
        for other in outcomes[1:]:
            assert_same(outcomes[0].copies, other.copies)
        for first, second in groups:
            assert_same(outcomes[first].shards, outcomes[second].shards)
    losses = [sum(each.run.loss for each in outcomes) / 4 for outcomes in (stock, ours)]
    worst = max(each.run.stats.bits_per_value for each in ours)
    print(f"bits sent {worst:.2f}, loss {losses[0]:.4f} -> {losses[1]:.4f}")
    assert losses[1] == pytest.approx(losses[0], rel=0.005)
    assert losses[1] != losses[0]
    # Of at least 30,000 values, 400 go exactly. So the rest cannot be above the budget of 4.
    assert 3.9 < worst < 4.4
    if not torch.cuda.is_available():  # NCCL need not use sockets
        fall = sum(
            a.run.bytes_per_step - b.run.bytes_per_step for a, b in zip(stock, ours, strict=True)
        )
        assert 8 * fall / sum(each.values for each in ours) > saved
