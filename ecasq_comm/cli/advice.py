"""Turns the timings of `ecasq bench` into advice."""

from dataclasses import dataclass

# ECASQ must be this many times faster than the best plain all-reduce. A smaller gain is within
# the noise of a shared link, and does not pay for the error and the processor time.
MARGIN = 1.1
# Where the experiments of docs/convergence.md match uncompressed training. More bits buy little.
SAFE_BITS = 4.0


@dataclass(frozen=True)
class Timing:
    """The median time to average one bucket. `bits` and `exchange` are None but for ECASQ."""

    method: str
    seconds: float
    bits: float | None = None
    exchange: str | None = None


@dataclass(frozen=True)
class Advice:
    compress: bool
    bits: float | None
    exchange: str | None
    speedup: float
    text: str


def advise(timings: list[Timing]) -> Advice:
    plain = min((each for each in timings if each.bits is None), key=lambda each: each.seconds)
    coded = sorted((each for each in timings if each.bits), key=lambda each: each.seconds)
    winners = [each for each in coded if each.seconds * MARGIN <= plain.seconds]
    if not winners:
        speedup = plain.seconds / coded[0].seconds
        text = (
            f"do not compress with ECASQ on this link; use a plain {plain.method} all-reduce. "
            f"At best ECASQ has {speedup:.2f} times its speed."
        )
        return Advice(False, None, None, speedup, text)

    # Of equal budgets, max keeps the first, which is the fastest.
    best = max(winners, key=lambda each: min(each.bits or 0, SAFE_BITS))
    speedup = plain.seconds / best.seconds
    text = (
        f'compress, with bits={best.bits:g} and exchange="{best.exchange}". '
        f"That averages a bucket {speedup:.2f} times as fast as a plain {plain.method} all-reduce."
    )
    if coded[0].seconds * MARGIN <= best.seconds:
        gain = plain.seconds / coded[0].seconds
        text += (
            f' bits={coded[0].bits:g} with "{coded[0].exchange}" gives {gain:.2f}, with more error.'
        )
    return Advice(True, best.bits, best.exchange, speedup, text)
