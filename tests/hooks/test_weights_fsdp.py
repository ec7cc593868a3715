"""`weight_bits` under FSDP2 and HSDP, against stock FSDP2 and the master weights."""

import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy
from torch.distributed.tensor import Shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

from ecasq_comm.codec import Codec
from ecasq_comm.hooks import fsdp
from ecasq_comm.hooks.weights._checksum import checksums
from tests.exchange.cases import assert_same_bits, vnmse
from tests.hooks.test_fsdp import fit, mesh_of, sharded
from tests.hooks.workload import (
    bits_sent,
    flatten,
    fully_shard,
    gpt,
    lossless,
    needs_fsdp2,
    windows,
)
from tests.ranks import device

pytestmark = needs_fsdp2

SIX = {"bits": 4, "weight_bits": 6}


def adam(model):
    return torch.optim.Adam(model.parameters(), lr=3e-3)


def watch(module):
    """A list that gets the weight which `module` computes with, in each forward and backward."""
    seen = []

    def note(*_):
        seen.append(module.weight.detach().clone())

    def note_both(_, __, output):
        note()
        if output.requires_grad:
            output.register_hook(note)

    module.register_forward_hook(note_both)
    return seen


def train(options, replicas=None, steps=10, **arguments):
    model = sharded(replicas, **arguments)
    reducer = options and fsdp.register(model, **options)
    seen = watch(model.blocks[0].qkv)
    run = fit(model, adam(model), windows(steps), reducer)
    for forward, backward in zip(seen[::2], seen[1::2], strict=True):
        assert torch.equal(forward, backward)
        assert_same_bits(forward)
    return run


@pytest.mark.parametrize(
    ("size", "replicas", "per_node"), [(2, None, 1), (3, None, 1), (4, 2, 1), (4, None, 2)]
)
def test_bytes_fall_the_loss_holds_and_all_passes_see_the_same(ranks, size, replicas, per_node):
    six = {**SIX, "ranks_per_node": per_node}
    stock, ours = (ranks(size).run(train, options, replicas) for options in (None, six))
    if size == 2 and not torch.cuda.is_available():  # NCCL need not use sockets
        assert bits_sent(ours) <= 9
    for theirs, run in zip(stock, ours, strict=True):
        assert run.loss == pytest.approx(theirs.loss, rel=0.01)
        # A quarter of the smallest matrix is too short for a frame, and goes exactly.
        assert 6 < run.stats.weight_bits_per_value < (8.2 if per_node == 2 else 6.6)
        assert 0 < run.stats.weight_vnmse < 2e-3
        assert run.stats.bits_per_value <= 4.01


def last_dimension(parameter):
    return Shard(parameter.ndim - 1)


SETTINGS = {
    "bf16": {"mp_policy": MixedPrecisionPolicy(torch.bfloat16, torch.float32)},
    "last dimension": {"shard_placement_fn": last_dimension},
    "resharded to two": {"reshard_after_forward": 2},
}


def lossless_and_lossy(arguments):
    runs = []
    for options in ({}, {"weight_bits": 6}):
        with mock.patch.object(fsdp, "Reducer", lossless):
            runs.append(train({"bits": 4, **options}, steps=3, **arguments))
    assert torch.equal(runs[0].weights, runs[1].weights)
    run = train(SIX, steps=3, **arguments)
    assert run.stats.weight_vnmse > 0
    assert run.loss == pytest.approx(runs[0].loss, rel=0.01)


@pytest.mark.parametrize("name", SETTINGS)
def test_settings_match_an_exact_gather(ranks, name):
    ranks(4 if "two" in name else 2).run(lossless_and_lossy, SETTINGS[name])


def changes():
    model = sharded()
    reducer = fsdp.register(model, warmup_steps=1, **SIX)
    layer, [batch] = model.blocks[0].qkv, windows(1)
    seen, norms = watch(layer), watch(model.blocks[0].attention_norm)

    def passes():
        """The error of the weight in a forward and backward pass, and how many frames were made."""
        masters = flatten(model.parameters())
        with mock.patch.object(
            Codec, "encode_batch", autospec=True, side_effect=Codec.encode_batch
        ) as encode:
            model(batch).backward()
        calls = [call.args for call in encode.call_args_list]
        frames = sum(len(batch.layouts) for codec, _, batch, *_ in calls if codec.bits == 6)
        assert torch.equal(masters, flatten(model.state_dict().values()))
        assert torch.equal(norms[-1], model.blocks[0].attention_norm.weight.full_tensor())
        return vnmse(seen[-1], layer.weight.detach().full_tensor()), frames

    assert passes() == (0, 0)
    error, frames = passes()
    assert (0 < error < 2e-3, frames) == (True, 10)  # one for each matrix
    assert passes() == (error, 0)
    for edit in (
        lambda: layer.weight.data.to_local().neg_(),
        lambda: layer.weight.data.to_local().copy_(layer.weight.data.to_local().roll(1, 0)),
        lambda: layer.load_state_dict({"weight": 2 * layer.weight.detach()}),
    ):
        edit()
        error, frames = passes()
        assert (0 < error < 2e-3, frames) == (True, 1)
    adam(model).step()
    assert passes()[1] >= 9  # ASCII leaves the embedding of the second rank as it was
    assert reducer.stats().weight_values > 0


def test_a_shard_is_encoded_once_for_each_change_and_masters_stay_exact(ranks):
    ranks(2).run(changes)


def resume(folder):
    data = windows(6)

    def start(options):
        model = sharded()
        return model, adam(model), options and fsdp.register(model, **options)

    def load(model, optimizer, _):
        state = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
        dcp.load(state, checkpoint_id=folder)
        set_state_dict(model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"])

    options = {"warmup_steps": 1, **SIX}
    model, optimizer, _ = start(options)
    unbroken = fit(model, optimizer, data)

    model, optimizer, reducer = start(options)
    half = fit(model, optimizer, data[:3])
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer), strict=True)), checkpoint_id=folder)
    stock, resumed = start(None), start(options)
    load(*stock)
    assert torch.equal(flatten(stock[0].parameters()), half.weights)
    load(*resumed)
    resumed[2].load_state_dict(reducer.state_dict())
    with torch.no_grad():  # nor does an evaluation change the run
        resumed[0](data[0])
    assert torch.equal(fit(*resumed[:2], data[3:]).weights, unbroken.weights)


def test_a_resumed_run_matches_the_unbroken_one(ranks, tmp_path):
    ranks(3).run(resume, tmp_path)


class TwoDtypes(nn.Module):
    """A frozen bf16 layer of odd size beside a trained fp32 one, as under LoRA."""

    def __init__(self):
        super().__init__()
        self.frozen = nn.Linear(101, 129, bias=False).bfloat16().requires_grad_(False)
        self.trained = nn.Linear(129, 77)

    def forward(self, x):
        return self.trained(self.frozen(x.bfloat16()).float())


def two_dtypes():
    torch.manual_seed(0)
    model = fully_shard(TwoDtypes().to(device()), mesh=mesh_of())
    fsdp.register(model, **SIX)
    layers = {layer: watch(layer) for layer in model.children()}
    model(torch.ones(2, 101, device=device())).sum().backward()
    for layer, seen in layers.items():
        assert_same_bits(seen[0])
        assert 0 < vnmse(seen[0], layer.weight.detach().full_tensor().float()) < 2e-3


def test_a_module_with_two_dtypes(ranks):
    ranks(2).run(two_dtypes)


def tensor_parallel():
    mesh = init_device_mesh(device().type, (2, 2), mesh_dim_names=("dp", "tp"))
    model = gpt().to(device())
    for block in model.blocks:
        parallelize_module(block.mlp, mesh["tp"], {"1": ColwiseParallel(), "3": RowwiseParallel()})
        fully_shard(block, mesh=mesh["dp"])
    fully_shard(model, mesh=mesh["dp"])
    reducer, seen = fsdp.register(model, **SIX), watch(model.blocks[0].qkv)
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3, foreach=False)
    for batch in windows(5):
        dist.broadcast(batch, group=mesh["tp"].get_group(), group_src=0)
        model(batch).backward()
        optimizer.step()
        optimizer.zero_grad()
    for weight in seen:
        assert_same_bits(weight)
    assert reducer.stats().weight_vnmse > 0


def test_copies_under_tensor_parallelism_stay_equal(ranks):
    ranks(4).run(tensor_parallel)


def low_budgets():
    with pytest.warns(RuntimeWarning, match="weight_bits=4 is too low .* Use weight_bits=6"):
        fsdp.register(sharded(), weight_bits=4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fsdp.register(sharded(), weight_bits=6)
    assert not [each for each in caught if "weight_bits" in str(each.message)]


def test_a_low_budget_gets_a_warning_with_the_figure(ranks):
    ranks(2).run(low_budgets)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("rows", [1, 2, 64, 1021])
def test_a_checksum_sees_the_usual_edits(dtype, rows):
    weight = torch.randn(rows, 2042, generator=torch.Generator().manual_seed(0)).to(dtype)
    nudged = weight.clone()
    nudged[0, 7] *= 1.01
    edits = [weight, -weight, 2 * weight, weight.flip(1), weight.roll(1, 1), nudged, 0 * weight]
    assert len(set(checksums([each.flatten() for each in edits]))) == len(edits)
    assert checksums([weight.flatten()]) == checksums([weight.clone().flatten()])
