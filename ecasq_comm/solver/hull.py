"""Geometry of solutions in the plane of entropy and error."""

from collections.abc import Iterable

from .histogram import Solution

# Entropies and costs closer than this differ by rounding alone.
ROUNDING = 1e-12


def slope(fine: Solution, coarse: Solution) -> float:
    """The multiplier at which both cost the same. `fine` has the greater entropy."""
    return (coarse.error - fine.error) / (fine.entropy - coarse.entropy)


def undercuts(found: Solution, fine: Solution, coarse: Solution) -> bool:
    """Whether `found` lies below the line through the other two."""
    lam = slope(fine, coarse)
    return found.cost(lam) < min(fine.cost(lam), coarse.cost(lam)) * (1 - ROUNDING)


def lower_hull(solutions: Iterable[Solution]) -> list[Solution]:
    """Those that no time-share of the others beats, by ascending entropy."""
    hull: list[Solution] = []
    for solution in sorted(solutions, key=lambda s: (s.entropy, s.error)):
        if hull and solution.error >= hull[-1].error:
            continue
        while len(hull) > 1 and slope(solution, hull[-1]) >= slope(hull[-1], hull[-2]):
            hull.pop()
        hull.append(solution)
    return hull


def bracket(entropies: list[float], bits: float) -> tuple[int, int]:
    """The places in a hull of the finer and the coarser solution to share `bits` between."""
    if not fits(entropies[0], bits):
        raise ValueError(
            f"no quantizer meets the budget bits={bits!r}: with these candidates and "
            f"max_levels the least entropy found is {entropies[0]:.6g} bits. Raise bits, or add "
            "candidates outside the data's range."
        )
    coarse = max(1, sum(entropy <= bits for entropy in entropies)) - 1
    return min(coarse + 1, len(entropies) - 1), coarse


def fits(entropy: float, bits: float) -> bool:
    return entropy <= bits + ROUNDING
