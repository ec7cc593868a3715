"""The C++ back end against the reference, on every instruction set that this machine runs."""

import random
import sys

import pytest
import torch

from ecasq_comm import backends, compress, decompress
from ecasq_comm.backends import margins
from ecasq_comm.backends.cpu._codec import instruction_sets
from ecasq_comm.codec import Codec, LambdaCache, Layout, RandomKey
from tests.codec.data import CODERS, DTYPES, KINDS, decode, encode, same_bits, sample


@pytest.fixture
def each_set(monkeypatch):
    def sets():
        for name in instruction_sets():
            monkeypatch.setenv("ECASQ_ISA", name)
            yield name

    return sets


@pytest.mark.filterwarnings("ignore:.*too near the largest")
@pytest.mark.parametrize("seed", range(32))
@pytest.mark.parametrize("coder", CODERS)
def test_same_bytes_and_same_sums(coder, seed, each_set, monkeypatch):
    rng = random.Random(f"{coder} {seed}")
    # Short chunks, because the reference takes a step for each row of one.
    monkeypatch.setattr(margins, "CHUNK_BLOCKS", rng.choice([3, 8]))
    sizes = [int(2 ** rng.uniform(0, 13)) for _ in range(5)] + [rng.choice([9000, 9000, 140_000])]
    dtype, layout = DTYPES[seed // len(KINDS) % 4], Layout.of(sizes)
    info, bits = torch.finfo(dtype), rng.choice([1.5, 2, 4, 8, rng.uniform(1.5, 8)])
    x = sample(KINDS[seed % len(KINDS)], sum(sizes), seed).double()
    x = (x / x.abs().max() * rng.choice([info.tiny, 1.0, 1.0, info.max])).to(dtype)
    x[rng.randrange(len(x))] = rng.choice([0.0, 0.0, torch.inf, torch.nan])
    draw, refine = RandomKey(seed, 1, rank=seed % 2), seed % 5 > 0

    def run(backend):
        memory = LambdaCache.new()
        frame = encode(x, None, layout, draw, memory, Codec(bits, backend, refine, coder=coder))
        return frame, memory, decode([frame, other], x, layout, 1 / 3, backend)

    other = encode(x.flip(0), bits, layout, coder=rng.choice([coder, *CODERS]))
    frame, memory, total = run("reference")
    for name in each_set():
        native_frame, native_memory, native_total = run("cpu")
        assert torch.equal(native_frame, frame), name
        assert same_bits(native_total, total), name
        torch.testing.assert_close(native_memory.totals, memory.totals, rtol=1e-3, atol=1e-300)


@pytest.mark.parametrize(
    ("kind", "n", "bits"),
    [("heavy", 800_000, 3), ("signs", 300_000, 2), ("gaussian", 140_000, 1), ("heavy", 9000, 0.5)],
)
def test_compress_gives_the_same_frame(kind, n, bits, each_set):
    x = sample(kind, n)
    frame = compress(x, bits, backend="reference")
    y = decompress(frame, backend="reference")
    for name in each_set():
        assert torch.equal(compress(x, bits, backend="cpu"), frame), name
        assert same_bits(decompress(frame, backend="cpu"), y), name


@pytest.mark.parametrize("coder", CODERS)
def test_threads_and_denormal_flushing_change_nothing(coder):
    x = (sample("scales", 2_000_003) * 1e-36).bfloat16()
    threads, results = torch.get_num_threads(), []
    try:
        for count, flush in ((1, False), (2, True), (5, False)):
            torch.set_num_threads(count)
            torch.set_flush_denormal(flush)
            frame = compress(x, coder=coder)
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
    monkeypatch.delitem(sys.modules, "ecasq_comm.backends.cpu.kernels")
    monkeypatch.setitem(sys.modules, "ecasq_comm.backends.cpu._codec", None)
    backends._warn_once.cache_clear()
    assert torch.equal(compress(x), expected)
    decompress(expected)
    (warning,) = recwarn
    assert "C++ extension did not load" in str(warning.message)
    assert "_codec" in backends.describe()["cpu"]
    with pytest.raises(RuntimeError, match="did not load"):
        compress(x, backend="cpu")


@pytest.mark.parametrize("bits", [2, 8])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("coder", CODERS)
def test_keeping_its_own_codes_gives_a_rank_the_same_sum(coder, dtype, bits, each_set):
    layout, info = Layout.of([70_001, 77, 3000]), torch.finfo(dtype)
    scales = {"outliers": 1.0, "signs": info.tiny / 4, "sparse": info.max / 2**12}
    xs = [(sample(kind, layout.numel).double() * s).to(dtype) for kind, s in scales.items()]
    xs[0][:5000], xs[1][256:1024], xs[0][6000], xs[1][7000] = -0.0, -0.0, torch.inf, torch.nan
    draws = [RandomKey(0, 0, rank=rank) for rank in range(len(xs))]
    frames = [encode(x, bits, layout, d, coder=coder) for x, d in zip(xs, draws, strict=True)]
    expected = decode(frames, xs[0], layout, 1 / 3)
    for name in each_set():
        for rank, x in enumerate(xs):
            codec, own, rows = Codec(bits, coder=coder), x.clone(), torch.stack(frames)
            codec.encode(own, layout, draws[rank], LambdaCache.new(), rows[rank], keep=True)
            assert torch.equal(rows[rank], frames[rank])
            assert same_bits(own, x) == (coder == "rans")
            codec.decode(rows, layout, own, 1 / 3, kept=rank)
            assert same_bits(own, expected), name
