"""The counter-based generator and the checksum, on int64 tensors that hold 32-bit words."""

import torch

from .base import BLOCK, Noise

WORD = 0xFFFFFFFF


def mix(x: torch.Tensor) -> torch.Tensor:
    """A bijection of 32-bit words in which every output bit depends on every input bit."""
    x = x & WORD
    x = (x ^ (x >> 16)) * 0x21F0AAAD & WORD
    x = (x ^ (x >> 15)) * 0x735A2D97 & WORD
    return x ^ (x >> 15)


def _hashes(noise: Noise, blocks: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """One hash for each place and two for each block.

    Hashing every value would cost as much as coding it. These give draws that are uniform and
    independent in pairs, which is all that the mean and the variance of a sum of errors depend on.
    """

    def draw(counter: torch.Tensor) -> torch.Tensor:
        return mix(mix(counter + noise.low) ^ noise.high)

    counters = BLOCK + 2 * blocks[:, None]
    return draw(torch.arange(BLOCK, device=blocks.device)), draw(counters), draw(counters + 1)


def uniform(noise: Noise, blocks: torch.Tensor) -> torch.Tensor:
    """int64[len(blocks), BLOCK]: 24 random bits for each place of the numbered blocks."""
    places, toggles, offsets = _hashes(noise, blocks)
    words = ((places ^ toggles) + offsets) & WORD
    return (words ^ (WORD if noise.flip else 0)) >> 8


def centred(noise: Noise, blocks: torch.Tensor) -> torch.Tensor:
    """int64[len(blocks), BLOCK]: the draws that sender and receiver share, as (u - ½) · 2^32.

    They are odd, so that each has a sign, and its mirror image is as likely.
    """
    places, toggles, offsets = _hashes(noise, blocks)
    words = ((places | 1) ^ (toggles & ~1)) + (offsets & ~1)
    signed = ((words + 2**31) & WORD) - 2**31
    return -signed if noise.flip else signed


def top_bits(draws: torch.Tensor, count: int) -> torch.Tensor:
    """⌊u · 2^count⌋ of `centred` draws."""
    return (draws + 2**31) >> (32 - count)


def downcast_noise(key: int) -> Noise:
    """What a receiver rounds its fp32 sum to 16 bits with, given the first frame's key."""
    return Noise(key, 0x16B175)


def checksum(words: torch.Tensor) -> int:
    """Any change to one word alters it, and any other change does but for one time in 2^32."""
    salts = torch.arange(1, len(words) + 1, device=words.device) * 0x9E3779B1
    return int(mix(words.long() + salts).sum()) & WORD
