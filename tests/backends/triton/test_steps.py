"""Training on the kernels, with a host that never looks at what they compute."""

import contextlib
from unittest import mock

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel

from benchmarks.kernels import launches
from ecasq_comm.backends.triton.launch import Kernel
from ecasq_comm.hooks import register
from tests.exchange.cases import assert_same_bits, gaussian
from tests.ranks import Pool, device

READS = [
    "item",
    "tolist",
    "numpy",
    "cpu",
    "nonzero",
    "__bool__",
    "__int__",
    "__index__",
    "__float__",
]


@contextlib.contextmanager
def no_host_reads():
    """On any thread, as the exchange of CPU tensors has one of its own."""
    with contextlib.ExitStack() as stack:
        for name in READS:
            refusal = AssertionError(f"read on the host by {name}")
            stack.enter_context(mock.patch.object(torch.Tensor, name, side_effect=refusal))
        if device().type == "cuda":
            torch.cuda.set_sync_debug_mode("error")
            stack.callback(torch.cuda.set_sync_debug_mode, "default")
        yield


def train(backend):
    torch.manual_seed(0)
    model = DistributedDataParallel(torch.nn.Linear(48, 24).to(device()))
    state = register(model, backend=backend)
    optimizer = torch.optim.SGD(model.parameters(), lr=5.0)
    inputs, losses = gaussian(256 * 48).view(256, 48), []
    with mock.patch.object(Kernel, "__call__", autospec=True, side_effect=Kernel.__call__) as spy:
        for step in range(3):
            optimizer.zero_grad()
            loss = (model(inputs) - inputs[:, :24]).square().mean()
            # DDP rebuilds its buckets for the second step, so the third is the first steady one.
            with no_host_reads() if step == 2 and backend == "triton" else contextlib.nullcontext():
                loss.backward()
            optimizer.step()
            losses.append(loss.item())
    assert_same_bits(torch.nn.utils.parameters_to_vector(model.parameters()))
    with no_host_reads(), pytest.raises(AssertionError, match="read on the host"):
        state.stats()
    return losses, state.stats(), spy.call_count


@pytest.mark.parametrize("wire", ["gloo", "nccl"] if torch.cuda.device_count() > 1 else ["gloo"])
def test_two_ranks_train_and_a_steady_step_reads_nothing_on_the_host(wire):
    with Pool(
        2, backend=wire, timeout=280, env={"TRITON_INTERPRET": str(int(wire == "gloo"))}
    ) as p:
        ours, theirs = p.run(train, "triton", limit=280), p.run(train, "cpu")
    for (losses, stats, launched), (host_losses, host_stats, _) in zip(ours, theirs, strict=True):
        assert launched == 3 * len(launches(1176, torch.float32))
        assert losses[2] < 0.3 * losses[0]
        assert losses == pytest.approx(host_losses, rel=0.02)
        assert stats.vnmse == pytest.approx(host_stats.vnmse, rel=0.05)
        assert stats.bytes_sent == host_stats.bytes_sent


def test_launches_need_no_value_and_do_not_grow_with_the_bucket():
    """These tensors hold no data, so reading one raises."""
    small, large = (launches(numel, torch.float32) for numel in (10_000, 2**28))
    assert [kernel for kernel, _ in small] == [kernel for kernel, _ in large]
    assert len(large) == 17 + 3
    with pytest.raises(RuntimeError, match="meta"):
        large[0][1][0].state[0].item()
