"""The kernels' frames against those of the host, which they mirror."""

import dataclasses
import math
from unittest import mock

import pytest
import torch

from ecasq_comm import compress, decompress
from ecasq_comm.backends import wire
from ecasq_comm.backends.triton import backend, launch, rate, schedule
from ecasq_comm.codec import Draw, Memory, Total
from tests.backends.triton.cases import SPANS, awkward, chunks_of, decode, encode, policy
from tests.backends.triton.sanitizer import sanitized
from tests.codec.data import DTYPES, same_bits, sample, vnmse


def assert_as_the_host(x, device, **how):
    """The same bytes, running sums and cached λ. Returns the frame."""
    ours, theirs = Memory.new(device), Memory.new()
    with sanitized(device):
        frame = encode("triton", x, device, memory=ours, **how)
    assert torch.equal(frame, encode("cpu", x, device, memory=theirs, **how))
    torch.testing.assert_close(ours.totals.cpu(), theirs.totals, rtol=1e-4, atol=0)
    torch.testing.assert_close(ours.rate.cpu(), theirs.rate, rtol=0, atol=1e-3, equal_nan=True)
    return frame


@pytest.mark.parametrize(("dtype", "bits"), list(zip(DTYPES, (8, 5, 6, 4), strict=True)), ids=str)
def test_awkward_values_give_the_hosts_frame(device, dtype, bits):
    x = awkward(dtype)
    if dtype.itemsize != 4:
        x[710], x[725] = math.inf, math.nan
    with policy(lanes=64 if bits > 5 else 16, max_classes=3):
        frame = assert_as_the_host(x, device, bits=bits, spans=SPANS, draw=Draw(5, 6, rank=bits))
    assert frame[1] == wire.CODED


def test_sampling_time_sharing_and_chunks_give_the_hosts_frame(device):
    x = sample("gaussian", 140_001) * (1 + 40 * (torch.arange(140_001) < 600))
    with chunks_of(35):
        frame = assert_as_the_host(x, device, bits=3.0)
    with chunks_of(35), sanitized(device):
        assert same_bits(decode("triton", [frame], x, device), decode("cpu", [frame], x, device))
    _, _, classes, lanes, _, weight, _ = wire.CODED_HEADER.unpack_from(frame.numpy())
    assert (classes > 1, lanes, weight > 0) == (True, 64, True)


def test_the_tiles_of_a_gpu_give_the_same_frame_and_sum(device):
    x = sample("heavy", 1300) * (1 + 7 * (torch.arange(1300) >= 1024))
    tiles = dataclasses.replace(launch.GPU_TILES, problems=launch.WIDE_TILES.problems)
    with mock.patch.object(backend, "WIDE_TILES", tiles), policy(lanes=64):
        with chunks_of(2):
            frame = assert_as_the_host(x, device, bits=8.0, refine=False)
        with sanitized(device):
            total = decode("triton", [frame, frame], x, device)
    assert same_bits(total, decode("cpu", [frame, frame], x, device))


@pytest.mark.parametrize(
    ("n", "bits", "dtype"),
    [(1, 4, DTYPES[0]), (37, 8, DTYPES[1]), (700, 3, DTYPES[2]), (3001, 0.5, DTYPES[3])],
    ids=str,
)
def test_tiny_frames_are_packed_as_on_the_host(device, n, bits, dtype):
    x = sample("heavy", n).to(dtype)
    for values in (x, x * 0, x * torch.finfo(dtype).smallest_normal / 4, x / 0):
        memories = Memory.new(device), Memory.new()
        with sanitized(device):
            ours = encode("triton", values, device, bits, None, Draw(0, 0, rank=1), memories[0])
        frame = encode("cpu", values, device, bits, None, Draw(0, 0, rank=1), memories[1])
        assert ours[1] != wire.CODED
        assert same_bits(decode("cpu", [ours], x, device), decode("cpu", [frame], x, device))
        torch.testing.assert_close(memories[0].totals.cpu(), memories[1].totals, rtol=1e-6, atol=0)


def test_zeros_cost_only_their_codes(device):
    frame = assert_as_the_host(torch.zeros(5000), device)
    assert not frame[wire.HEADER_BYTES :].any()


def test_compress_errs_no_more_than_on_cpu(device):
    x = sample("scales", 3333 if device.type == "cpu" else 3 * 2**21).view(3, -1)
    frame = compress(x.to(device), 2.0, seed=3, backend="triton")
    assert frame.device.type == device.type
    errors = [vnmse(decompress(f.cpu(), "cpu"), x) for f in (frame, compress(x, 2.0, 3, "cpu"))]
    assert errors[0] <= 1.05 * errors[1]


def test_the_cached_rate_saves_work_and_never_changes_a_frame(device):
    # Few distinct values: the price rises and falls from rung to rung.
    x, memory, solved = sample("gaussian", 1024).round(), Memory.new(device), []
    launch_kernel = launch.Kernel.__call__

    def counting(kernel, grid, work, *arguments):
        if kernel is rate.choose:
            solved.append(int(work.state[int(rate.QUEUED)]))
        launch_kernel(kernel, grid, work, *arguments)

    def step(cached):
        memory.rate.fill_(cached)
        solved.clear()
        with mock.patch.object(launch.Kernel, "__call__", counting), policy(lanes=64):
            return encode("triton", x, device, 6.0, memory=memory, refine=False)

    first = step(1e30)
    assert (solved[1] > 0, memory.totals[Total.SOLVES]) == (True, 1)
    found = float(memory.rate)
    assert torch.equal(step(found + 4), first)
    assert (solved[1], memory.totals[Total.SOLVES]) == (0, 1)
    assert torch.equal(step(found - 25), first)
    assert (float(memory.rate), memory.totals[Total.SOLVES]) == (found, 2)


@pytest.mark.parametrize(
    ("shortfall", "overruns", "mode"), [(0.1, 1, wire.CODED), (0.9, 2, wire.PACKED)]
)
def test_an_overrun_is_coded_again_and_then_packed(device, shortfall, overruns, mode):
    x, memory = sample("gaussian", 2048), Memory.new(device)

    def underpricing(kernel, grid, work, *arguments):
        launch_kernel(kernel, grid, work, *arguments)
        if kernel is schedule.survey.collect:
            work.reals[int(rate.SYMBOLS)] *= 1 - shortfall

    with sanitized(device), policy(lanes=64, first_guess=-30.0):
        launch_kernel = launch.Kernel.__call__
        with mock.patch.object(launch.Kernel, "__call__", underpricing):
            frame = encode("triton", x, device, 6.0, memory=memory, refine=False)
    assert (memory.totals[Total.OVERRUNS], frame[1]) == (overruns, mode)
    error = float((decode("cpu", [frame], x, device) - x).square().sum())
    assert error == pytest.approx(float(memory.totals[Total.ERROR]), rel=0.15)
    assert error < 0.02 * float(memory.totals[Total.ENERGY])
