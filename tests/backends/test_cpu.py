"""The C++ back end against the reference, on every instruction set that this machine runs."""

import random
import sys

import pytest
import torch

from ecasq_comm import backends, compress, decompress
from ecasq_comm.backends.cpu._codec import instruction_sets
from ecasq_comm.codec import Codec, Draw, Layout, Memory, rate
from tests.codec.data import DTYPES, KINDS, decode, encode, same_bits, sample, vnmse


@pytest.fixture
def each_set(monkeypatch):
    def sets():
        for name in instruction_sets():
            monkeypatch.setenv("ECASQ_ISA", name)
            yield name

    return sets


@pytest.mark.parametrize("seed", range(40))
def test_same_bytes_and_same_sums(seed, each_set, monkeypatch):
    rng = random.Random(seed)
    # Short chunks, because the reference takes a step for each row of one.
    monkeypatch.setattr(rate, "CHUNK_BLOCKS", rng.choice([3, 8]))
    sizes = [int(2 ** rng.uniform(0, 13)) for _ in range(5)] + [rng.choice([9000, 140_000])]
    dtype, layout = DTYPES[seed // len(KINDS) % 4], Layout.of(sizes)
    info, bits = torch.finfo(dtype), rng.choice([1.5, 2, 4, 8, rng.uniform(1.5, 8)])
    x = sample(KINDS[seed % len(KINDS)], sum(sizes), seed).double()
    x = (x / x.abs().max() * rng.choice([info.tiny, 1.0, 1.0, info.max])).to(dtype)
    x[rng.randrange(len(x))] = rng.choice([0.0, 0.0, torch.inf, torch.nan])
    draw, refine = Draw(seed, 1, rank=seed % 2), seed % 5 > 0

    def run(backend):
        memory = Memory.new()
        frame = encode(x, None, layout, draw, memory, Codec(bits, backend, refine))
        return frame, memory, decode([frame, other], x, layout, 1 / 3, backend)

    other = encode(x.flip(0), bits, layout)
    frame, memory, total = run("reference")
    for name in each_set():
        native_frame, native_memory, native_total = run("cpu")
        assert torch.equal(native_frame, frame), name
        assert same_bits(native_total, total), name
        torch.testing.assert_close(native_memory.totals, memory.totals, rtol=1e-3, atol=1e-300)


@pytest.mark.parametrize(("n", "bits"), [(1_100_000, 3), (9000, 0.5)])
def test_compress_gives_the_same_frame(n, bits, each_set):
    x = sample("heavy", n)
    frame = compress(x, bits, backend="reference")
    y = decompress(frame, backend="reference")
    for name in each_set():
        assert torch.equal(compress(x, bits, backend="cpu"), frame), name
        assert same_bits(decompress(frame, backend="cpu"), y), name


def test_threads_and_denormal_flushing_change_nothing():
    x = (sample("scales", 2_000_003) * 1e-36).bfloat16()
    threads, results = torch.get_num_threads(), []
    try:
        for count, flush in ((1, False), (2, True), (5, False)):
            torch.set_num_threads(count)
            torch.set_flush_denormal(flush)
            frame = compress(x)
            results.append((frame, decompress(frame)))
    finally:
        torch.set_num_threads(threads)
        torch.set_flush_denormal(False)
    for frame, y in results[1:]:
        assert torch.equal(frame, results[0][0])
        assert same_bits(y, results[0][1])


def test_an_instruction_set_that_is_not_there_is_named(monkeypatch):
    monkeypatch.setenv("ECASQ_ISA", "sse9")
    with pytest.raises(ValueError, match=r"'sse9'.*portable"):
        compress(torch.ones(9))


def test_auto_says_once_why_the_extension_is_missing(monkeypatch, recwarn):
    x = sample("gaussian", 2000)
    expected = compress(x)
    monkeypatch.delitem(sys.modules, "ecasq_comm.backends.cpu.backend")
    monkeypatch.setitem(sys.modules, "ecasq_comm.backends.cpu._codec", None)
    backends._warn_once.cache_clear()
    assert torch.equal(compress(x), expected)
    decompress(expected)
    (warning,) = recwarn
    assert "C++ extension did not load" in str(warning.message)
    assert "_codec" in backends.describe()["cpu"]
    with pytest.raises(RuntimeError, match="did not load"):
        compress(x, backend="cpu")


def keeping(xs, layout, bits, call=0):
    """Two ranks' sums by the short cut, the sum by `decode`, and who could keep its term."""
    codec, sums = Codec(bits), [x.clone() for x in xs]
    frames = torch.empty(2, codec.frame_size(layout), dtype=torch.uint8)
    kept = [
        codec.encode(x, layout, Draw(0, call, rank=rank), Memory.new(), frames[rank], keep=0.5)
        for rank, x in enumerate(sums)
    ]
    for rank, x in enumerate(sums):
        if kept[rank]:
            codec.add(frames[1 - rank], layout, x, 0.5)
        else:
            codec.decode(frames, layout, x, 0.5)
    return sums, decode(list(frames), xs[0], layout, 0.5), kept


@pytest.mark.parametrize("bits", [0.5, 4, 8])
@pytest.mark.parametrize("peak", [1.0, 1e-40, 3e38])
@pytest.mark.parametrize("size", [9001, 140_001])
def test_keeping_its_own_term_gives_a_rank_the_same_sum(bits, peak, size, each_set):
    layout = Layout.of([size, 77, 3000])
    xs = [sample("outliers", layout.numel), sample("signs", layout.numel) * peak]
    xs[0][:600], xs[1][256:1024], xs[0][2000], xs[1][3000] = -0.0, -0.0, torch.inf, torch.nan
    for name in each_set():
        for order in (1, -1):
            sums, expected, kept = keeping(xs[::order], layout, bits)
            assert all(same_bits(total, expected) for total in sums), name
            assert kept[::order][0]
            assert peak == 1.0 or not kept[::order][1]


def test_an_overrun_after_keeping_stays_unbiased(monkeypatch):
    monkeypatch.setattr(rate, "CODER_LOSS", -0.3)
    xs, layout, count = [sample("gaussian", 20_000, r) for r in (0, 1)], Layout.of([20_000]), 200
    runs = [keeping(xs, layout, 4, call) for call in range(count)]
    for sums, expected, kept in runs:
        assert kept == [False, False]
        assert all(same_bits(total, expected) for total in sums)
    mean, truth = sum(expected for _, expected, _ in runs) / count, (xs[0] + xs[1]) / 2
    assert vnmse(runs[0][1], truth) < 0.04
    assert vnmse(mean, truth) * count == pytest.approx(vnmse(runs[0][1], truth), rel=0.15)
