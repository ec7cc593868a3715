"""The counter-based generator and the checksum, on int64 tensors that hold 32-bit words."""

import torch

from ..wire import BLOCK, Noise

WORD = 0xFFFFFFFF


def mix(x: torch.Tensor) -> torch.Tensor:
    """A bijection of 32-bit words in which every output bit depends on every input bit."""
    x = x & WORD
    x = (x ^ (x >> 16)) * 0x21F0AAAD & WORD
    x = (x ^ (x >> 15)) * 0x735A2D97 & WORD
    return x ^ (x >> 15)


def uniform(noise: Noise, blocks: torch.Tensor) -> torch.Tensor:
    """int64[len(blocks), BLOCK]: 24 random bits for each place of the numbered blocks.

    Hashing every value would cost as much as coding it. One hash for each place and two for each
    block give draws that are uniform and independent in pairs, which is all that the mean and the
    variance of any sum of rounding errors depend on.
    """

    def draw(counter: torch.Tensor) -> torch.Tensor:
        return mix(mix(counter + noise.low) ^ noise.high)

    places = draw(torch.arange(BLOCK, device=blocks.device))
    counters = BLOCK + 2 * blocks[:, None]
    words = ((places ^ draw(counters)) + draw(counters + 1)) & WORD
    return (words ^ (WORD if noise.flip else 0)) >> 8


def checksum(words: torch.Tensor) -> int:
    """Any change to one word alters it, and any other change does but for one time in 2^32."""
    salts = torch.arange(1, len(words) + 1, device=words.device) * 0x9E3779B1
    return int(mix(words.long() + salts).sum()) & WORD
