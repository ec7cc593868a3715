"""Every way to use DDP, with the hook beside an exact all-reduce on a twin of the model."""

import contextlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

from ecasq_comm.hooks import register
from tests.exchange.cases import EXCHANGES, assert_same_bits, gaussian, vnmse
from tests.ranks import device

WIDTH, STEPS = 128, 4
SMALL_BUCKETS = {"bucket_cap_mb": 0.05}  # about one layer each


class Layers(nn.Module):
    """`use(step)` lists the layers that a step goes through."""

    def __init__(self, use=lambda step: range(3), call=lambda layer, x: layer(x)):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(3))
        self.use, self.call = use, call

    def forward(self, x, step):
        for index in self.use(step):
            x = self.call(self.layers[index], x).tanh()
        return x.square().mean()


def frozen():
    model = Layers()
    model.layers[1].weight.requires_grad_(False)
    return model


def tied():
    model = Layers()
    model.layers[2].weight = model.layers[0].weight
    return model


def mixed_dtypes():
    model = Layers(call=lambda layer, x: layer(x.to(layer.weight.dtype)).float())
    for layer, dtype in zip(model.layers, (torch.half, torch.bfloat16, torch.double), strict=True):
        layer.to(dtype)
    return model


class WithExtra(Layers):
    """Adds `term(extra, x)` to the loss."""

    def __init__(self, extra, term):
        super().__init__()
        self.extra, self.term = extra, term

    def forward(self, x, step):
        return super().forward(x, step) + self.term(self.extra, x).abs().square().sum().float()


def channels_last():
    convolution = nn.Conv2d(16, 64, 3).to(memory_format=torch.channels_last)
    return WithExtra(convolution, lambda layer, x: layer(x.view(-1, 16, 4, 4)))


def sparse():
    table = nn.Embedding(500, 8, sparse=True)
    return WithExtra(table, lambda table, x: table((100 * x[0].abs()).long().clamp(max=499)))


def complex_weights():
    layer = nn.Linear(WIDTH, 64, dtype=torch.complex64)
    return WithExtra(layer, lambda layer, x: layer(x * (1 + 2j)))


def empty_and_tiny():
    # A dtype of its own puts each into a bucket of its own.
    odd = [torch.ones(0, dtype=torch.half), torch.ones(1, dtype=torch.double)]
    return WithExtra(nn.ParameterList(odd), lambda odd, x: odd[0].sum() + odd[1] * x[0, 0])


def checkpointed(reentrant):
    return Layers(call=lambda f, x: checkpoint(f, x.requires_grad_(), use_reentrant=reentrant))


@dataclass
class Case:
    model: Callable = Layers
    ddp: dict = field(default_factory=dict)
    wrap: Callable = lambda ddp: ddp
    micro_batches: int = 1
    steps: Callable | None = None  # of each rank, under Join
    join: dict = field(default_factory=dict)


def unused_by_rank():
    return Layers(lambda step: [0, 1 + (step + dist.get_rank()) % 2])


FIND_UNUSED = {"find_unused_parameters": True}
CASES = {
    "one bucket": Case(ddp={"bucket_cap_mb": 25}),
    "rebuilt in another order": Case(lambda: Layers(lambda step: [1, 2, 0])),
    "bucket views": Case(ddp={"gradient_as_bucket_view": True}),
    "static graph": Case(lambda: Layers(lambda step: [0, 2]), {"static_graph": True}),
    "no_sync": Case(micro_batches=3),
    "unused on some ranks": Case(unused_by_rank, FIND_UNUSED),
    "frozen": Case(frozen),
    "tied": Case(tied),
    "channels_last": Case(channels_last),
    "sparse": Case(sparse),
    "complex": Case(complex_weights),
    "mixed dtypes": Case(mixed_dtypes),
    "empty and tiny": Case(empty_and_tiny),
    "checkpointing": Case(lambda: checkpointed(False)),
    "reentrant checkpointing": Case(lambda: checkpointed(True), {"static_graph": True}),
    "join": Case(steps=lambda rank: 2 + rank),
    "join by active ranks": Case(
        steps=lambda rank: 2 + rank, join={"divide_by_initial_world_size": False}
    ),
    "join with no input": Case(steps=lambda rank: 3 * (rank == 1)),
    "join with unused": Case(unused_by_rank, FIND_UNUSED, steps=lambda rank: 4 - rank),
    "join with no_sync": Case(micro_batches=2, steps=lambda rank: 2 + rank),
}
if "skip_all_reduce_unused_params" in inspect.signature(DistributedDataParallel).parameters:
    CASES["last bucket skipped"] = Case(
        lambda: Layers(lambda step: [2]), {**FIND_UNUSED, "skip_all_reduce_unused_params": True}
    )


def backward(model, x, step):
    model(x, step).backward()


def gradients_by_step(ddp, case, run=backward):
    model, history = case.wrap(ddp), []
    with ddp.join(**case.join) if case.steps else contextlib.nullcontext():
        for step in range(case.steps(dist.get_rank()) if case.steps else STEPS):
            ddp.zero_grad()
            for left in reversed(range(case.micro_batches)):
                with ddp.no_sync() if left else contextlib.nullcontext():
                    run(model, gaussian(16 * WIDTH, 10 * step + left).view(16, WIDTH), step)
            history.append(
                [p.grad.to_dense().clone() for p in ddp.parameters() if p.grad is not None]
            )
    return history


def wrapped(case, group=None):
    torch.manual_seed(0)
    model = case.model().to(device())
    return DistributedDataParallel(model, process_group=group, **(SMALL_BUCKETS | case.ddp))


def compare(got, expected, tolerance, group=None, replicas=True):
    for ours, theirs in zip(got, expected, strict=True):
        for gradient, truth in zip(ours, theirs, strict=True):
            assert gradient.dtype == truth.dtype
            if truth.any():
                assert vnmse(gradient, truth.to(torch.complex128)) <= tolerance
            else:
                assert not gradient.any()
            if replicas and gradient.numel():
                assert_same_bits(gradient, group)


# At 8 bits, a value that is misplaced or wrongly scaled stands far above the noise.
BITS, TOLERANCE = 8, 5e-3


def beside_exact(case, options, group=None):
    case = CASES[case] if isinstance(case, str) else case
    expected = gradients_by_step(wrapped(case, group), case)
    ddp = wrapped(case, group)
    state = register(ddp, bits=BITS, **options)
    compare(gradients_by_step(ddp, case), expected, TOLERANCE, group, replicas=not case.steps)
    steps = max(map(case.steps, range(dist.get_world_size()))) if case.steps else STEPS
    assert state.state_dict()["steps"] == steps
    return state.stats()


@pytest.mark.parametrize(("size", "options"), EXCHANGES.values(), ids=EXCHANGES)
@pytest.mark.parametrize("case", CASES)
def test_gradients_match_an_exact_all_reduce(ranks, case, size, options):
    pool = ranks(size)
    if case == "sparse" and pool.run(dist.get_backend)[0] == "nccl":
        pytest.skip("NCCL has no sparse all-reduce")
    if case == "complex" and torch.__version__ < "2.5":
        pytest.skip("plain DDP cannot broadcast complex weights over this gloo")
    stats = pool.run(beside_exact, case, options, limit=60)
    assert all(BITS - 0.1 < each.bits_per_value < BITS + 1 for each in stats)


def test_a_world_of_one_is_exact_and_sends_nothing(ranks):
    for case in ("bucket views", "sparse", "complex"):
        (stats,) = ranks(1).run(beside_exact, case, {})
        assert (stats.bytes_sent, stats.vnmse, stats.steps) == (0, 0, STEPS)


def in_subgroups(members):
    groups = [dist.new_group(each) for each in members]
    mine = [group for group in groups if dist.get_rank(group) >= 0]
    return [beside_exact("no_sync", {}, group).bytes_sent for group in mine]


def test_subgroups_with_a_rank_left_out_or_shared(ranks):
    sent = ranks(4).run(in_subgroups, [[0, 2], [1, 2]])
    assert sent == [sent[0], sent[0], sent[0] * 2, []]
    assert sent[0][0] > 0


def two_models(options):
    """Their buckets are under way together, in one backward pass."""
    histories = []
    for hooked in (False, True):
        first, second = wrapped(Case()), wrapped(Case(tied))
        if hooked:
            register(first, bits=BITS, **options)
            register(second, bits=BITS - 1, **options)
        histories.append([])
        for step in range(STEPS):
            x = gaussian(16 * WIDTH, step).view(16, WIDTH)
            (first(x, step) + second(x, step)).backward()
            histories[-1].append([p.grad.clone() for m in (first, second) for p in m.parameters()])
    compare(histories[1], histories[0], 4 * TOLERANCE)


@pytest.mark.parametrize(("size", "options"), EXCHANGES.values(), ids=EXCHANGES)
def test_two_models_in_one_process(ranks, size, options):
    ranks(size).run(two_models, options)


def compiled(mode):
    def with_compiled_autograd(model, x, step):
        with torch._dynamo.compiled_autograd._enable(torch.compile(backend="eager")):
            model(x, 0).backward()

    expected = gradients_by_step(wrapped(Case()), Case())
    torch._dynamo.reset()
    with torch._dynamo.config.patch(optimize_ddp=mode):
        ddp = wrapped(Case(ddp={"bucket_cap_mb": 1}))  # torch.compile takes no smaller ones
        model = torch.compile(ddp, backend="aot_eager")
        state = register(model, bits=BITS)
        run = (
            with_compiled_autograd
            if mode == "python_reducer"
            else lambda m, x, _: backward(m, x, 0)
        )
        compare(gradients_by_step(ddp, Case(wrap=lambda _: model), run), expected, TOLERANCE)
    return state.stats().bits_per_value


@pytest.mark.parametrize(("size", "mode"), [(2, True), (3, True), (2, "python_reducer")])
def test_torch_compile(ranks, size, mode):
    assert all(BITS - 0.1 < bits < BITS + 1 for bits in ranks(size).run(compiled, mode))
