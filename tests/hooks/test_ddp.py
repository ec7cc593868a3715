"""Training through the hook: bytes, error, replicas, options and checkpoints."""

import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ecasq_comm.hooks import ECASQState, ecasq_hook, register
from tests.exchange.cases import (
    EXCHANGES,
    assert_same_bits,
    counting_bytes,
    exact_mean,
    gaussian,
    vnmse,
)
from tests.hooks.workload import both_coders, fully_shard, needs_fsdp2
from tests.ranks import device

every_exchange = pytest.mark.parametrize(("size", "options"), EXCHANGES.values(), ids=EXCHANGES)
GOLDEN = Path(__file__).parent / "golden" / "ddp_state_v1.pt"


class Given(nn.Module):
    """Its gradients are whatever it is called with."""

    def __init__(self, sizes):
        super().__init__()
        self.weights = nn.ParameterList(torch.zeros(size) for size in sizes)

    def forward(self, gradients):
        return sum(w.dot(g) for w, g in zip(self.weights, gradients, strict=True))


def reduced(ddp, gradients):
    ddp.zero_grad()
    ddp(gradients).backward()
    return [p.grad for p in ddp.parameters()]


def given(sizes, state):
    ddp = DistributedDataParallel(Given(sizes).to(device()))
    ddp.register_comm_hook(state, ecasq_hook)
    return ddp


class Run:
    """A small regression, trained with Adam on data that each step and rank determine."""

    def __init__(self, state, **ddp_options):
        torch.manual_seed(0)
        layers = [nn.Linear(64, 256), nn.LayerNorm(256), nn.GELU(), nn.Linear(256, 64)]
        self.model = nn.Sequential(*layers).to(device())
        self.ddp = DistributedDataParallel(self.model, **ddp_options)
        if state is not None:
            self.ddp.register_comm_hook(state, ecasq_hook)
        self.optimizer = torch.optim.Adam(self.model.parameters(), 2e-3)

    def loss(self, step):
        x = gaussian(32 * 64, step).view(32, 64)
        return (self.ddp(x) - x.roll(1, 1).tanh()).square().mean()

    def train(self, steps):
        for step in steps:
            self.optimizer.zero_grad()
            (loss := self.loss(step)).backward()
            self.optimizer.step()
        return loss.item()

    def weights(self):
        return nn.utils.parameters_to_vector(self.model.parameters()).detach()


def bits_on_the_sockets(coder):
    sizes, state = [2_300_000, 768, 1_000_003], ECASQState(bits=4, coder=coder)
    ddp = given(sizes, state)
    with counting_bytes() as sent:
        for step in range(3):
            reduced(ddp, [gaussian(size, step) for size in sizes])
    return 8 * sent[0] / (3 * sum(sizes)), state.stats()


@both_coders
def test_two_ranks_write_four_bits_a_value(ranks, coder):
    for bits, stats in ranks(2).run(bits_on_the_sockets, coder):
        assert 3.99 <= stats.bits_per_value == 8 * stats.bytes_sent / stats.values <= 4
        assert bits <= 4.1
        assert 0.0055 < stats.vnmse < 0.0075  # of Gaussian values: an ideal coder has 0.0056


def worst_parameter():
    sizes = [100_003, 777, 4099, 61, 30_001, 1023, 257, 50_021]
    scales = [1e3, 1e-3, 1, 1e-3, 1e-3, 1e3, 0.03, 1e2]
    ddp = given(sizes, ECASQState())
    for step in range(2):  # the buckets are rebuilt after the first
        gradients = [gaussian(n, step + n) * scale for n, scale in zip(sizes, scales, strict=True)]
        pairs = zip(reduced(ddp, gradients), gradients, strict=True)
        worst = max(vnmse(got, exact_mean(own)) for got, own in pairs)
    return worst


def test_quiet_parameters_survive_beside_loud_ones(ranks):
    assert max(ranks(2).run(worst_parameter)) <= 0.15


def long_run(options):
    state = ECASQState(**options)
    run = Run(state)
    before = torch.random.get_rng_state()
    first, last = run.train(range(1)), run.train(range(1, 100))
    assert torch.equal(before, torch.random.get_rng_state())
    assert_same_bits(run.weights())
    return first, last, state.stats()


@both_coders
@every_exchange
def test_replicas_stay_equal_and_lambda_is_reused(ranks, size, options, coder):
    for first, last, stats in ranks(size).run(long_run, {**options, "coder": coder}):
        assert last < 0.2 * first
        assert stats.steps == 100
        frames = 100 * (size + 1 if options["exchange"] == "two_hop" else 1)
        assert 1 <= stats.solves <= 0.2 * frames


def warm_up():
    state = ECASQState(warmup_steps=3)
    hooked, plain = Run(state, bucket_cap_mb=0.03), Run(None, bucket_cap_mb=0.03)
    for step in range(4):
        hooked.train([step])
        plain.train([step])
        assert torch.equal(hooked.weights(), plain.weights()) == (step < 3)
        assert round(state.stats().bits_per_value) == (32 if step < 3 else 4)


def test_the_warm_up_counts_steps_and_equals_plain_ddp(ranks):
    ranks(2).run(warm_up)


def scaled_training(options):
    run = Run(ECASQState(**options))
    scaler = torch.amp.GradScaler(device().type, init_scale=1024.0)
    moved = []
    for step in range(5):
        before = run.weights()
        run.optimizer.zero_grad()
        overflow = step == 2 and dist.get_rank() == 1
        scaler.scale(run.loss(step) * (1e38 if overflow else 1)).backward()
        scaler.step(run.optimizer)
        scaler.update()
        moved.append(not torch.equal(before, run.weights()))
    assert_same_bits(run.weights())
    return moved, scaler.get_scale()


@every_exchange
def test_grad_scaler_skips_the_step_on_every_rank(ranks, size, options):
    expected = [True, True, False, True, True], 512
    assert ranks(size).run(scaled_training, options) == [expected] * size


def through_a_file(saved):
    file = io.BytesIO()
    torch.save(saved, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def resume(options, how, warmup_steps):
    # With find_unused_parameters DDP never rebuilds its buckets, so a restart keeps the layout.
    layout = {"find_unused_parameters": True, "bucket_cap_mb": 0.06}
    options = {**options, "warmup_steps": warmup_steps}
    state = ECASQState(seed=7, **options)
    run = Run(state, **layout)
    run.train(range(4))
    saved = through_a_file([run.model.state_dict(), run.optimizer.state_dict()])
    first_rank = [through_a_file(state.state_dict()), pickle.dumps(state)]
    dist.broadcast_object_list(first_rank)
    run.train(range(4, 9))

    restored = pickle.loads(first_rank[1]) if how == "pickle" else ECASQState(**options)
    if how == "all load" or (how == "one loads" and dist.get_rank() == 0):
        restored.load_state_dict(first_rank[0])
    resumed = Run(restored, **layout)
    resumed.model.load_state_dict(saved[0])
    resumed.optimizer.load_state_dict(saved[1])
    resumed.train(range(4, 9))
    assert torch.equal(resumed.weights(), run.weights())
    assert restored.stats().steps == 9
    if dist.get_rank() == 0:
        assert restored.stats().bytes_sent == state.stats().bytes_sent
        assert restored.stats().vnmse == pytest.approx(state.stats().vnmse)


@both_coders
@every_exchange
@pytest.mark.parametrize(
    ("how", "warmup_steps"), [("all load", 0), ("one loads", 6), ("pickle", 2)]
)
def test_a_resumed_run_matches_the_unbroken_one(ranks, size, options, how, warmup_steps, coder):
    ranks(size).run(resume, {**options, "coder": coder}, how, warmup_steps)


def train_on(saved):
    state = ECASQState()
    state.load_state_dict(saved)
    run = Run(state)
    run.train(range(3))
    assert_same_bits(run.weights())
    return state.state_dict()


def test_the_golden_checkpoint_resumes_on_any_number_of_ranks(ranks):
    golden = torch.load(GOLDEN, weights_only=True)
    on_three = ranks(3).run(train_on, golden)[0]
    on_two = ranks(2).run(train_on, on_three)[0]
    assert [(s["seed"], s["steps"]) for s in (golden, on_three, on_two)] == [
        (7, 5),
        (7, 8),
        (7, 11),
    ]


def test_the_golden_checkpoint_pins_version_1():
    golden, state = torch.load(GOLDEN, weights_only=True), ECASQState()
    state.load_state_dict(golden)
    assert state.state_dict() == golden
    assert golden["version"] == 1
    assert state.stats().values == 5 * 33_600
    assert state.stats().bits_per_value == 4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda saved: {}, "no 'version'"),
        (lambda saved: [saved], "no 'version'"),
        (lambda saved: saved | {"version": 3}, "version 3"),
        (lambda saved: saved | {"calls": -1}, "'calls' is -1"),
        (lambda saved: saved | {"steps": "3"}, "'steps' is '3'"),
        (lambda saved: saved | {"tally": None}, "damaged"),
    ],
)
def test_a_foreign_checkpoint_is_refused_whole(change, words):
    state = ECASQState()
    before = state.state_dict()
    with pytest.raises(ValueError, match=words):
        state.load_state_dict(change(torch.load(GOLDEN, weights_only=True)))
    assert state.state_dict() == before


def copies_of_a_subgroup_state():
    group = dist.new_group([0, 1])
    if dist.get_rank() == 2:
        return
    state = ECASQState(group, bits=3)
    assert copy.deepcopy(state).process_group is group
    restored = pickle.loads(pickle.dumps(state))
    with pytest.raises(RuntimeError, match="process_group"):
        restored.mean(gaussian(10))
    restored.process_group = group
    Run(restored, process_group=group).train(range(2))
    assert restored.stats().bits_per_value == pytest.approx(3, abs=0.01)


def test_a_pickled_state_never_takes_the_wrong_group(ranks):
    ranks(3).run(copies_of_a_subgroup_state)


def register_a_sharded_model():
    model = fully_shard(nn.Linear(256, 256).to(device()))
    state = register(model, bits=2)
    model(gaussian(256)).square().sum().backward()
    return state.stats().bits_per_value


@needs_fsdp2
def test_register_also_takes_fsdp2(ranks):
    assert ranks(2).run(register_a_sharded_model) == pytest.approx([2, 2], abs=0.2)


def test_options_come_from_keywords_and_files(tmp_path):
    (tmp_path / "options.yaml").write_text("bits: 2\nseed: 5\n")
    state = ECASQState.from_config(tmp_path / "options.yaml", seed=6)
    assert (state.config.bits, state.config.seed, state.stats().bytes_sent) == (2, 6, 0)
    with pytest.raises(ValueError, match="'bitz'"):
        ECASQState(bitz=4)
    with pytest.raises(ValueError, match="'bits'"):
        ECASQState(bits=9)
    with pytest.raises(TypeError, match="not a plain Linear"):
        register(nn.Linear(1, 1))


def test_the_hooks_package_imports_no_framework():
    heavy = ("deepspeed", "transformers", "accelerate", "lightning", "triton", "torch._dynamo")
    code = f"import sys, ecasq_comm.hooks; print([m for m in {heavy} if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
