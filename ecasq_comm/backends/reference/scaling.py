"""Exact changes of scale between values, class units and grid cells."""

import math

import numpy as np
import torch

from ..wire import MANTISSAS


def _halves(exponent: int) -> tuple[float, float]:
    """2^exponent as two factors, each a normal number even where the whole is not."""
    return math.ldexp(1, exponent >> 1), math.ldexp(1, exponent - (exponent >> 1))


def normalize(x: torch.Tensor, exponent: int) -> torch.Tensor:
    """x / 2^exponent in fp32."""
    first, second = _halves(-exponent)
    return (x.double() * first * second).float()


def cell_size(rung: int) -> float:
    return math.ldexp(MANTISSAS[rung & 7], (rung >> 3) - 2)


def cells_per_unit(rung: int) -> float:
    return float(np.float32(1) / np.float32(cell_size(rung)))


def restore(levels: torch.Tensor, factor: float, exponent: int) -> torch.Tensor:
    """levels · factor · 2^exponent, in the two roundings that every back end makes."""
    first, second = _halves(exponent)
    return levels * (torch.tensor(factor, dtype=levels.dtype) * first) * second


def accumulate(
    total: torch.Tensor, positions: torch.Tensor, terms: torch.Tensor, first: bool
) -> None:
    """Add and saturate: a level may lie beyond the largest number although its value did not."""
    limit = torch.finfo(total.dtype).max
    sums = (terms + (0.0 if first else total[positions])).clamp(-limit, limit)
    integer = torch.int32 if total.dtype == torch.float32 else torch.int64
    # One bit pattern for NaN, the one that GPUs produce.
    bits = sums.view(integer).masked_fill(sums.isnan(), torch.iinfo(integer).max)
    total[positions] = bits.view(total.dtype)


def narrow(values: torch.Tensor, draws: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """Round fp32 to fp16 or bf16 without bias, by adding random bits below the last one kept."""
    magnitudes = values.abs().clamp(max=torch.finfo(dtype).max)
    bits = magnitudes.view(torch.int32).long()
    if dtype == torch.bfloat16:
        rounded = (bits + (draws >> 8)) >> 16
    else:
        subnormal = (magnitudes.clamp(max=2.0**-14) * 2.0**37).round().nan_to_num().long()
        bits = torch.where(magnitudes < 2.0**-14, subnormal, bits - (112 << 23))
        rounded = (bits + (draws >> 11)) >> 13
    signed = (rounded - 0x8000 * (values < 0)).masked_fill(values.isnan(), 0x7FFF)
    return signed.to(torch.int16).view(dtype)
