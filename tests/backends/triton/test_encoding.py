"""The kernels' frames, as the host reads them: unbiased, in bounds, and as good as the host's."""

import dataclasses
import math
from itertools import accumulate
from unittest import mock

import pytest
import torch

from ecasq_comm import compress, decompress
from ecasq_comm.backends.triton import backend, launch, levels
from ecasq_comm.backends.triton.rans import planning, states
from ecasq_comm.backends.triton.rice import steering
from ecasq_comm.codec import Batch, Codec, LambdaCache, Layout, RandomKey, Total
from ecasq_comm.format import rans, rice
from ecasq_comm.format.base import Mode
from tests.backends.triton.cases import SPANS, after, awkward, clustered, decode, encode
from tests.backends.triton.sanitizer import sanitized
from tests.codec.data import CODERS, DTYPES, same_bits, sample, vnmse

MODES = {"rice": Mode.RICE, "rans": Mode.RANS}


def assert_honest(cache, y, x, rel=0.02):
    """The running sums are those of what the receiver gets."""
    sums = cache.totals.cpu()
    assert float(sums[Total.ENERGY]) == pytest.approx(float(x.double().square().sum()), rel=1e-4)
    assert float(sums[Total.ERROR] / sums[Total.ENERGY]) == pytest.approx(vnmse(y, x), rel=rel)


def assert_as_good_as_the_host(x, device, slack, **how):
    """Returns the frame's bytes, and what it decodes to."""
    cache = LambdaCache.new(device)
    with sanitized(device):
        frame = encode("triton", x, device, cache=cache, **how)
    y, theirs = (decode("cpu", [f], x, device) for f in (frame, encode("cpu", x, device, **how)))
    assert vnmse(y, x) <= slack * vnmse(theirs, x)
    assert_honest(cache, y, x)
    assert cache.totals[Total.OVERRUNS] == 0
    return frame.numpy().tobytes(), y


@pytest.mark.parametrize(
    ("dtype", "coder"),
    list(zip(DTYPES * 2, [*CODERS * 2, *CODERS[::-1] * 2], strict=True)),
    ids=str,
)
def test_awkward_values_keep_their_place_and_their_scale(device, dtype, coder):
    x = awkward(dtype)
    x[710], x[725] = math.inf, math.nan
    with sanitized(device):
        frame = encode("triton", x, device, 8.0, SPANS, RandomKey(5, 6, rank=1), coder=coder)
    y = decode("reference", [frame], x, device, SPANS)
    assert frame[1] == MODES[coder]
    assert y.isnan().nonzero().flatten().tolist() == [710, *range(720, 737)]
    assert not y[515:703].any()
    top = x.abs() == torch.finfo(dtype).max
    assert vnmse(y[top], x[top]) < 1e-3
    for block in (slice(3, 259), slice(259, 515), slice(800, 1056), slice(1400, 1656)):
        assert vnmse(y[block], x[block]) < 0.02


@pytest.mark.parametrize(("coder", "bits"), [("rice", 2.0), ("rans", 1.0)])
def test_rounding_is_unbiased(device, coder, bits):
    """Every block holds the same values, so that the mean over the blocks converges on them."""
    block = sample("gaussian", 256) + 0.5
    x = block.repeat(144 if coder == "rans" else 64)
    data, y = assert_as_good_as_the_host(x, device, 1.15, bits=bits, coder=coder)
    errors = (y - x).view(-1, 256).double()
    scores = errors.mean(0) * math.sqrt(len(errors)) / errors.std()
    assert scores.square().mean() < 1.4
    for weights in (torch.ones(256), block, block.sign()):
        assert abs(scores @ weights.double()) < 3.5 * weights.norm()
    if coder == "rans":
        preamble = rans.parse(data, len(errors), 200)[0]
        assert preamble.weight > 0
        assert [len(table.frequencies) for table in preamble.tables] == [rans.CONTEXTS] * 2
    else:
        directory = rice.parse_header(data, len(errors))[1]
        assert all(rice.parse_group(data, directory[0], [256] * rice.GROUP).dithered)


def test_the_solvers_levels_are_taken_where_they_win(device):
    x = clustered(8192)
    data, y = assert_as_good_as_the_host(x, device, 1.25, bits=4.0)
    assert rice.parse_header(data, 32)[0].tables
    even = decode("cpu", [encode("cpu", x, device, 4.0, uneven=False)], x, device)
    assert vnmse(y, x) < 0.5 * vnmse(even, x)


def test_exact_zeros_stay_zero_beside_outliers(device):
    x = sample("sparse", 9000) * (1 + 500 * (torch.arange(9000) % 999 == 0))
    # So few values are coded that a few bytes decide the step: the host's own error varies twofold.
    _, y = assert_as_good_as_the_host(x, device, 2.5, bits=2.0)
    assert vnmse(y, x) < 1e-8
    assert not y[x == 0].any()


@pytest.mark.parametrize("coder", CODERS)
def test_a_batch_is_coded_and_read_in_one_go_with_the_tiles_of_a_gpu(device, coder):
    """Two parts of one whole, a packed frame, a frame of zeros and one of another scale."""
    x = sample("heavy", 4600) * torch.where(torch.arange(4600) < 3600, 1, 1e-4)
    x[:256], x[2593:3600] = 9 * x[:256], 0
    spans = [(2560, 33)], [(2600, 1000)], [(3600, 1000)]
    layouts = [
        *Layout.of([2560], device).interleave(2),
        *(Layout.of_spans(s, device) for s in spans),
    ]
    codec, caches = Codec(4, "triton", coder=coder), [LambdaCache.new(device) for _ in layouts]
    sizes = [codec.frame_size(layout) for layout in layouts]
    batch = Batch(layouts, list(accumulate((size + 4 for size in sizes[:-1]), initial=0)), sizes)
    buffer = torch.full((sum(sizes) + 20,), 0xAA, dtype=torch.uint8, device=device)
    out, keys = (
        x.to(device, copy=True),
        [RandomKey(0, 0, stream) for stream in range(len(layouts))],
    )
    tiles = dataclasses.replace(launch.GPU_TILES, problems=launch.WIDE_TILES.problems)
    with mock.patch.object(backend, "WIDE_TILES", tiles), sanitized(device):
        codec.encode_batch(out, batch, keys, caches, buffer)
        codec.decode_batch(buffer, batch, out)

    frames = batch.frames(buffer.cpu())
    assert [frame[1] for frame in frames] == [MODES[coder]] * 2 + [Mode.PACKED] + [MODES[coder]] * 2
    assert all(
        (buffer[at + size :][:4] == 0xAA).all()
        for at, size in zip(batch.offsets, sizes, strict=True)
    )
    assert [bool(each.rate.isfinite()) for each in caches] == [True, False, False, False, True]
    expected = x.to(device, copy=True)
    Codec(4, "cpu").decode_batch(buffer, batch, expected)
    assert same_bits(out.cpu(), expected.cpu())
    assert_honest(caches[0], out.cpu(), x)
    host = Codec(4, "cpu", coder=coder)
    host.encode_batch(x.to(device), batch, keys, caches, buffer, {})
    host.decode_batch(buffer, batch, expected)
    for part in (slice(3600), slice(3600, None)):
        assert vnmse(out[part].cpu(), x[part]) < 1.25 * vnmse(expected[part].cpu(), x[part]) < 0.04


@pytest.mark.parametrize(
    ("n", "bits", "dtype"),
    [(1, 4, DTYPES[0]), (37, 8, DTYPES[1]), (300, 1, DTYPES[2]), (5001, 0.5, DTYPES[3])],
    ids=str,
)
def test_tiny_frames_are_packed_as_on_the_host(device, n, bits, dtype):
    x, info = sample("heavy", n).to(dtype), torch.finfo(dtype)
    for values in (x, x * 0, x * info.smallest_normal / 4, x / 0, x * 0 + info.max / 2):
        caches, draw = (LambdaCache.new(device), LambdaCache.new()), RandomKey(0, 0, rank=1)
        with sanitized(device):
            ours = encode("triton", values, device, bits, None, draw, caches[0])
        assert torch.equal(ours, encode("cpu", values, device, bits, None, draw, caches[1]))
        torch.testing.assert_close(caches[0].totals.cpu(), caches[1].totals, rtol=1e-6, atol=0)


def test_compress_keeps_the_frame_bound_and_errs_as_on_cpu(device):
    x = sample("scales", 3333 if device.type == "cpu" else 3 * 2**21).view(3, -1)
    frame = compress(x.to(device), 3.0, seed=3, backend="triton")
    assert frame.device.type == device.type
    assert len(frame) <= 3 * x.numel() / 8
    errors = [vnmse(decompress(f.cpu(), "cpu"), x) for f in (frame, compress(x, 3.0, 3, "cpu"))]
    assert errors[0] <= 1.25 * errors[1]


def test_the_cached_rate_saves_work_and_never_changes_a_frame(device):
    # Few distinct values: the price rises and falls from step to step.
    x, cache, estimates = sample("gaussian", 1024).round(), LambdaCache.new(device), []

    def step(cached):
        """The frame, and whether the second launch of the solver did anything."""
        cache.rate.fill_(cached)
        with after(levels.solve, lambda work, *_: estimates.append(work.estimates.clone())):
            frame = encode("triton", x, device, 6.0, cache=cache, refine=False)
        return frame.tolist(), not same_bits(*estimates[-2:])

    first, solved_again = step(1e30)
    found = float(cache.rate)
    assert (solved_again, cache.totals[Total.SOLVES]) == (True, 1)
    assert (step(found), cache.totals[Total.SOLVES]) == ((first, False), 1)
    assert (step(found - 25), cache.totals[Total.SOLVES]) == ((first, True), 2)


def underpricing(share):
    def action(index, work, *_):
        record = work.progress[int(planning.OWN_SYMBOLS) : int(planning.NUMBER)]
        record.copy_(record * (1 - share))

    return after(planning.collect, action)


def lengthening(words):
    more = iter([words, 30 * words])
    return after(states.encode, lambda index, work, chunks, *_: chunks.rests[0].add_(next(more)))


def understating(share):
    def action(index, work, x, buffer, sizes, _):
        rehearsed = work.progress[int(steering.REHEARSED) :][: int(steering.TRIALS)]
        rehearsed.copy_(rehearsed * (1 - share))

    return after(steering.rehearse, action)


@pytest.mark.parametrize(
    ("coder", "mishap", "amount", "overruns", "mode"),
    [
        ("rans", underpricing, 0.08, 1, Mode.RANS),
        ("rans", lengthening, 30, 2, Mode.PACKED),
        ("rice", understating, 0.2, 1, Mode.RICE),
    ],
)
def test_an_overrun_is_put_right(device, coder, mishap, amount, overruns, mode):
    x, cache = sample("gaussian", 1024), LambdaCache.new(device)
    with sanitized(device), mishap(amount):
        frame = encode("triton", x, device, 6.0, cache=cache, coder=coder, uneven=False)
    assert (cache.totals[Total.OVERRUNS], frame[1]) == (overruns, mode)
    y = decode("cpu", [frame], x, device)
    assert_honest(cache, y, x, rel=0.15)
    assert vnmse(y, x) < 0.01
