"""What is timed: the codec's stages, and the rivals."""

import ctypes
import ctypes.util
import itertools
import os
from collections.abc import Callable
from dataclasses import dataclass

import torch

from ecasq_comm import compress, decompress
from ecasq_comm.backends.cpu.backend import CpuBackend
from ecasq_comm.codec import Codec, Draw, Layout, Memory, rate

from .clock import Job


@dataclass(frozen=True)
class Setting:
    instruction_set: str
    bits: float = 4
    threads: int = 1
    backend: str = "cpu"

    def enter(self) -> None:
        os.environ["ECASQ_ISA"] = self.instruction_set
        torch.set_num_threads(self.threads)

    def applied(self, job: Job) -> Job:
        return lambda: (self.enter(), job())


def copy(x: torch.Tensor) -> Job:
    out = torch.empty_like(x)
    return lambda: (torch.set_num_threads(1), out.copy_(x))


def codec_jobs(x: torch.Tensor, setting: Setting) -> dict[str, Job]:
    """`encode` and `decode` are steady steps; `decode` sums two frames. `cold` caches nothing."""
    setting.enter()
    codec, layout, memory = Codec(setting.bits, setting.backend), Layout.of([len(x)]), Memory.new()
    frames = torch.empty(2, codec.frame_size(layout), dtype=torch.uint8)
    out, calls = torch.empty_like(x), itertools.count()
    codec.encode(x, layout, Draw(0, 0, rank=1), memory, frames[1])
    jobs: dict[str, Job] = {
        "encode": lambda: codec.encode(x, layout, Draw(0, next(calls)), memory, frames[0]),
        "decode": lambda: codec.decode(frames, layout, out, 0.5),
        "cold": lambda: decompress(compress(x, setting.bits, 0, setting.backend), setting.backend),
    }
    return {name: setting.applied(job) for name, job in jobs.items()}


def stage_jobs(x: torch.Tensor, setting: Setting) -> dict[str, Job]:
    """The stages of a steady encode, which must run in this order, and the checksum."""
    setting.enter()
    backend, layout, draw = CpuBackend(), Layout.of([len(x)]), Draw(0, 0)
    frame = torch.empty(Codec(setting.bits).frame_size(layout), dtype=torch.uint8)
    policy = rate.policy_for(setting.bits, len(frame), layout.blocks, True, True)
    classes, budget = backend.survey(x, layout, policy, draw.key), 8 * len(frame)

    def search(start: int) -> tuple[int, rate.Ladder]:
        ladder = rate.Ladder(backend, classes, policy, layout.blocks)
        rung = ladder.search(budget, start)
        assert rung is not None
        return rung, ladder

    rung, ladder = search(0)
    plan = ladder.plan(rung, budget)
    jobs: dict[str, Job] = {
        "Scales, classes and histograms": lambda: backend.survey(x, layout, policy, draw.key),
        "Levels and tables, from the cached λ": lambda: search(rung),
        "Rounding and rANS": lambda: backend.write(plan, draw.noise, frame),
        "Checksum (`compress` only)": lambda: backend.checksum(frame.view(torch.int32)),
    }
    return {name: setting.applied(job) for name, job in jobs.items()}


def cast(x: torch.Tensor) -> tuple[Job, Job]:
    half, out = x.half(), torch.empty_like(x)
    return lambda: half.copy_(x), lambda: out.copy_(half)


def eden(x: torch.Tensor) -> tuple[Job, Job]:
    from srrcomp import Eden

    coder = Eden(gpuacctype="torch")
    data = coder.compress(x, 4, 0)
    return lambda: coder.compress(x, 4, 0), lambda: coder.decompress(data)


def htscodecs(x: torch.Tensor) -> tuple[Job, Job]:
    """Order-0 rANS with 32 lanes, on bytes that are already quantized to about 4 bits."""
    path = ctypes.util.find_library("htscodecs")
    if path is None:
        raise ImportError("libhtscodecs is not installed (Debian: libhtscodecs2)")
    library = ctypes.CDLL(path)
    symbols = (x / x.abs().mean() * 3).round().clamp(-127, 127).to(torch.int8)
    coded, out = torch.empty(2 * len(x) + 2**18, dtype=torch.uint8), torch.empty_like(symbols)

    def call(name: str, source: torch.Tensor, size: int, target: torch.Tensor, *more: int) -> int:
        function, written = getattr(library, name), ctypes.c_uint(len(target))
        function.restype = ctypes.c_void_p
        start, end = ctypes.c_void_p(source.data_ptr()), ctypes.c_void_p(target.data_ptr())
        if not function(start, size, end, ctypes.byref(written), *more):
            raise RuntimeError(f"{name} failed")
        return written.value

    def encode() -> int:
        return call("rans_compress_to_4x16", symbols, len(symbols), coded, 0x04)

    size = encode()
    return encode, lambda: call("rans_uncompress_to_4x16", coded, size, out)


RIVALS: dict[str, Callable[[torch.Tensor], tuple[Job, Job]]] = {
    "fp16 cast": cast,
    "htscodecs, coder alone": htscodecs,
    "EDEN (`srrcomp`), 4 bits": eden,
}
