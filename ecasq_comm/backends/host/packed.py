"""Frames of fixed-length codes: for tiny tensors, and the last resort where no step fits.

They fit by construction, and are unbiased and keep zeros. Where even two bits a value do not fit,
one value of every few is sent, at random, and scaled up.
"""

import math
import warnings
from dataclasses import dataclass, replace

import torch

from ...format import packed, sums
from ...format.base import Mode, Noise, prefix
from ...format.draws import mix, uniform
from ...format.packed import HEADER_BYTES, TWO_LEVELS_UNIT, Geometry
from ..interface import Blocks, Sum, Written, on_host
from ..reference.histograms import normalize, squared_unit

FRESH = 4  # sets its draws apart from those of the attempts that have failed


@dataclass(frozen=True)
class _Grid:
    """Even levels from `low` to `low + span`, in units of 2^exponent."""

    mode: Mode
    geometry: Geometry
    header: bytes
    low: float
    span: float
    gaps: int
    base: float = 0.0  # what a value is that is not sent

    def reach(self) -> float:
        """The largest magnitude that a value may decode to."""
        ends = self.low, self.low + self.span
        return max(abs(self.base + self.geometry.stride * (end - self.base)) for end in ends)


@on_host
def write(x: torch.Tensor, blocks: Blocks, key: int, noise: Noise, frame: torch.Tensor) -> Written:
    values, size = x[blocks.positions()], len(frame)
    peak = float(values.double().abs().max())
    if not math.isfinite(peak):
        frame.numpy().data[:] = prefix(Mode.ALL_NAN, blocks.fingerprint, key).ljust(size, b"\0")
        return Written(size, 0.0, 0.0)
    fraction, exponent = math.frexp(peak)
    scaled = normalize(values, exponent).double()
    # The header rounds levels outward, by less than this.
    room = math.ldexp(torch.finfo(x.dtype).max, -max(exponent, 0)) * (1 + 2**-12)
    grid = _symmetric(fraction, exponent, len(values), size)
    if grid.reach() > room:
        grid = min([grid, *_two_levels(scaled, exponent, size)], key=_Grid.reach)
    if grid.reach() > room:
        warnings.warn(
            f"ecasq-comm: these values are too near the largest {x.dtype} for so few bits, and "
            "will be biased towards zero. Use more bits, a wider dtype or a smaller loss scale.",
            RuntimeWarning,
            stacklevel=2,
        )

    noise, geometry = replace(noise, high=noise.high ^ FRESH), grid.geometry
    # Ranks share their key, but should not all leave out the same values.
    key = int(mix(torch.tensor(key ^ noise.high ^ noise.flip)))
    cells = (scaled - grid.low) * grid.gaps / grid.span
    distances = cells - cells.floor()
    draws = uniform(noise, torch.arange(blocks.blocks))[blocks.filled()]
    codes = cells.floor().long() + (draws < distances * 2**24)
    sent = torch.nn.functional.pad(codes, (0, geometry.stride))[geometry.places(key)]
    frame.numpy().data[:] = (
        prefix(grid.mode, blocks.fingerprint, key) + grid.header + geometry.pack(sent)
    )

    variance = float((distances * (1 - distances)).sum()) * (grid.span / grid.gaps) ** 2
    error = geometry.stride * variance
    error += (geometry.stride - 1) * float((scaled - grid.base).square().sum())
    unit = squared_unit(8 * exponent)
    return Written(size, unit * error, unit * float(scaled.square().sum()))


def _symmetric(fraction: float, exponent: int, numel: int, size: int) -> _Grid:
    geometry, mantissa = Geometry.of(Mode.PACKED, numel, size), max(math.ceil(fraction * 32768), 1)
    header, top = packed.SCALE.pack(mantissa, exponent), mantissa / 32768
    return _Grid(Mode.PACKED, geometry, header, -top, 2 * top, 2 * geometry.top)


def _two_levels(scaled: torch.Tensor, exponent: int, size: int) -> list[_Grid]:
    """One bit a value needs less scaling up, and none at all around a constant. Zero must be a
    level if any value is zero.
    """
    low = math.floor(float(scaled.min()) * TWO_LEVELS_UNIT)
    high = max(math.ceil(float(scaled.max()) * TWO_LEVELS_UNIT), low + 1)
    zeros = not scaled.all()
    if (zeros and low and high) or size <= HEADER_BYTES[Mode.TWO_LEVELS]:
        return []
    base = 0 if zeros else (low + high) // 2
    geometry = Geometry.of(Mode.TWO_LEVELS, len(scaled), size)
    header = packed.TWO_LEVELS.pack(exponent, base, low, high)
    start, span, rest = (each / TWO_LEVELS_UNIT for each in (low, high - low, base))
    return [_Grid(Mode.TWO_LEVELS, geometry, header, start, span, 1, rest)]


@on_host
def add(frame: torch.Tensor, blocks: Blocks, total: torch.Tensor, how: Sum) -> None:
    terms = packed.read(frame.numpy().tobytes(), blocks.numel, how.weight, total.dtype)
    sums.accumulate(total, blocks.positions(), terms, how.first, how.saturate)
