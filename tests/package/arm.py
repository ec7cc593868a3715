"""Runs the C++ back end here and in an ARM Python, whose path is the argument, and compares them.

The inputs are made here, since torch's random numbers differ between architectures.
"""

import itertools
import platform
import subprocess
import sys
import tempfile
from collections import Counter
from hashlib import sha256
from pathlib import Path

import torch

from ecasq_comm import compress, decompress
from tests.codec.data import CODERS, DTYPES, KINDS, decode, encode, sample

BUDGETS = [0.5, 1, 2, 3.3, 4, 8]
# A frame too small for entropy coding, a short last block, and histograms taken from a sample.
SIZES = [200, 9_001, 140_000]


def golden_frames():
    for path in sorted((Path(__file__).parents[1] / "codec" / "golden").glob("v*.pt")):
        for name, case in torch.load(path, weights_only=True).items():
            yield (f"golden {path.stem}", name), case


def inputs():
    """Every kind of data at every budget with both coders; dtypes and sizes take turns."""
    shapes = list(itertools.product(DTYPES, SIZES))
    for seed, (coder, kind, bits) in enumerate(itertools.product(CODERS, KINDS, BUDGETS)):
        dtype, n = shapes[(seed + seed // len(shapes)) % len(shapes)]
        pair = [sample(kind, n, 2 * seed + rank).to(dtype) for rank in range(2)]
        yield f"{kind}, {n} of {dtype}", coder, bits, pair


def digest(x):
    return sha256(x.flatten().view(torch.uint8).numpy()).hexdigest()


def results(cases):
    found = {key: digest(decompress(case["frame"], "cpu")) for key, case in golden_frames()}
    for name, coder, bits, pair in cases:
        frame = compress(pair[0], bits, backend="cpu", coder=coder)
        mean = decode([encode(x, bits, coder=coder) for x in pair], pair[0], weight=0.5)
        found[f"encoded with {coder}", name, bits] = digest(frame)
        found[f"decoded with {coder}", name, bits] = digest(decompress(frame, "cpu"))
        found[f"mean of two with {coder}", name, bits] = digest(mean)
    return found


def compare(arm_python):
    cases = list(inputs())
    with tempfile.NamedTemporaryFile() as file:
        torch.save(cases, file.name)
        subprocess.run([arm_python, "-m", __spec__.name, "--answer", file.name], check=True)
        machine, theirs = torch.load(file.name)
    assert (platform.machine(), machine) == ("x86_64", "aarch64")
    expected = results(cases) | {key: case["sha256"] for key, case in golden_frames()}
    wrong = [key for key in expected if theirs[key] != expected[key]]
    for group, count in Counter(key[0] for key in expected).items():
        print(f"{group}: {count - sum(key[0] == group for key in wrong)} of {count} agree")
    assert not wrong, wrong


if __name__ == "__main__":
    if sys.argv[1] == "--answer":
        torch.save((platform.machine(), results(torch.load(sys.argv[2]))), sys.argv[2])
    else:
        compare(sys.argv[1])
