"""Turns the timings of `ecasq bench` into advice."""

from collections.abc import Iterable
from dataclasses import dataclass

# ECASQ must be this many times faster than the best plain method. A smaller gain is within the
# noise of a shared link, and does not pay for the error and the processor time.
MARGIN = 1.1
# The budgets at which the manual's experiments match exact training. More bits buy little.
SAFE_BITS = 4.0
ROUND_BITS = 2.0  # for a round of local steps
WEIGHT_BITS = {"ZeRO 1 and 2": 4.0, "ZeRO 3 and FSDP2": 6.0}
PERIOD = 50  # local steps, the averager's default


@dataclass(frozen=True)
class Timing:
    """The median time of one exchange. The last three fields are None for a plain method."""

    method: str
    seconds: float
    bits: float | None = None
    exchange: str | None = None
    coder: str | None = None


@dataclass(frozen=True)
class Advice:
    """Whether to compress, and how. `speedup` is over the fastest plain method."""

    compress: bool
    bits: float | None
    exchange: str | None
    coder: str | None
    speedup: float
    text: str


def best_plain(timings: Iterable[Timing]) -> Timing:
    return _fastest(each for each in timings if each.bits is None)


def advise(timings: list[Timing]) -> Advice:
    """On averaging the gradients at every step."""
    plain, best = best_plain(timings), _choose(timings, SAFE_BITS)
    fastest = _fastest(each for each in timings if each.bits)
    utmost = plain.seconds / fastest.seconds
    if best is None:
        text = (
            f"do not compress with ECASQ on this link; use a plain {plain.method} all-reduce. "
            f"At best ECASQ has {utmost:.2f} times its speed."
        )
        return Advice(False, None, None, None, utmost, text)
    speedup = plain.seconds / best.seconds
    text = (
        f"compress, with {_options(best)}. "
        f"That averages a bucket {speedup:.2f} times as fast as a plain {plain.method} all-reduce."
    )
    if fastest.seconds * MARGIN <= best.seconds:
        text += f" {_options(fastest)} gives {utmost:.2f}, with more error."
    return Advice(True, best.bits, best.exchange, best.coder, speedup, text)


def advise_on_weights(timings: list[Timing], gradients: Advice) -> list[Advice]:
    """One for each kind of sharding. Weights are compressed only together with gradients."""
    plain, found = best_plain(timings), []
    for each in timings:
        if each.bits:
            speedup = plain.seconds / each.seconds
            if gradients.compress and speedup >= MARGIN:
                text = (
                    f"with {each.method}, add weight_bits={each.bits:g}. That gathers weights "
                    f"{speedup:.2f} times as fast as a plain {plain.method} all-gather."
                )
                found.append(Advice(True, each.bits, each.exchange, each.coder, speedup, text))
            else:
                text = f"with {each.method}, leave weight_bits unset."
                found.append(Advice(False, None, None, None, speedup, text))
    return found


def advise_on_local_steps(timings: list[Timing], values: int) -> Advice:
    """They pay where a step waits for the exchange, so the advice names the time to compare."""
    plain, best = best_plain(timings), _choose(timings, ROUND_BITS)
    scale = 1e8 / values
    every_step = scale * (_choose(timings, SAFE_BITS) or plain).seconds
    round_ = best or plain
    how = (
        f"ECASQAverager(model, period={PERIOD}, {_options(best)})"
        if best
        else f"a plain {plain.method} mean every {PERIOD} steps"
    )
    text = (
        f"averaging takes {every_step:.3g} s a step for each 100 million parameters. If that is "
        f"longer than your step computes, take local steps: {how} cuts it to "
        f"{scale * round_.seconds / PERIOD:.3g} s."
    )
    speedup = plain.seconds / round_.seconds
    return Advice(best is not None, round_.bits, round_.exchange, round_.coder, speedup, text)


def _choose(timings: list[Timing], enough: float) -> Timing | None:
    """Of the methods that gain, the most bits up to `enough`; rANS, unless Rice is the faster."""
    plain = best_plain(timings)
    return max(
        (each for each in timings if each.bits and each.seconds * MARGIN <= plain.seconds),
        key=lambda each: (
            min(each.bits or 0, enough),
            -each.seconds * (MARGIN if each.coder == "rice" else 1),
        ),
        default=None,
    )


def _fastest(timings: Iterable[Timing]) -> Timing:
    return min(timings, key=lambda each: each.seconds)


def _options(timing: Timing) -> str:
    return f'bits={timing.bits:g}, coder="{timing.coder}", exchange="{timing.exchange}"'
