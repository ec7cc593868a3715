"""What is timed: the codec, and the rivals."""

import ctypes
import ctypes.util
import itertools
import os
from collections.abc import Callable
from dataclasses import dataclass

import torch

from ecasq_comm import compress, decompress
from ecasq_comm.codec import Codec, LambdaCache, Layout, RandomKey

from .clock import Job


@dataclass(frozen=True)
class Setting:
    instruction_set: str
    bits: float = 4
    threads: int = 1
    backend: str = "cpu"
    coder: str = "auto"

    def enter(self) -> None:
        os.environ["ECASQ_ISA"] = self.instruction_set
        torch.set_num_threads(self.threads)

    def applied(self, job: Job) -> Job:
        return lambda: (self.enter(), job())


def copy(x: torch.Tensor) -> Job:
    out = torch.empty_like(x)
    return lambda: (torch.set_num_threads(1), out.copy_(x))


def codec_jobs(x: torch.Tensor, setting: Setting) -> dict[str, Job]:
    """A steady step of one of two ranks, in this order, and `cold`, which caches nothing.

    `fill` stands for the backward pass. `decode` adds the other rank's frame to this rank's own
    term, and so writes the mean.
    """
    setting.enter()
    bits, backend, coder = setting.bits, setting.backend, setting.coder
    codec, layout, cache = (
        Codec(bits, backend, coder=coder),
        Layout.of([len(x)]),
        LambdaCache.new(),
    )
    frames = torch.empty(2, codec.frame_size(layout), dtype=torch.uint8)
    bucket, keys = torch.empty_like(x), (RandomKey(0, call) for call in itertools.count())
    codec.encode(x, layout, RandomKey(0, 0, rank=1), cache, frames[1])
    jobs: dict[str, Job] = {
        "fill": lambda: bucket.copy_(x),
        "encode": lambda: codec.encode(bucket, layout, next(keys), cache, frames[0], keep=True),
        "decode": lambda: codec.decode(frames, layout, bucket, 0.5, kept=0),
        "cold": lambda: decompress(compress(x, bits, 0, backend, coder), backend),
    }
    return {name: setting.applied(job) for name, job in jobs.items()}


def one_frame(x: torch.Tensor, setting: Setting) -> tuple[Job, Job]:
    """A steady encode that leaves `x` as it is, and the decoding of that frame alone."""
    setting.enter()
    codec, layout = Codec(setting.bits, coder=setting.coder), Layout.of([len(x)])
    frames, cache = torch.empty(1, codec.frame_size(layout), dtype=torch.uint8), LambdaCache.new()
    out = torch.empty_like(x)
    return (
        setting.applied(lambda: codec.encode(x, layout, RandomKey(0, 0), cache, frames[0])),
        setting.applied(lambda: codec.decode(frames, layout, out)),
    )


def cast(x: torch.Tensor) -> tuple[Job, Job]:
    half, out = x.bfloat16(), torch.empty_like(x)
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
    "bf16 cast": cast,
    "htscodecs, coder alone": htscodecs,
    "EDEN (`srrcomp`), 4 bits": eden,
}
