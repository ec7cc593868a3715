"""Any back end's frames decode to the same bits on all three, and damaged ones do no harm."""

import math
import random
from hashlib import sha256

import pytest
import torch

from ecasq_comm import decompress
from ecasq_comm.codec import Batch, Codec, LambdaCache, Layout, RandomKey
from ecasq_comm.format import rans, rice
from ecasq_comm.format.base import Mode
from tests.backends.triton.cases import SPANS, awkward, clustered, decode, encode, host_coding
from tests.backends.triton.sanitizer import sanitized
from tests.codec.data import CODERS, DTYPES, KINDS, same_bits, sample, vnmse
from tests.codec.test_envelope import GOLDEN


def assert_same_on_all(frames, like, device, **how):
    with sanitized(device):
        total = decode("triton", frames, like, device, **how)
    for backend in ("reference", "cpu"):
        assert same_bits(total, decode(backend, frames, like, device, **how))
    return total


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_sum_of_unlike_frames_has_the_same_bits(device, dtype):
    def frame(rank, x, backend, coder, **how):
        with host_coding(**how):
            return encode(backend, x, device, 8.0, SPANS, RandomKey(0, 0, rank=rank), coder=coder)

    like, broken = awkward(dtype), awkward(dtype, 1)
    broken[710], broken[725], broken[1400:] = -math.inf, math.nan, 1.0
    mild = sample("heavy", len(like)).to(dtype)
    mild[800:1056] = 0
    frames = [
        frame(0, broken, "cpu", "rice"),
        frame(1, like, "reference", "rans", lanes=64),
        frame(2, mild, "cpu", "rice", packed=True),
        frame(3, like * 0, "cpu", "rans"),
        frame(5, mild, "reference", "rice"),
    ]
    modes = [Mode.RICE, Mode.RANS, Mode.PACKED, Mode.RANS, Mode.RICE]
    assert [each[1] for each in frames] == modes
    total = assert_same_on_all(frames, like, device, spans=SPANS, weight=-0.9)
    assert total.isnan().nonzero().flatten().tolist() == [710, *range(720, 737)]
    assert 0 < total[800:1056].abs().max() < torch.finfo(dtype).smallest_normal


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_sum_overflows_and_a_mean_saturates(device, dtype):
    largest = torch.finfo(dtype).max
    x = (sample("signs", 40).double() * largest).to(dtype)
    frames = [encode("cpu", x, device, key=RandomKey(0, 0, rank=rank)) for rank in range(2)]
    assert torch.equal(assert_same_on_all(frames, x, device), x * math.inf)
    assert assert_same_on_all(frames, x, device, weight=0.5).abs().max() == largest


def test_every_mode_of_a_rice_block_has_the_same_bits(device):
    x = torch.cat([sample(kind, 1400) for kind in ("sparse", "outliers", "scales", "signs")])
    x[:300] *= torch.arange(300) < 9
    x = torch.cat([x, torch.zeros(7000), 0.3 * sample("heavy", 777)])
    frames = [encode("cpu", each, device, 3.5) for each in (x, clustered(len(x)), x * x)]
    lengths, modes, tables, places = Layout.of([len(x)]).lengths.split(rice.GROUP), set(), 0, []
    for data in (frame.numpy().tobytes() for frame in frames):
        header, directory = rice.parse_header(data, sum(map(len, lengths)))
        for at, each in zip(directory, lengths, strict=True):
            modes.update(rice.parse_group(data, at, each.tolist()).modes)
        tables, places = tables + len(header.tables), places + directory
    assert {rice.EMPTY, rice.QUADS, rice.PLAIN + 1} <= modes
    assert (max(modes) > rice.NONZERO, tables > 0, 0 in places) == (True, True, True)
    assert_same_on_all(frames, x, device)


def test_tables_chosen_by_the_draw_have_the_same_bits(device):
    x = sample("gaussian", 33_333)
    with host_coding(lanes=64, chunk_blocks=50):
        frame = encode("cpu", x, device, 1.0, key=RandomKey(0, 0, rank=1))
    preamble = rans.parse(frame.numpy().tobytes(), 131, 200)[0]
    assert rans.CONTEXTS in [len(table.frequencies) for table in preamble.tables if table]
    assert_same_on_all([frame], x, device)


def test_sparsely_packed_frames_have_the_same_bits(device):
    x = sample("heavy", 5001).half()
    values = x, x * 0 + 30000, x / 0
    with host_coding(packed=True):
        frames = [encode("cpu", each, device, 0.5) for each in values]
    assert [frame[1] for frame in frames] == [Mode.PACKED, Mode.TWO_LEVELS, Mode.ALL_NAN]
    assert (assert_same_on_all(frames[:1], x, device) == 0).any()
    assert vnmse(assert_same_on_all(frames[1:2], x, device), values[1]) < 1e-4
    assert assert_same_on_all(frames, x, device).isnan().all()


def test_frames_may_lie_anywhere(device):
    x, codec, layout = sample("heavy", 99).to(device), Codec(4, "triton"), Layout.of([99], device)
    frame, out = encode("triton", x, device), torch.empty_like(x)
    room = torch.zeros(2, len(frame) + 3, dtype=torch.uint8, device=device)
    with sanitized(device):
        for row in room:
            codec.encode(x, layout, RandomKey(1, 2), LambdaCache.new(device), row[1:-2])
        codec.decode(room[:, 1:-2], layout, out, 0.5)
    assert same_bits(out.cpu(), decode("cpu", [frame] * 2, x.cpu(), device, weight=0.5))


def damaged_copies(frame, coder):
    """Of the prefix, the header and what follows it; then some at random, and some with noise."""
    changes = [
        (0, 1),
        (0, 3),
        (1, 1),
        (1, 5),
        (2, int(frame[2]) ^ 1),
        (20, 63),
        (len(frame) - 1, 1),
    ]
    if coder == "rice":
        changes += [(17, 127), (20, 1), (24, 0), (25, 255), (27, 255), (29, 255), (30, 255)]
    else:
        changes += [(18, 0), (18, 1), (20, 0), (21, 16), (25, 127), (26, 127), (28, 0), (29, 128)]
    rng = random.Random(0)
    changes += [(rng.randrange(24, end), rng.randrange(256)) for end in (60, 200, len(frame)) * 3]
    for place, byte in changes:
        yield frame.index_put((torch.tensor(place),), torch.tensor(byte, dtype=torch.uint8))
    generator = torch.Generator().manual_seed(0)
    for start in (24, 36, len(frame) // 2):
        noise = torch.randint(256, (len(frame) - start,), generator=generator, dtype=torch.uint8)
        yield torch.cat([frame[:start], noise])


@pytest.mark.parametrize("coder", CODERS)
def test_damage_is_found_where_the_host_finds_it_and_no_access_strays(device, coder):
    x = sample("outliers", 1000)
    with host_coding(lanes=64, chunk_blocks=2):
        frames = list(damaged_copies(encode("cpu", x, device, 8.0, coder=coder), coder))
    layouts = [Layout.of_spans([(len(x) * n, len(x))], device) for n in range(len(frames))]
    batch = Batch(
        layouts, [n * len(frames[0]) for n in range(len(frames))], [len(frames[0])] * len(frames)
    )
    out, refused = torch.zeros(len(frames), len(x), device=device), []
    with sanitized(device):
        Codec(8, "triton", coder=coder).decode_batch(
            torch.cat(frames).to(device), batch, out.view(-1)
        )
    for number, (frame, found) in enumerate(zip(frames, out.cpu(), strict=True)):
        try:
            assert same_bits(found, decode("reference", [frame], x, device)), number
        except ValueError:
            refused.append(frame)
            assert found.isnan().all(), number
    assert 10 <= len(refused) < len(frames)
    for frame, reason in [(frames[1], "header is not valid"), (frames[4], "layouts differ")]:
        with pytest.raises(ValueError, match=reason):
            decode("triton", [frame], x, device)
    with pytest.raises(ValueError, match="damaged: it does not decode"):
        decode("triton", refused[-1:], x, device)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="too long for the interpreter")
@pytest.mark.parametrize("coder", CODERS)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_whole_buckets_on_cuda(kind, dtype, coder):
    x, device = sample(kind, 3_000_001).to(dtype), torch.device("cuda")
    frames = [encode(backend, x, device, coder=coder) for backend in ("triton", "cpu")]
    assert torch.equal(frames[0], encode("triton", x, device, coder=coder))
    assert same_bits(decode("triton", frames, x, device), decode("cpu", frames, x, device))
    errors = [vnmse(decode("cpu", [frame], x, device), x) for frame in frames]
    assert errors[0] <= 1.15 * errors[1] + 1e-6


@pytest.mark.parametrize("path", GOLDEN, ids=lambda path: path.stem)
def test_stored_frames_decode_as_they_did_when_released(device, path):
    """The interpreter takes the short ones."""
    stored = torch.load(path, weights_only=True).values()
    cases = [case for case in stored if device.type == "cuda" or math.prod(case["shape"]) <= 3000]
    assert len(cases) >= 4
    for case in cases:
        y = decompress(case["frame"].to(device), "triton")
        assert (list(y.shape), str(y.dtype)) == (case["shape"], case["dtype"])
        assert y.device.type == device.type
        assert sha256(y.cpu().flatten().view(torch.uint8).numpy()).hexdigest() == case["sha256"]
