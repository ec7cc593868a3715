"""What a rank has sent, and at what error."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field

from ..codec import Total


@dataclass(frozen=True)
class Stats:
    """One rank's figures since the start of the run. docs/ddp.md defines them."""

    bits_per_value: float
    vnmse: float
    bytes_sent: int
    solves: int
    values: int
    steps: int
    overruns: int
    # The same of the weights that were gathered under `weight_bits`. Those above leave them out.
    weight_bits_per_value: float = 0.0
    weight_vnmse: float = 0.0
    weight_bytes_sent: int = 0
    weight_values: int = 0


@dataclass
class Traffic:
    """What one run of a plan adds to the statistics."""

    bytes_sent: int = 0
    # These two give the bits a value, and leave out the uncompressed hops inside a node.
    values_packed: int = 0
    bytes_packed: int = 0

    def add(self, bytes_sent: int, values_packed: int = 0, bytes_packed: int = 0) -> None:
        self.bytes_sent += bytes_sent
        self.values_packed += values_packed
        self.bytes_packed += bytes_packed


@dataclass
class Tally:
    """The sums from which `Stats` are worked out."""

    values: int = 0
    bytes_sent: int = 0
    values_packed: int = 0
    bytes_packed: int = 0
    warmup_values_packed: int = 0
    warmup_bytes_packed: int = 0
    solves: int = 0
    overruns: int = 0
    error: float = 0.0
    energy: float = 0.0

    @classmethod
    def of_codec(cls, totals: Sequence[float]) -> "Tally":
        return cls(
            solves=round(totals[Total.SOLVES]),
            overruns=round(totals[Total.OVERRUNS]),
            error=totals[Total.ERROR],
            energy=totals[Total.ENERGY],
        )

    def count(self, traffic: Traffic, values: int, warmup: bool) -> None:
        self.values += values
        self.bytes_sent += traffic.bytes_sent
        if warmup:
            self.warmup_values_packed += traffic.values_packed
            self.warmup_bytes_packed += traffic.bytes_packed
        else:
            self.values_packed += traffic.values_packed
            self.bytes_packed += traffic.bytes_packed

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def bits_per_value(self) -> float:
        nbytes = self.bytes_packed or self.warmup_bytes_packed
        return 8 * nbytes / (self.values_packed or self.warmup_values_packed or 1)

    @property
    def vnmse(self) -> float:
        return self.error / self.energy if self.energy else 0.0


@dataclass(frozen=True)
class Tallies:
    """A tally for each kind of traffic."""

    gradients: Tally = field(default_factory=Tally)
    weights: Tally = field(default_factory=Tally)

    def __add__(self, other: "Tallies") -> "Tallies":
        return Tallies(self.gradients + other.gradients, self.weights + other.weights)

    def stats(self, steps: int) -> Stats:
        gradients, weights = self.gradients, self.weights
        return Stats(
            bits_per_value=gradients.bits_per_value,
            vnmse=gradients.vnmse,
            bytes_sent=gradients.bytes_sent,
            solves=gradients.solves,
            values=gradients.values,
            steps=steps,
            overruns=gradients.overruns,
            weight_bits_per_value=weights.bits_per_value,
            weight_vnmse=weights.vnmse,
            weight_bytes_sent=weights.bytes_sent,
            weight_values=weights.values,
        )
