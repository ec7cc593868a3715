"""Frames of fixed-length codes: for tiny tensors, and the last resort after overruns.

They fit by construction, and are unbiased and keep zeros. Where even two bits a value do not fit,
one value of every few is sent, at random, and scaled up.
"""

import math

import torch

from ..backends import wire
from ..backends.interface import STATS_EXPONENT, Blocks, Written, on_host
from ..backends.reference import scaling
from ..backends.reference.noise import mix, uniform
from ..backends.wire import HEADER_BYTES, PACKED_HEADER, Noise


class _Geometry:
    def __init__(self, numel: int, size: int, key: int) -> None:
        self.words = (size - HEADER_BYTES) // 4
        if self.words < 1:
            raise wire.damaged("it ends early")
        self.stride, width = wire.packed_shape(numel, self.words)
        self.sent = -(-numel // self.stride)
        self.shifts = width * torch.arange(32 // width)
        self.mask = (1 << width) - 1
        self.top = self.mask >> 1  # codes 0 to 2·top stand for the levels -top to top
        groups = torch.arange(self.sent)
        self.places = groups * self.stride + mix(mix(groups + key) ^ key) % self.stride


@on_host
def write(x: torch.Tensor, blocks: Blocks, key: int, noise: Noise, frame: torch.Tensor) -> Written:
    values = x[blocks.positions()]
    peak = float(values.double().abs().max())
    frame.zero_()
    if not math.isfinite(peak):
        PACKED_HEADER.pack_into(
            frame.numpy().data, 0, wire.FORMAT_VERSION, wire.PACKED_NAN, key, 0, 0
        )
        return Written(len(frame), 0.0, 0.0)
    # Ranks share their key, but should not all leave out the same values.
    key = int(mix(torch.tensor(key ^ noise.high ^ noise.flip)))
    geometry = _Geometry(blocks.numel, len(frame), key)
    fraction, exponent = math.frexp(peak)
    mantissa = max(math.ceil(fraction * 32768), 1)
    cells = scaling.normalize(values, exponent).double() * (32768 * geometry.top) / mantissa
    distances = cells - cells.floor()
    draws = uniform(noise, torch.arange(blocks.blocks))[blocks.filled()]
    levels = cells.floor().long() + (draws < distances.double() * 2**24)

    padded = torch.nn.functional.pad(levels, (0, geometry.stride))
    codes = torch.zeros(geometry.words * len(geometry.shifts), dtype=torch.int64)
    codes[: geometry.sent] = padded[geometry.places] + geometry.top
    words = (codes.view(geometry.words, -1) << geometry.shifts).sum(1)
    header = PACKED_HEADER.pack(wire.FORMAT_VERSION, wire.PACKED, key, mantissa, exponent)
    frame.numpy().data[:] = header + words.numpy().astype("<u4").tobytes()

    exponent = max(-STATS_EXPONENT, min(exponent, STATS_EXPONENT))
    unit = math.ldexp(mantissa / 32768 / geometry.top, exponent) ** 2
    energy, variance = float(cells.square().sum()), float((distances * (1 - distances)).sum())
    error = geometry.stride * (variance + energy) - energy
    return Written(len(frame), unit * error, unit * energy)


@on_host
def add(
    frame: torch.Tensor, blocks: Blocks, total: torch.Tensor, weight: float, first: bool
) -> None:
    _, mode, key, mantissa, exponent = PACKED_HEADER.unpack_from(frame.numpy().data)
    if abs(exponent) > wire.MAX_EXPONENT[total.element_size()]:
        raise wire.damaged("a scale is out of range")
    terms = torch.full((blocks.numel,), torch.nan, dtype=total.dtype)
    if mode == wire.PACKED:
        geometry = _Geometry(blocks.numel, len(frame), key)
        words = torch.from_numpy(frame.numpy()[HEADER_BYTES:].view("<u4").astype("int64"))
        codes = ((words[:, None] >> geometry.shifts) & geometry.mask).flatten()
        levels = torch.zeros(blocks.numel + geometry.stride, dtype=total.dtype)
        levels[geometry.places] = (codes[: geometry.sent] - geometry.top).to(total.dtype)
        factor = mantissa * (geometry.stride * weight / (32768 * geometry.top))
        terms = scaling.restore(levels[: blocks.numel], factor, exponent)
    scaling.accumulate(total, blocks.positions(), terms, first)
