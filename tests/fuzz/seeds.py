"""Writes valid inputs for the fuzzer to start from, into the folder that is named."""

import itertools
import struct
import sys
from pathlib import Path

import torch

from ecasq_comm.format import envelope
from tests.codec.data import CODERS, KINDS, encode, sample


def bodies():
    sizes = [(500, 8), (1100, 3), (4300, 1), (4300, 3)]
    for index, (coder, kind, (n, bits)) in enumerate(itertools.product(CODERS, KINDS, sizes)):
        x = sample(kind, n)
        x[1090:1100] = torch.nan if index % 3 == 0 else x[1090:1100]
        yield n, encode(x, bits, coder=coder)
    for path in (Path(__file__).parents[1] / "codec" / "golden").glob("*.pt"):
        for case in torch.load(path, weights_only=True).values():
            frame = case["frame"]
            found = envelope.parse(frame[: envelope.LONGEST_HEAD].numpy().tobytes(), len(frame))
            if 0 < (n := torch.Size(found.shape).numel()) <= 4608:
                yield n, frame[found.body_at :]


folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
for index, (n, body) in enumerate(bodies()):
    data = struct.pack("<BH", 37 * index % 256, n - 1) + body.numpy().tobytes()
    (folder / f"seed-{index}").write_bytes(data)
