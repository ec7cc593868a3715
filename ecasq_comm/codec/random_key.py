"""Names for randomness. Nothing here touches torch's global generator."""

import struct
from hashlib import blake2b
from typing import NamedTuple

from ..format.base import Noise


class RandomKey(NamedTuple):
    """The randomness of one frame."""

    seed: int
    call: int
    stream: int = 0  # tells apart the slices, shards and hops of one call
    rank: int = 0
    paired: bool = True  # ranks 2k and 2k + 1 round with u and 1 - u

    @property
    def shared(self) -> int:
        """Drives time-sharing. It is the same on all ranks, so that a pair's levels coincide."""
        return self._words(-1)[0]

    @property
    def noise(self) -> Noise:
        flip = self.paired and self.rank % 2 == 1
        return Noise(*self._words(self.rank - flip), flip)

    def _words(self, owner: int) -> tuple[int, int]:
        name = b"%d %d %d %d" % (self.seed, self.call, self.stream, owner)
        return struct.unpack("<II", blake2b(name, digest_size=8).digest())
