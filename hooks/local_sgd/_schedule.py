"""When each fragment of the model has its round, and what the outer optimizer makes of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from ecasq_comm.config import Options, number, option

_MOST = 2**31 - 1


@dataclass(frozen=True)
class Schedule(Options):
    """The averager's own options. docs/local-steps.md describes them."""

    period: int = option(number(1, _MOST, whole=True))
    outer_lr: float = option(number(0, 100))
    outer_momentum: float = option(number(0, 0.999))
    fragments: int = option(number(1, _MOST, whole=True), 1)
    delay: int = option(number(0, _MOST, whole=True), 0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.outer_lr:
            raise ValueError("option 'outer_lr' must be above 0, or every round is undone")
        if self.fragments > self.period:
            raise ValueError(f"option 'fragments' must be at most the period of {self.period}")
        if self.delay > self.period // self.fragments:
            raise ValueError(
                f"option 'delay' must be at most {self.period // self.fragments}, "
                "the steps from one fragment's round to the next one's"
            )

    def fragment_after(self, step: int) -> int | None:
        """The fragment whose round starts after `step`, which counts from 1."""
        place = (step - 1) % self.period
        before, after = (each * self.fragments // self.period for each in (place, place + 1))
        return before if after > before else None

    def assign(self, sizes: Sequence[int]) -> list[int]:
        """The fragment of each parameter: runs of whole parameters, of about equal size."""
        total = sum(sizes)
        middles = (2 * end - size for end, size in zip(accumulate(sizes), sizes, strict=True))
        return [middle * self.fragments // (2 * total + 1) for middle in middles]
