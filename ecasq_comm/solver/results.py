"""What the solvers return."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True, eq=False)
class Quantizer:
    """Levels for unbiased rounding to the two neighbours, and what that does to the vector."""

    levels: torch.Tensor
    """Ascending float64 values, on the CPU."""
    vnmse: float
    """Expected squared error over the vector's squared norm."""
    entropy: float
    """Bits a value: the entropy of the levels' expected frequencies."""


@dataclass(frozen=True, eq=False)
class TimeShare:
    """A random share `weight` of the values takes the first quantizer, and the rest the second."""

    quantizers: tuple[Quantizer, Quantizer]
    """The finer, then the coarser; the same one twice if it is enough."""
    weight: float

    @property
    def vnmse(self) -> float:
        return _blend(self.quantizers[0].vnmse, self.quantizers[1].vnmse, self.weight)

    @property
    def entropy(self) -> float:
        return _blend(self.quantizers[0].entropy, self.quantizers[1].entropy, self.weight)

    @staticmethod
    def within(fine: Quantizer, coarse: Quantizer, bits: float) -> "TimeShare":
        """As much of `fine` as fits in `bits`, which lies between the two entropies."""
        if fine.entropy <= coarse.entropy or bits <= coarse.entropy:
            return TimeShare((coarse, coarse), 1.0)
        weight = (bits - coarse.entropy) / (fine.entropy - coarse.entropy)
        margin = 2.0**-53
        while _blend(fine.entropy, coarse.entropy, weight) > bits:  # by rounding alone
            weight, margin = weight * (1 - margin), 2 * margin
        return TimeShare((fine, coarse), weight)


def _blend(first: float, second: float, weight: float) -> float:
    return first if first == second else weight * first + (1 - weight) * second
