"""Any back end's frames decode to the same bits on all three, and damaged ones do no harm."""

import math
from hashlib import sha256

import pytest
import torch

from ecasq_comm import decompress
from ecasq_comm.backends import wire
from ecasq_comm.backends.triton import TritonBackend, schedule
from ecasq_comm.backends.triton.inbox import FAULT, LATE_FAULT
from ecasq_comm.codec import Codec, Draw, Layout, Memory
from tests.backends.triton.cases import SPANS, awkward, chunks_of, decode, encode, policy
from tests.backends.triton.sanitizer import sanitized
from tests.codec.data import DTYPES, KINDS, same_bits, sample, vnmse
from tests.codec.test_envelope import GOLDEN


def assert_same_on_all(frames, like, device, **how):
    with sanitized(device):
        total = decode("triton", frames, like, device, **how)
    for backend in ("reference", "cpu"):
        assert same_bits(total, decode(backend, frames, like, device, **how))
    return total


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_sum_of_unlike_frames_has_the_same_bits(device, dtype):
    def frame(seed, x=None, backend="cpu", **changes):
        x = awkward(dtype, seed) if x is None else x
        with policy(**changes), chunks_of(1 + seed):
            return encode(backend, x, device, 8.0, SPANS, Draw(0, 0, rank=seed))

    broken, like = awkward(dtype), awkward(dtype)
    broken[710], broken[725] = -math.inf, math.nan
    frames = [frame(0, broken), frame(1, backend="reference", lanes=64), frame(2, like * 0)]
    total = assert_same_on_all(frames, like, device, spans=SPANS, weight=0.9)
    assert total.isnan().nonzero().flatten().tolist() == [710, *range(720, 737)]
    assert total.abs().nan_to_num().max() == torch.finfo(dtype).max
    assert 0 < total[800:1056].abs().max() < torch.finfo(dtype).smallest_normal

    mild = sample("heavy", len(like)).to(dtype)
    frames = [frame(0, mild, packed=True), frame(1, mild, lanes=64), frame(2, mild, packed=True)]
    total = assert_same_on_all(frames, like, device, spans=SPANS, weight=-1 / 3)
    assert vnmse(-total[3:703], mild[3:703]) < 0.05


def test_sparsely_packed_frames_have_the_same_bits(device):
    x = sample("heavy", 3001)
    frames = [encode("cpu", x, device, 0.5, draw=Draw(0, 0, rank=rank)) for rank in (0, 1)]
    assert (assert_same_on_all(frames, x, device) == 0).any()
    frames.append(encode("cpu", x / 0, device, 0.5))
    assert assert_same_on_all(frames, x, device).isnan().all()


def test_frames_may_lie_anywhere(device):
    x, codec, layout = sample("heavy", 99).to(device), Codec(4, "triton"), Layout.of([99], device)
    frame, out = encode("triton", x, device), torch.empty_like(x)
    room = torch.zeros(2, len(frame) + 3, dtype=torch.uint8, device=device)
    with sanitized(device):
        for row in room:
            codec.encode(x, layout, Draw(1, 2), Memory.new(device), row[1:-2])
        codec.decode(room[:, 1:-2], layout, out, 0.5)
    assert same_bits(out.cpu(), decode("cpu", [frame] * 2, x.cpu(), device, weight=0.5))


def damaged_copies(frame):
    """One or two for each field of the format, and some noise."""
    classes = int(frame[2])
    tables = wire.HEADER_BYTES + classes * wire.CLASS_ENTRY.size
    entries = sum(int(frame[16 + 8 * index]) for index in range(classes))
    codes = tables + -(-entries // 2) * 4
    ends = codes + 4
    changes = [(0, 2), (1, 3), (1, 1), (2, 63), (2, 62), (2, 0), (3, 32), (3, 16), (10, 0), (10, 1)]
    changes += [(13, 127), (14, 127), (15, 127), (16, 0), (16, 255), (19, 9), (tables, 255)]
    changes += [(tables + 3, 0xF0), (codes, 255), (codes, 0), (ends, 0), (ends + 3, 0x80)]
    changes += [(ends + 5, 127), (ends + 11, 255), (ends + 300, 1), (len(frame) - 1, 1)]
    for place, byte in changes:
        yield frame.index_put((torch.tensor(place),), torch.tensor(byte, dtype=torch.uint8))
    generator = torch.Generator().manual_seed(0)
    for start in (wire.HEADER_BYTES, tables, ends, ends + 8):
        noise = torch.randint(256, (len(frame) - start,), generator=generator, dtype=torch.uint8)
        yield torch.cat([frame[:start], noise])


def test_damage_is_found_where_the_host_finds_it_and_no_access_strays(device):
    x = sample("outliers", 1000)
    with policy(lanes=64), chunks_of(2):
        frames = list(damaged_copies(encode("cpu", x, device, 8.0)))

    def refused(frame):
        try:
            decode("cpu", [frame], x, device)
        except ValueError:
            return True
        return False

    backend, out = TritonBackend(device), x.to(device, copy=True)
    with sanitized(device), backend._running():
        rows, layout = torch.stack(frames).to(device), Layout.of([len(x)], device)
        facts = schedule.decode(backend.tiles, rows, layout, out, 1.0).facts
    found = (facts[:, [int(FAULT), int(LATE_FAULT)]] > 0).any(1).tolist()
    assert found == [refused(frame) for frame in frames]
    assert 25 <= sum(found) < len(frames)
    assert out.isnan().all()
    with pytest.raises(ValueError, match="damaged: its header is not valid"):
        decode("triton", frames[:1], x, device)
    assert decode("triton", frames[:1], x, device, check=False).isnan().all()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="too long for the interpreter")
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_whole_buckets_on_cuda(kind, dtype):
    x, device = sample(kind, 3_000_001).to(dtype), torch.device("cuda")
    frames = [encode(backend, x, device) for backend in ("triton", "cpu")]
    assert torch.equal(frames[0], encode("triton", x, device))
    assert same_bits(decode("triton", frames, x, device), decode("cpu", frames, x, device))
    errors = [vnmse(decode("cpu", [frame], x, device), x) for frame in frames]
    assert errors[0] <= 1.05 * errors[1] + 1e-6


def test_stored_frames_decode_as_they_did_when_released(device):
    """The interpreter takes the short ones."""
    stored = [case for path in GOLDEN for case in torch.load(path, weights_only=True).values()]
    cases = [case for case in stored if device.type == "cuda" or math.prod(case["shape"]) <= 3000]
    assert len(cases) >= 4
    for case in cases:
        y = decompress(case["frame"].to(device), "triton")
        assert (list(y.shape), str(y.dtype)) == (case["shape"], case["dtype"])
        assert y.device.type == device.type
        assert sha256(y.cpu().flatten().view(torch.uint8).numpy()).hexdigest() == case["sha256"]
