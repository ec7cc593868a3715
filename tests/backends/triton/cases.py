"""Inputs for the kernels' tests. The interpreter takes seconds a frame, so each does many jobs."""

import contextlib
import dataclasses
from unittest import mock

import torch

from ecasq_comm.backends import margins
from ecasq_comm.backends.host import backend as host
from ecasq_comm.backends.host import solutions
from ecasq_comm.backends.policy import policy_for
from ecasq_comm.backends.triton.launch import INTERPRETED, Kernel
from ecasq_comm.codec import Codec, LambdaCache, Layout, RandomKey, core
from tests.backends.triton.shortcuts import cached_types
from tests.codec.data import sample

# Odd lengths, short blocks, and gaps that must be left alone.
SPANS = [(3, 700), (710, 1), (720, 17), (800, 512), (1400, 333)]
EXTENT = 1750


def awkward(dtype, seed=0):
    """Large and small classes, an outlier, zeros, subnormals and the largest number, over SPANS."""
    x, info = sample("gaussian", EXTENT, seed).double(), torch.finfo(dtype)
    x[100] = 90.0
    x[259:515] *= 2.0**-6
    x[515:703] = 0
    x[800:1056] *= info.smallest_normal / 8
    x[1400:1656] = (x[1400:1656] / 2).clamp(-1, 1) * info.max
    return x.to(dtype)


def clustered(n):
    """Uneven levels win on these."""
    return 0.9 * sample("signs", n) + 0.045 * sample("gaussian", n, 1)


def encode(backend, x, device, bits=4.0, spans=None, key=None, cache=None, **options):
    """The frame, on the CPU. Only `triton` works on `device`."""
    device = device if backend == "triton" else torch.device("cpu")
    codec = Codec(bits, backend, **options)
    layout = Layout.of_spans(spans or [(0, len(x))], device)
    frame = torch.empty(codec.frame_size(layout), dtype=torch.uint8, device=device)
    codec.encode(
        x.to(device), layout, key or RandomKey(1, 2), cache or LambdaCache.new(device), frame
    )
    return frame.cpu()


def decode(backend, frames, like, device, spans=None, weight=1.0, check=True):
    device = device if backend == "triton" else torch.device("cpu")
    layout = Layout.of_spans(spans or [(0, len(like))], device)
    out = torch.full_like(like, 7.0, device=device)
    Codec(4, backend).decode(torch.stack(frames).to(device), layout, out, weight, check)
    return out.cpu()


@contextlib.contextmanager
def host_coding(lanes=16, chunk_blocks=2, packed=False):
    """The host codes small frames as it would large ones, or tiny ones."""

    def changed(*arguments):
        policy = policy_for(*arguments)
        return dataclasses.replace(policy, lanes=lanes) if policy.coder == "rans" else policy

    with (
        mock.patch.object(solutions, "policy_for", changed),
        mock.patch.object(margins, "CHUNK_BLOCKS", chunk_blocks),
        mock.patch.object(host, "is_packed", return_value=packed),
    ):
        yield


def after(kernel, action):
    """Calls `action` with the arguments of each launch of `kernel`, once that has been made."""
    launch = Kernel.__call__

    def watched(launched, grid, *arguments):
        launch(launched, grid, *arguments)
        if launched is kernel:
            action(*arguments)

    return mock.patch.object(Kernel, "__call__", watched)


def run_unchecked(test, arguments):
    """The check on first use has tests of its own, and would double the time of the others."""
    with (
        mock.patch.object(core, "verify"),
        cached_types() if INTERPRETED else contextlib.nullcontext(),
    ):
        return test(**arguments)
