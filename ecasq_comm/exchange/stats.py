"""What a rank has sent, and at what error."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

from ..codec import Total
from .plans import Plan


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

    def count(self, plan: Plan, values: int, warmup: bool) -> None:
        self.values += values
        self.bytes_sent += plan.bytes_sent
        if warmup:
            self.warmup_values_packed += plan.values_packed
            self.warmup_bytes_packed += plan.bytes_packed
        else:
            self.values_packed += plan.values_packed
            self.bytes_packed += plan.bytes_packed

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def stats(self, steps: int) -> Stats:
        nbytes = self.bytes_packed or self.warmup_bytes_packed
        return Stats(
            bits_per_value=8 * nbytes / (self.values_packed or self.warmup_values_packed or 1),
            vnmse=self.error / self.energy if self.energy else 0.0,
            bytes_sent=self.bytes_sent,
            solves=self.solves,
            values=self.values,
            steps=steps,
            overruns=self.overruns,
        )
