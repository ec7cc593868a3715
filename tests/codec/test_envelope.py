import random
import struct
import subprocess
import sys
from hashlib import sha256
from pathlib import Path

import pytest
import torch

from ecasq_comm import compress, decompress
from ecasq_comm.format.draws import checksum
from tests.codec.data import CODERS, same_bits, sample, vnmse

GOLDEN = sorted((Path(__file__).parent / "golden").glob("v*.pt"))


def sealed(frame):
    """With a checksum that matches, whatever was done to it."""
    frame[4:8] = torch.tensor(list(struct.pack("<I", checksum(frame[8:].view(torch.int32)))))
    return frame


def test_the_golden_frames_are_there():
    assert [path.name for path in GOLDEN] == ["v1.pt", "v2.pt"]


@pytest.mark.parametrize("path", GOLDEN, ids=lambda path: path.stem)
@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_stored_frames_decode_as_they_did_when_released(path, backend):
    for name, case in torch.load(path, weights_only=True).items():
        y = decompress(case["frame"], backend)
        assert (list(y.shape), str(y.dtype)) == (case["shape"], case["dtype"]), name
        assert sha256(y.flatten().view(torch.uint8).numpy()).hexdigest() == case["sha256"], name


@pytest.mark.parametrize("n", [0, 40, 1500])
def test_every_cut_and_every_flipped_bit_is_refused(n):
    frame = compress(sample("gaussian", n))
    damaged = [frame[:size] for size in range(len(frame))]
    damaged += [torch.cat([frame, frame.new_zeros(extra)]) for extra in (1, 4)]
    for bit in range(8 * len(frame)):
        damaged.append(frame.clone())
        damaged[-1][bit // 8] ^= 1 << bit % 8
    for each in damaged:
        with pytest.raises(ValueError, match="frame"):
            decompress(each)


@pytest.mark.parametrize("coder", CODERS)
def test_back_ends_agree_on_damage_behind_a_good_checksum(coder):
    rng, frame = random.Random(0), compress(sample("outliers", 1100), 5, coder=coder)
    outcomes = set()
    for _ in range(150):
        damaged = frame.clone()
        damaged[rng.randrange(8, rng.choice([60, len(frame)]))] = rng.randrange(256)
        results = []
        for backend in ("cpu", "reference"):
            try:
                results.append(decompress(sealed(damaged), backend))
            except ValueError:
                results.append(None)
        outcomes.add(results[0] is None)
        assert results == [None, None] if results[0] is None else same_bits(*results)
    assert outcomes == {True, False}


def test_a_newer_version_says_so():
    frame = compress(torch.ones(10))
    frame[3] = 3
    with pytest.raises(ValueError, match=r"version 3.*upgrade"):
        decompress(frame)


def test_a_frame_at_an_odd_address_or_stride():
    x = sample("gaussian", 5000)
    frame = compress(x)
    for moved in (torch.cat([frame[:1], frame])[1:], frame.repeat_interleave(2)[::2]):
        assert vnmse(decompress(moved), x) < 0.03


def test_huge_sizes_are_refused_before_any_allocation():
    script = """
import resource, pytest, torch
from ecasq_comm import compress, decompress
from tests.codec.test_envelope import sealed
frame = compress(torch.ones(1000))
with open("/proc/self/statm") as statm:
    cap = int(statm.read().split()[0]) * resource.getpagesize() + 2**27
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for shape, cause in ([255] * 4 + [7], "cannot hold"), ([255] * 8 + [127], "over the limit"):
    frame[10 : 10 + len(shape)] = torch.tensor(shape)
    with pytest.raises(ValueError, match=cause):
        decompress(sealed(frame))
with pytest.raises(ValueError, match="at most 2,147,483,647 values"):
    compress(torch.zeros(1).expand(2**31))
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize(
    ("x", "options", "error", "cause"),
    [
        (torch.ones(4), {"bits": 0.4}, ValueError, "bits"),
        (torch.ones(4), {"bits": 8.5}, ValueError, "bits"),
        (torch.ones(4), {"bits": float("nan")}, ValueError, "bits"),
        (torch.ones(4), {"bits": True}, ValueError, "bits"),
        (torch.ones(4), {"bits": "4"}, ValueError, "bits"),
        (torch.ones(4), {"seed": 0.5}, ValueError, "seed"),
        (torch.ones(4), {"backend": "gpu"}, ValueError, "backend.*'gpu'"),
        (torch.ones(4), {"coder": "huffman"}, ValueError, "coder.*'huffman'"),
        (torch.ones(4).int(), {}, ValueError, "int32"),
        (torch.ones(4).cfloat(), {}, ValueError, "complex64"),
        (torch.ones(4).to_sparse(), {}, ValueError, "dense"),
        (torch.ones((1,) * 33), {}, ValueError, "32 dimensions"),
        ([1.0], {}, TypeError, "list"),
    ],
)
def test_bad_arguments_are_named(x, options, error, cause):
    with pytest.raises(error, match=cause):
        compress(x, **options)


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (torch.ones(64), "uint8"),
        (torch.ones(8, 8).byte(), "1-D"),
        (torch.ones(64).byte(), "not an"),
    ],
)
def test_what_is_no_frame_is_named(frame, cause):
    with pytest.raises(ValueError, match=cause):
        decompress(frame)


def test_a_large_result_is_an_ordinary_tensor():
    x = sample("gaussian", 2**23 + 5)
    y = decompress(compress(x))
    assert vnmse(y, x) < 0.0075
    assert y.untyped_storage().resizable()
