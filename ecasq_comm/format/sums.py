"""From levels to the sum of frames. Replicas must get the same bits, so every rounding is fixed."""

import math

import torch

from .base import MANTISSAS


def halves(exponent: int) -> tuple[float, float]:
    """2^exponent as two factors, each a normal number even where the whole is not."""
    return math.ldexp(1, exponent >> 1), math.ldexp(1, exponent - (exponent >> 1))


def restore(levels: torch.Tensor, factor: float, exponent: int) -> torch.Tensor:
    """levels · factor · 2^exponent, in the two roundings that every back end makes."""
    first, second = halves(exponent)
    return levels * (torch.tensor(factor, dtype=levels.dtype) * first) * second


def terms(
    levels: torch.Tensor,
    draws: torch.Tensor,
    dither: float,
    unit: int,
    weight: float,
    dtype: torch.dtype,
) -> torch.Tensor:
    """(level + dither · (u - ½)) · 2^(unit/8) · weight, from `centred` draws."""
    places = levels.to(dtype) + draws.to(dtype) * (dither * 2.0**-32)
    return restore(places, MANTISSAS[unit & 7] * weight, unit >> 3)


def is_mean(weight: float, frames: int) -> bool:
    """A mean of finite values is finite, so it saturates where a larger sum overflows."""
    return weight * frames < 1 + 2.0**-20


def accumulate(
    total: torch.Tensor, positions: torch.Tensor, terms: torch.Tensor, first: bool, saturate: bool
) -> None:
    """A level may lie beyond the largest number although its value did not."""
    limit = torch.finfo(total.dtype).max if saturate else math.inf
    sums = (terms + (0.0 if first else total[positions])).clamp(-limit, limit)
    integer = torch.int32 if total.dtype == torch.float32 else torch.int64
    # One bit pattern for NaN, the one that GPUs produce.
    bits = sums.view(integer).masked_fill(sums.isnan(), torch.iinfo(integer).max)
    total[positions] = bits.view(total.dtype)


def downcast(
    values: torch.Tensor, draws: torch.Tensor, dtype: torch.dtype, saturate: bool
) -> torch.Tensor:
    """Round fp32 to fp16 or bf16 without bias, by adding random bits below the last one kept."""
    # The power of two above the largest number has the bits of infinity.
    overflow = math.inf if dtype == torch.bfloat16 else 2.0**16
    magnitudes = values.abs().clamp(max=torch.finfo(dtype).max if saturate else overflow)
    bits = magnitudes.view(torch.int32).long()
    if dtype == torch.bfloat16:
        rounded = (bits + (draws >> 8)) >> 16
    else:
        subnormal = (magnitudes.clamp(max=2.0**-14) * 2.0**37).round().nan_to_num().long()
        bits = torch.where(magnitudes < 2.0**-14, subnormal, bits - (112 << 23))
        rounded = (bits + (draws >> 11)) >> 13
    signed = (rounded - 0x8000 * (values < 0)).masked_fill(values.isnan(), 0x7FFF)
    return signed.to(torch.int16).view(dtype)
