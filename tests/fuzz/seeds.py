"""Writes valid inputs for the fuzzer to start from, into the folder that is named."""

import itertools
import struct
import sys
from pathlib import Path

import torch

from ecasq_comm.backends.cpu.backend import CpuBackend
from ecasq_comm.backends.interface import Plan, Policy
from ecasq_comm.backends.wire import LANE_COUNTS, Noise
from ecasq_comm.codec import Layout
from tests.codec.data import sample

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
cases = itertools.product(["outliers", "scales", "sparse"], [70, 1100], LANE_COUNTS, [-50, 4])
for index, (kind, n, lanes, rung) in enumerate(cases):
    x, backend, frame = sample(kind, n), CpuBackend(), torch.empty(4096, dtype=torch.uint8)
    x[1090:] = torch.nan if index % 3 == 0 else x[1090:]
    policy = Policy(lanes, 4, 0, 0.0, packed=False, refine=True, time_share=True)
    classes = len(backend.survey(x, Layout.of([n]), policy, index).exponents)
    plan = Plan([rung] * classes, [rung - index % 2] * classes, 40_000, 1 + index % 3)
    size = backend.write(plan, Noise(index, 0), frame).size
    data = struct.pack("<BH", index, n - 1) + frame[:size].numpy().tobytes()
    (folder / f"seed-{index}").write_bytes(data)
