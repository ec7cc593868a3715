"""The torchft adapter against stock torchft, with a real lighthouse."""

import contextlib
import threading

import pytest
import torch
import torch.distributed as dist

from tests.exchange.cases import assert_same_bits, counting_bytes, vnmse
from tests.hooks.regression import loss, network, weights
from tests.hooks.replicas import Cluster, manager_of
from tests.hooks.workload import needs

pytestmark = needs("torchft")


@pytest.fixture(scope="module")
def cluster():
    cluster = Cluster(3)
    yield cluster
    cluster.close()


def _register(manager, **options):
    from ecasq_comm.hooks.torchft import register

    return register(manager, **options)


def _train(lighthouse, index, method, options, **diloco):
    """The change of the weights in 12 steps, and the bits a value sent in the last 4."""
    model = network(seed=index, width=400)  # torchft makes the replicas equal
    inner = torch.optim.SGD(model.parameters(), lr=0.01)
    with manager_of(lighthouse, f"r{index}", [model], use_async_quorum=method == "ddp") as manager:
        import torchft.local_sgd

        state = options and _register(manager, **options)
        wrapped, optimizer = model, inner
        if method == "ddp":
            wrapped = torchft.DistributedDataParallel(manager, model, bucket_cap_mb=0.3)
            optimizer = torchft.Optimizer(manager, inner)
        else:
            parts = [model[:2], model[2:]] if diloco.get("fragment_sync_delay") else [model]
            outer = [torch.optim.SGD(p.parameters(), 0.7, 0.9, nesterov=True) for p in parts]
            torchft.local_sgd.DiLoCo(manager, parts, inner, outer, 4, **diloco).__enter__()

        def train(steps):
            for step in steps:
                optimizer.zero_grad()
                loss(wrapped, step, index).backward()
                optimizer.step()

        train(range(8))
        with counting_bytes() as sent:
            train(range(8, 12))
        assert not manager.errored()
        change = weights(model) - weights(network(0, width=400))
        bits = 8 * sent[0] / len(change) / (4 if method == "ddp" else 1)
        return change, bits, state and state.stats()


@pytest.mark.parametrize(
    ("method", "diloco"),
    [("ddp", {}), ("diloco", {}), ("diloco", {"use_bucketization": True})],
)
def test_it_follows_stock_torchft_within_the_budget(cluster, method, diloco):
    (stock, stock_bits, _), _ = cluster.run(2, _train, method, None, **diloco)
    (first, bits, stats), (second, *_) = cluster.run(2, _train, method, {"bits": 2}, **diloco)
    assert torch.equal(first, second)
    assert 0 < vnmse(first, stock) < 0.15
    assert stock_bits > 32
    print(f"bytes on the sockets over the budget: {bits / 2:.3f}")
    assert 1.9 < bits < 2.2
    assert stats.bits_per_value == pytest.approx(bits, rel=0.03)
    assert stats.steps == (12 if method == "ddp" else 3)
    (exact, *_), _ = cluster.run(2, _train, method, {"warmup_steps": 12}, **diloco)
    assert vnmse(exact, stock) < 1e-9


def test_streaming_diloco_and_its_own_quantization_give_way(cluster):
    (stock, *_), _ = cluster.run(2, _train, "diloco", None, fragment_sync_delay=1)
    (ours, bits, _), _ = cluster.run(
        2, _train, "diloco", {"bits": 4}, fragment_sync_delay=1, should_quantize=True
    )
    assert 0 < vnmse(ours, stock) < 0.02
    assert bits < 4.4


def _train_shards(lighthouse, index):
    """Each fragment has shards, and a parameter that both ranks of the replica hold."""
    from torch.distributed.tensor import Replicate, Shard, distribute_tensor, init_device_mesh

    mesh = init_device_mesh("cpu", (2,))

    def spread(values, rows):
        return [
            distribute_tensor(values[:rows], mesh, [Shard(0)]),
            distribute_tensor(values.flip(0), mesh, [Replicate()]),
        ]

    row_counts = (1, 300)  # one row leaves the second rank an empty shard
    parts = [torch.nn.ParameterList(spread(torch.zeros(300, 200), rows)) for rows in row_counts]
    model = torch.nn.ModuleList(parts)
    inner = torch.optim.SGD(model.parameters(), lr=1)
    with manager_of(lighthouse, f"r{index}", init_sync=False) as manager:
        from torchft.local_sgd import DiLoCo

        _register(manager, bits=4)
        with DiLoCo(manager, parts, inner, [torch.optim.SGD(p.parameters(), 1) for p in parts], 2):
            for _ in parts:
                for part, rows in zip(parts, row_counts, strict=True):
                    for parameter, gradient in zip(part, spread(_values(index), rows), strict=True):
                        parameter.grad = gradient
                inner.step()
        assert manager.current_step() == 2
    for part in parts:
        assert_same_bits(part[1].detach().to_local())
    return [parameter.detach().full_tensor() for parameter in parts[1]]


def test_copies_inside_a_sharded_replica_stay_equal():
    with contextlib.closing(Cluster(2, ranks=2)) as cluster:
        first, second = cluster.run(2, _train_shards)
    assert all(map(torch.equal, first, second))
    truth = -(_values(0) + _values(1))  # two steps by the mean
    assert 0 < vnmse(first[0], truth) < 0.02
    assert 0 < vnmse(first[1], truth.flip(0)) < 0.02


def _values(index):
    return torch.randn(300, 200, generator=torch.Generator().manual_seed(index))


def _reduce_directly(lighthouse, index, **options):
    dist.destroy_process_group()  # torchft needs none
    try:
        with manager_of(lighthouse, f"r{index}", init_sync=False, **options) as manager:
            state = _register(manager, bits=6)
            manager.start_quorum()
            results = {
                "mean": _values(index).t(),
                "sum": _values(index),
                "max": _values(index),
                "count": torch.tensor([index + 1]),
                "scalar": torch.tensor(float(index)),
                "unawaited": _values(index).bfloat16(),
            }
            ops = {"sum": dist.ReduceOp.SUM, "count": dist.ReduceOp.SUM, "max": dist.ReduceOp.MAX}
            for name, tensor in results.items():
                work = manager.allreduce(tensor, reduce_op=ops.get(name, dist.ReduceOp.AVG))
                assert name == "unawaited" or work.wait()
                if index == 0:  # as when it is among the states that a replica heals from
                    state.load_state_dict(state.state_dict() | {"calls": 0, "seed": 5})
            assert manager.should_commit()
            assert state.config.coder == "rans"
        assert not [each for each in threading.enumerate() if "ecasq" in each.name]
        return results
    finally:
        dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)


def test_direct_calls_on_three_replicas(cluster):
    first, *others = cluster.run(3, _reduce_directly)
    assert all(torch.equal(first[name], other[name]) for name in first for other in others)
    everyone = torch.stack([_values(index) for index in range(3)])
    assert 0 < vnmse(first["mean"], everyone.mean(0).t()) < 0.005
    assert 0 < vnmse(first["sum"], everyone.sum(0)) < 0.005
    assert 0 < vnmse(first["unawaited"], everyone.mean(0)) < 0.005
    assert torch.equal(first["max"], everyone.amax(0))
    assert (first["count"], first["scalar"]) == (6, 1)


def _fail_a_step(lighthouse, index):
    """The same values in four steps, of which the last replica gives up the second."""
    with manager_of(lighthouse, f"r{index}", init_sync=False) as manager:
        _register(manager, bits=2)
        outcomes = []
        for step in range(4):
            manager.start_quorum()
            if (step, index) == (1, 1):
                manager.report_error(RuntimeError("a fault of the user's"))
            values = _values(index)
            manager.allreduce(values).wait()
            outcomes.append((manager.should_commit(), str(manager.errored()), values))
        return outcomes


def test_a_failed_exchange_skips_the_step_and_no_draw_comes_again(cluster):
    first, second = cluster.run(2, _fail_a_step)
    assert [each[0] for each in first] == [each[0] for each in second] == [True, False, True, True]
    assert "the ECASQ exchange failed" in first[1][1]
    truth = (_values(0) + _values(1)) / 2
    errors = torch.stack([(first[step][2] - truth).flatten() for step in (0, 2, 3)])
    assert (errors.corrcoef() - torch.eye(3)).abs().max() < 0.05
    assert all(torch.equal(first[step][2], second[step][2]) for step in (0, 2, 3))


def _misuse(lighthouse, index):
    model = network()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    with manager_of(lighthouse, f"r{index}", init_sync=False) as manager:
        from torchft.local_sgd import LocalSGD

        with LocalSGD(manager, model, optimizer, 1):  # entered before, so refused at its round
            _register(manager, bits=2 + index)
            with pytest.raises(RuntimeError, match="LocalSGD sends the weights"):
                optimizer.step()
        with pytest.raises(RuntimeError, match="LocalSGD sends the weights"):
            LocalSGD(manager, model, optimizer, 1).__enter__()
        with pytest.raises(ValueError, match=r"bits is 2\.0 on rank 0 but 3\.0 on rank 1"):
            manager.allreduce(_values(index))
        with pytest.raises(ValueError, match="already compressed"):
            _register(manager)
        with pytest.raises(TypeError, match="takes a torchft Manager"):
            _register(model)
        assert not manager.should_commit()


def _unregistered(lighthouse, index):
    model = network(index)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    with manager_of(lighthouse, f"r{index}", init_sync=False) as manager:
        from torchft.local_sgd import LocalSGD

        with LocalSGD(manager, model, optimizer, 1):
            optimizer.step()
        with pytest.raises(RuntimeError, match="before the manager's first start_quorum"):
            _register(manager)
    return weights(model)


def test_misuse_is_refused_and_other_managers_are_left_alone(cluster):
    cluster.run(2, _misuse)
    mean, _ = cluster.run(2, _unregistered)
    assert torch.equal(mean, (weights(network(0)) + weights(network(1))) / 2)
