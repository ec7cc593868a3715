"""The model, data and verdicts that the tests of the framework adapters share."""

import functools
import gc
import os
import statistics
import threading
import warnings
from dataclasses import dataclass
from importlib.util import find_spec

import pytest
import torch
import torch.distributed as dist
import torch.distributed.fsdp
from torch import nn

from ecasq_comm.exchange import Reducer
from examples.gpt import GPT, batches, load_text
from tests.exchange.cases import Lossless
from tests.ranks import device, socket_bytes

tokens = functools.cache(lambda: load_text()[0])


def needs(*packages):
    """Skips without these, which only the ranks import."""
    missing = [package for package in packages if not find_spec(package)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {missing}")


# Older releases of torch lack FSDP2, or the way into it.
fully_shard = getattr(torch.distributed.fsdp, "fully_shard", None)
needs_fsdp2 = pytest.mark.skipif(
    not hasattr(getattr(torch.distributed.fsdp, "FSDPModule", None), "set_custom_reduce_scatter"),
    reason="needs FSDP2 with a custom reduce-scatter",
)


both_coders = pytest.mark.parametrize("coder", ["rice", "rans"])


def no_bypass(function):
    """Makes an error of any warning that ecasq gives during `function`."""

    @functools.wraps(function)
    def strictly(*args, **kwargs):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "ecasq")
            return function(*args, **kwargs)

    return strictly


@functools.cache
def import_deepspeed():
    import deepspeed

    # Else it compiles for a minute, and then all-reduces through memory in place of sockets.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    deepspeed.init_distributed(dist.get_backend())
    if deepspeed.__version__ < "0.19":
        backend = deepspeed.comm.comm.cdb
        backend.all_gather_function = functools.partial(_gather_now, backend.all_gather_function)
    # Only for speed: it compiles Muon and the experts' gate, and collects garbage at every turn.
    if hasattr(torch.compiler, "set_stance"):
        torch.compiler.set_stance("force_eager")
    else:
        torch._dynamo.config.disable = True
    gc.freeze()
    return deepspeed


def _gather_now(stock, output_tensor, input_tensor, **rest):
    """Old stock ZeRO counts on NCCL: it gathers into weights that require grad, which an old gloo
    refuses, and waits only for the last of several gathers, which gloo may finish first."""
    if work := stock(output_tensor.detach(), input_tensor.detach(), **rest):
        work.wait()
    return work


def gpt():
    """Its width of 68 splits evenly neither into blocks nor over three ranks."""
    torch.manual_seed(0)
    return GPT(layers=2, width=68, heads=2)


PARAMETERS = sum(parameter.numel() for parameter in gpt().parameters())


def windows(count):
    """This rank's first `count` batches."""
    source = batches(tokens(), 4, 32, seed=dist.get_rank())
    return [next(source).to(device()) for _ in range(count)]


@dataclass
class Run:
    losses: list
    weights: torch.Tensor
    bytes_per_step: float
    stats: object = None

    @property
    def loss(self):
        return sum(self.losses[-5:]) / len(self.losses[-5:])


class Meter:
    """Call it at the end of each step."""

    def __init__(self):
        self.losses, self._bytes = [], []
        gc.disable()  # a collection may close an earlier run's sockets, and so lower the count

    def __call__(self, loss):
        self.losses.append(float(loss.detach()))
        self._bytes.append(socket_bytes())

    def finish(self, parameters, compressor=None):
        gc.enable()
        # Over two steps, for accumulation. The median leaves out warm-up steps and checkpoints.
        pairs = [
            after - before for before, after in zip(self._bytes, self._bytes[2:], strict=False)
        ]
        per_step = statistics.median(pairs or [0]) / 2
        return Run(self.losses, flatten(parameters), per_step, compressor and compressor.stats())


def flatten(tensors):
    whole = (t.full_tensor() if hasattr(t, "full_tensor") else t for t in tensors)
    return torch.cat([each.detach().reshape(-1).float().cpu() for each in whole])


def bits_sent(runs):
    """Per parameter and step, by the average rank."""
    return 8 * sum(run.bytes_per_step for run in runs) / len(runs) / PARAMETERS


def assert_same_replicas(runs):
    assert all(torch.equal(run.weights, runs[0].weights) for run in runs)


def assert_trains_on_fewer_bytes(stock, compressed):
    """Also prints the figures of docs/frameworks.md."""
    print(
        f"bits sent {bits_sent(stock):.1f} -> {bits_sent(compressed):.1f}, "
        f"loss {stock[0].loss:.4f} -> {compressed[0].loss:.4f}"
    )
    if not torch.cuda.is_available():  # NCCL need not use sockets
        assert 0 < bits_sent(compressed) <= bits_sent(stock) - 27
    assert_same_replicas(compressed)
    for theirs, ours in zip(stock, compressed, strict=True):
        assert ours.loss == pytest.approx(theirs.loss, rel=0.02)
        assert ours.loss < 0.8 * ours.losses[0]
        assert 0 < ours.stats.vnmse < 0.05


class Scales(nn.Module):
    """Neighbouring parameters whose gradients are given, and lie a million times apart."""

    SIZES = (3001, 300, 2777, 130, 5003, 1, 2500)

    def __init__(self):
        super().__init__()
        self.weights = nn.ParameterList(torch.zeros(size) for size in self.SIZES)

    @classmethod
    def gradients(cls, rank):
        generator = torch.Generator().manual_seed(rank)
        return [
            torch.randn(size, generator=generator) * (1e-3 if index % 2 else 1e3)
            for index, size in enumerate(cls.SIZES)
        ]

    def forward(self, gradients):
        """A gradient of None leaves its parameter unused."""
        pairs = zip(self.weights, gradients, strict=True)
        return sum((w * g.to(w)).sum() for w, g in pairs if g is not None)

    @classmethod
    def assert_each_is_close(cls, means, ranks):
        """A small gradient that shared a block with its large neighbour would drown in noise."""
        every = zip(*map(cls.gradients, range(ranks)), strict=True)
        for mean, parts in zip(means, every, strict=True):
            if mean is not None and len(mean) > 1:
                exact = sum(parts) / ranks
                assert (mean - exact).square().sum() < 0.5 * exact.square().sum()


GONE = "(?i)connection|peer|broken pipe"


def leave():
    """All ranks but the first die, once they have had time to report to the pool."""
    dist.barrier()
    if dist.get_rank():
        threading.Timer(3, os._exit, [0]).start()
    return dist.get_rank() > 0


def lossless(config):
    return Reducer(config, codec=Lossless())
