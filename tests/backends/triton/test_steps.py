"""Training on the kernels, with a host that never looks at what they compute."""

import contextlib
from unittest import mock

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel

from ecasq_comm.backends.triton.launch import Kernel
from ecasq_comm.exchange import plans
from ecasq_comm.hooks import register
from tests.backends.triton.cases import run_unchecked
from tests.exchange.cases import as_on, assert_same_bits, gaussian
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


@mock.patch.object(plans, "MIN_SHARD_BYTES", 512)  # so that each rank owns a shard
def train(backend):
    torch.manual_seed(0)
    model = DistributedDataParallel(torch.nn.Linear(64, 48, bias=False).to(device()))
    state = register(model, backend=backend, exchange="two_hop")
    optimizer = torch.optim.SGD(model.parameters(), lr=10.0)
    inputs, losses = gaussian(256 * 64).view(256, 64), []
    with mock.patch.object(Kernel, "__call__", autospec=True, side_effect=Kernel.__call__) as spy:
        for step in range(3):
            optimizer.zero_grad()
            spy.reset_mock()
            loss = (model(inputs) - inputs[:, :48]).square().mean()
            # DDP rebuilds its buckets for the second step, so the third is the first steady one.
            with no_host_reads() if step == 2 and backend == "triton" else contextlib.nullcontext():
                loss.backward()
            optimizer.step()
            losses.append(loss.item())
        launched = [call.args[0].function.__name__ for call in spy.call_args_list]
    assert_same_bits(torch.nn.utils.parameters_to_vector(model.parameters()))
    with no_host_reads(), pytest.raises(AssertionError, match="read on the host"):
        state.stats()
    return losses, state.stats(), launched


@pytest.mark.parametrize("library", ["gloo", "nccl"] if torch.cuda.device_count() > 2 else ["gloo"])
def test_three_ranks_train_and_a_steady_step_reads_nothing_on_the_host(library):
    env = {"TRITON_INTERPRET": str(int(library == "gloo"))}
    with Pool(3, backend=library, timeout=280, env=env) as pool:
        ours = pool.run(as_on, "nccl", run_unchecked, train, {"backend": "triton"}, limit=280)
        theirs = pool.run(as_on, "nccl", train, "cpu")
    for (losses, stats, launched), (host_losses, host_stats, _) in zip(ours, theirs, strict=True):
        assert (len(launched), launched.count("add_up")) == (24, 2)
        assert losses[2] < 0.3 * losses[0]
        assert losses == pytest.approx(host_losses, rel=0.02)
        # A frame of one group cannot time-share, and the next coarser step errs 19% more.
        assert stats.vnmse == pytest.approx(host_stats.vnmse, rel=0.3)
        assert stats.bytes_sent == host_stats.bytes_sent
