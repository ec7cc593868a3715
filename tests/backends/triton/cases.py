"""Inputs for the kernels' tests. The interpreter takes seconds a frame, so each does many jobs."""

import contextlib
import dataclasses
from unittest import mock

import torch

from ecasq_comm.backends.triton import schedule
from ecasq_comm.codec import Codec, Draw, Layout, Memory, core, rate
from tests.codec.data import sample

# Odd lengths, short blocks, and gaps that must be left alone.
SPANS = [(3, 700), (710, 1), (720, 17), (800, 512), (1400, 333)]
EXTENT = 1750


def awkward(dtype, seed=0):
    """Loud and quiet classes, an outlier, zeros, subnormals and the largest number, over SPANS."""
    x, info = sample("gaussian", EXTENT, seed).double(), torch.finfo(dtype)
    x[100] = 90.0
    x[259:515] *= 2.0**-6
    x[515:703] = 0
    x[800:1056] *= info.smallest_normal / 8
    x[1400:1656] = (x[1400:1656] / 2).clamp(-1, 1) * info.max
    return x.to(dtype)


def encode(backend, x, device, bits=4.0, spans=None, draw=None, memory=None, **options):
    """The frame, on the CPU. Only `triton` works on `device`."""
    device = device if backend == "triton" else torch.device("cpu")
    codec = Codec(bits, backend, **options)
    layout = Layout.of_spans(spans or [(0, len(x))], device)
    frame = torch.empty(codec.frame_size(layout), dtype=torch.uint8, device=device)
    codec.encode(x.to(device), layout, draw or Draw(1, 2), memory or Memory.new(device), frame)
    return frame.cpu()


def decode(backend, frames, like, device, spans=None, weight=1.0, check=True):
    device = device if backend == "triton" else torch.device("cpu")
    layout = Layout.of_spans(spans or [(0, len(like))], device)
    out = torch.full_like(like, 7.0, device=device)
    Codec(4, backend).decode(torch.stack(frames).to(device), layout, out, weight, check)
    return out.cpu()


@contextlib.contextmanager
def policy(**changes):
    """Small frames coded as only large ones, or unlucky ones, would be."""

    def changed(*arguments):
        return dataclasses.replace(rate.policy_for(*arguments), **changes)

    with mock.patch.object(core, "policy_for", changed):
        yield


@contextlib.contextmanager
def chunks_of(blocks):
    with (
        mock.patch.object(rate, "CHUNK_BLOCKS", blocks),
        mock.patch.object(schedule, "CHUNK_BLOCKS", blocks),
    ):
        yield
