"""The averager against DiLoCo written with torch's own SGD and an exact all-reduce."""

import copy
import io
import pickle

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.model_averaging.averagers import ModelAverager
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel

from ecasq_comm.hooks import register
from ecasq_comm.hooks.local_sgd import ECASQAverager
from tests.exchange.cases import assert_same_bits, counting_bytes, exact_mean, gathered, vnmse
from tests.hooks.regression import INPUTS, loss, network, weights
from tests.ranks import device

EXACT = {"warmup_steps": 1000}


class _ExactDiLoCo(ModelAverager):
    """`parts` take turns. A round's result arrives `delay` steps late."""

    def __init__(self, parts, period, rate=0.7, momentum=0.9, delay=0):
        super().__init__()
        self.parts, self.gap, self.delay = parts, period // len(parts), delay
        self.shared = [[p.detach().clone() for p in part] for part in parts]
        self.outer = [
            torch.optim.SGD(s, rate, momentum, nesterov=momentum > 0) for s in self.shared
        ]
        self.sent = {}

    @torch.no_grad()
    def average_parameters(self, params):
        self.step += 1
        if self.step % self.gap == 0:
            turn = (self.step // self.gap - 1) % len(self.parts)
            self.sent[self.step + self.delay] = turn, [p.clone() for p in self.parts[turn]]
        if self.step in self.sent:
            turn, sent = self.sent.pop(self.step)
            for shared, own in zip(self.shared[turn], sent, strict=True):
                shared.grad = exact_mean(shared - own).to(shared.dtype)
            self.outer[turn].step()
            for p, shared, own in zip(self.parts[turn], self.shared[turn], sent, strict=True):
                p.copy_(shared + (p - own))


def _optimizer(model, averager):
    return PostLocalSGDOptimizer(torch.optim.SGD(model.parameters(), 0.01, 0.5), averager)


def _train(model, optimizer, steps):
    for step in steps:
        optimizer.zero_grad()
        loss(model, step, dist.get_rank()).backward()
        optimizer.step()


def _model(seed=0, **shape):
    return network(seed, **shape).to(device())


def _change(model, averager, steps=12):
    start = weights(model)
    _train(model, _optimizer(model, averager), range(steps))
    return weights(model) - start


def _follows_exact_diloco(rate, momentum):
    model = _model()
    truth = _change(model, _ExactDiLoCo([[*model.parameters()]], 4, rate, momentum))
    for options, least, most in ((EXACT, -1, 1e-9), ({"bits": 4}, 1e-6, 0.02)):
        model = _model(seed=dist.get_rank())
        averager = ECASQAverager(model, 4, rate, momentum, **options)
        assert torch.equal(weights(model), weights(_model()))
        assert least < vnmse(_change(model, averager), truth) < most
        assert_same_bits(weights(model))
    assert (averager.stats().steps, averager.stats().values) == (12, 3 * len(truth))
    assert averager.config.coder == "rans"


@pytest.mark.parametrize(("size", "rate", "momentum"), [(2, 0.7, 0.9), (2, 1, 0), (4, 0.7, 0.9)])
def test_it_follows_exact_diloco(ranks, size, rate, momentum):
    ranks(size).run(_follows_exact_diloco, rate, momentum)


def _rounds_keep_the_budget(bits):
    """Returns the bytes on this rank's sockets in each period of 3 steps, over the budget."""
    model, size = _model(), dist.get_world_size()
    model.register_buffer("mask", torch.full((300, 300), -torch.inf, device=device()).triu())
    with counting_bytes() as start:
        optimizer = _optimizer(model, ECASQAverager(model, period=3, bits=bits))
    budget = bits * len(weights(model)) / 8 * 2 * (size - 1) / size
    assert start[0] < budget * (size - 1)  # weights that are equal already are not sent
    _train(model, optimizer, range(3))
    history, costs = [], []
    for first in (3, 6, 9):
        with counting_bytes() as sent:
            for step in range(first, first + 3):
                _train(model, optimizer, [step])
                history.append(weights(model))
        costs.append(sent[0] / budget)
    for step, own in enumerate(history):
        rows = gathered(own)
        assert bool((rows == rows[0]).all()) == (step % 3 == 2)
    return costs if dist.get_backend() == "gloo" else []


@pytest.mark.parametrize(("size", "bits"), [(2, 1), (2, 2), (4, 2)])
def test_rounds_keep_the_budget_and_leave_equal_replicas(ranks, size, bits):
    for costs in ranks(size).run(_rounds_keep_the_budget, bits):
        print("bytes on the sockets over the budget:", *(f"{cost:.3f}" for cost in costs))
        assert all(0.9 < cost < 1.1 for cost in costs)


def _streams(fragments, delay):
    model = _model(width=INPUTS)
    everything = [*model.parameters()]
    parts = [everything[:2], everything[2:]] if fragments == 2 else [everything]
    truth = _change(model, _ExactDiLoCo(parts, 6, delay=delay), steps=20)
    for options, most in ((EXACT, 1e-9), ({"bits": 4}, 0.02)):
        model = _model(width=INPUTS)
        averager = ECASQAverager(model, 6, fragments=fragments, delay=delay, **options)
        assert vnmse(_change(model, averager, steps=20), truth) < most
        for state in averager.state_dict()["parameters"].values():
            assert_same_bits(state["shared"])
        averager.synchronize()
        assert_same_bits(weights(model))


@pytest.mark.parametrize(("fragments", "delay"), [(2, 0), (2, 2), (1, 3)])
def test_streaming_follows_its_exact_form(ranks, fragments, delay):
    ranks(2).run(_streams, fragments, delay)


def _synchronizes():
    model = _model()
    averager = ECASQAverager(model, 4, fragments=4, delay=1, **EXACT)
    _change(model, averager, steps=5)
    averager.synchronize()
    _change(model, averager, steps=1)  # of a fragment that is empty, so that no round is left
    mean = exact_mean(weights(model))
    averager.synchronize()
    assert torch.allclose(weights(model).double(), mean, atol=1e-7)
    sent = averager.stats().bytes_sent
    averager.synchronize()
    assert averager.stats().bytes_sent == sent


def test_synchronize_takes_the_plain_mean_once(ranks):
    ranks(2).run(_synchronizes)


def _wrapped(layout, seed):
    """A model over four ranks in two replicas, and the ranks that match across them."""
    from torch.distributed.fsdp import fully_shard

    model = _model(seed)
    if layout == "hsdp":
        mesh = init_device_mesh(device().type, (2, 2, 1), mesh_dim_names=("site", "copy", "shard"))
        return fully_shard(model, mesh=mesh["copy", "shard"]), mesh.get_group("site")
    mesh = init_device_mesh(device().type, (2, 2), mesh_dim_names=("site", "inside"))
    if layout == "fsdp":
        for module in (model[2], model):
            fully_shard(module, mesh=mesh["inside"])
    else:
        model = DistributedDataParallel(model, process_group=mesh.get_group("inside"))
    return model, mesh.get_group("site")


def _across_groups(layout, given):
    model, _ = _wrapped("ddp", 0)
    truth = _change(model, _ExactDiLoCo([[*model.parameters()]], 4))
    for options, most in ((EXACT, 1e-8), ({"bits": 4}, 0.02)):
        model, across = _wrapped(layout, seed=dist.get_rank() // 2)
        seen = model.module if layout == "hidden ddp" else model
        averager = ECASQAverager(seen, 4, process_group=across if given else None, **options)
        assert vnmse(_change(model, averager), truth) < most
        assert_same_bits(weights(model))
    # Each value crosses the slow link once a round, unless we cannot see who else holds it.
    share = 1 if layout == "hidden ddp" else 1 / 2
    assert averager.stats().bytes_sent == pytest.approx(3 * len(truth) * share / 2, rel=0.03)

    _change(model, averager, steps=2)
    with torch.no_grad():
        loss(model, 0, 0)
        averager.synchronize()
        assert_same_bits(loss(model, 0, 0))


@pytest.mark.parametrize(
    ("layout", "given"),
    [
        *((layout, given) for layout in ("ddp", "fsdp") for given in (False, True)),
        ("hsdp", False),
        ("hidden ddp", True),
    ],
)
def test_across_groups_with_ddp_or_fsdp2_inside(ranks, layout, given):
    ranks(4).run(_across_groups, layout, given)


def _uneven_replicas(parts):
    inside, _ = dist.new_subgroups_by_enumeration(parts)
    model = DistributedDataParallel(_model(dist.get_rank()), process_group=inside)
    register(model, bits=4)  # the gradients inside a replica may be compressed too
    averager = ECASQAverager(model, 2, bits=4)
    assert_same_bits(weights(model))
    assert _change(model, averager, steps=4).any()
    assert_same_bits(weights(model))


@pytest.mark.parametrize("parts", [[[0, 1, 2], [3]], [[0, 3], [1, 2]], [[0, 1, 2, 3]]])
def test_replicas_of_any_ranks_end_equal(ranks, parts):
    ranks(4).run(_uneven_replicas, parts)


def _through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def _resumes(layout, stop, schedule):
    def parts(seed):
        model = _wrapped(layout, seed)[0] if layout else _model(seed)
        averager = ECASQAverager(model, 4, bits=2, **schedule)
        return model, _optimizer(model, averager), averager

    whole = parts(0)
    _train(*whole[:2], range(stop))
    saved = _through_a_file([part.state_dict() for part in whole])
    _train(*whole[:2], range(stop, 12))
    for order in (1, -1):
        resumed = parts(1)
        for part, state in [*zip(resumed, copy.deepcopy(saved), strict=True)][::order]:
            part.load_state_dict(state)
        _train(*resumed[:2], range(stop, 12))
        assert torch.equal(weights(resumed[0]), weights(whole[0]))
        assert resumed[2].stats().bytes_sent == whole[2].stats().bytes_sent


@pytest.mark.parametrize(
    ("layout", "stop", "schedule"),
    [
        (None, 4, {}),
        (None, 6, {}),
        (None, 5, {"fragments": 2, "delay": 2}),
        ("ddp", 5, {"delay": 3}),
        ("fsdp", 5, {"delay": 3}),
    ],
)
def test_a_resumed_run_matches_the_unbroken_one(ranks, layout, stop, schedule):
    ranks(4 if layout else 2).run(_resumes, layout, stop, schedule)


def _loads_weights_late():
    model = _model(1)
    averager = ECASQAverager(model, 4, bits=2)
    pickle.loads(pickle.dumps(model)).load_state_dict(_model(2).state_dict())
    model.load_state_dict(_model().state_dict())
    early = _model()
    assert torch.equal(_change(model, averager), _change(early, ECASQAverager(early, 4, bits=2)))

    optimizer = _optimizer(early, ECASQAverager(early, 4))
    optimizer.load_state_dict(_optimizer(model, averager).state_dict())
    with pytest.warns(UserWarning, match="load the averager's state_dict too"):
        optimizer.step()


def test_weights_loaded_before_the_first_step_are_the_start(ranks):
    ranks(2).run(_loads_weights_late)


def _buffers_and_frozen_parameters():
    model = nn.Sequential(nn.BatchNorm1d(INPUTS), _model(dist.get_rank())).to(device())
    model.register_buffer("cache", torch.ones(dist.get_rank() + 1), persistent=False)
    norm, frozen, thawed = model[0], model[1][0].weight, model[1][2].weight
    frozen.requires_grad = thawed.requires_grad = False
    averager = ECASQAverager(model, 2, bits=1)
    optimizer, first = _optimizer(model, averager), _model()
    _train(model, optimizer, [0])
    loss(model, 1, dist.get_rank()).backward()
    norm.num_batches_tracked += dist.get_rank()
    variance = exact_mean(norm.running_var)
    optimizer.step()
    assert torch.allclose(norm.running_var.double(), variance)
    assert norm.num_batches_tracked == 2
    assert_same_bits(norm.running_mean)
    assert averager.stats().values == len(weights(model)) - frozen.numel() - thawed.numel()

    thawed.requires_grad, norm.weight.requires_grad = True, False
    resting = norm.weight.clone()
    _train(model, optimizer, range(2, 6))
    assert_same_bits(weights(model))
    assert torch.equal(frozen, first[0].weight)
    assert torch.equal(norm.weight, resting)
    assert not torch.equal(thawed, first[2].weight)


def test_buffers_are_averaged_and_frozen_parameters_rest(ranks):
    ranks(2).run(_buffers_and_frozen_parameters)


def _dtypes():
    dtypes = (torch.bfloat16, torch.float16, torch.float64, torch.complex64)
    model = nn.ParameterList(torch.ones(50, 200, dtype=dtype).t() for dtype in dtypes)
    model.extend([torch.ones(()), torch.ones(0)]).to(device())
    averager = ECASQAverager(model, 1, 0.001, 0, bits=8)
    for _ in range(100):  # each outer step is too small for 16 bits to hold
        for parameter in model:
            parameter.data -= dist.get_rank() / 4
        averager.average_parameters(model.parameters())
    for parameter in model:
        assert torch.allclose(parameter, torch.full_like(parameter, 1 - 0.1 / 8), atol=0.003)
        assert parameter.numel() == 0 or torch.equal(*gathered(parameter.detach()))


def test_all_dtypes_and_small_outer_steps(ranks):
    ranks(2).run(_dtypes)


def _misuse():
    rank, model = dist.get_rank(), _model()
    with pytest.raises(ValueError, match="period is 2 on rank 0 but 3 on rank 1"):
        ECASQAverager(model, 2 + rank)
    with pytest.raises(ValueError, match="the digest of shapes"):
        ECASQAverager(_model(width=8 + rank))
    with pytest.raises(ValueError, match="never be averaged"):
        _optimizer(model, ECASQAverager(model[2:])).step()

    averager = ECASQAverager(model, 2)
    _change(model, averager, steps=2)
    saved, averager = averager.state_dict(), ECASQAverager(model, 2)
    for wrong, message in (
        ({"version": 1}, "not the state"),
        (saved | {"version": 9}, "version 9"),
    ):
        with pytest.raises(ValueError, match=message):
            averager.load_state_dict(wrong)
    with pytest.raises(ValueError, match=r"another model: '0\.weight'"):
        ECASQAverager(_model(width=8)).load_state_dict(saved)
    if rank == 0:
        averager.load_state_dict(saved)
    with pytest.raises(ValueError, match="the step is 2 on rank 0 but 0 on rank 1"):
        _change(model, averager)

    averager = ECASQAverager(model, 2)
    model.load_state_dict(_model(rank).state_dict())
    with pytest.raises(ValueError, match="have loaded different weights"):
        _change(model, averager)


def test_misuse_is_named_on_every_rank(ranks):
    ranks(2).run(_misuse)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "'period' must be a whole number from 1"),
        ({"outer_lr": 0}, "'outer_lr' must be above 0"),
        ({"outer_momentum": 1}, "'outer_momentum' must be a number from 0"),
        ({"period": 2, "fragments": 3}, "at most the period of 2"),
        ({"period": 10, "fragments": 3, "delay": 4}, "'delay' must be at most 3"),
        ({"bit": 2}, "did you mean 'bits'"),
        ({"weight_bits": 4}, "'weight_bits' would have no effect"),
    ],
)
def test_a_wrong_option_names_its_fault(options, message):
    with pytest.raises(ValueError, match=message):
        ECASQAverager(network(), **options)
