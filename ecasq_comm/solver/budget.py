"""The search for the multiplier at which two solutions bracket a budget.

Each step solves at the slope of the line through the bracket. Either that finds a solution below
the line, which narrows the bracket, or (for an exact solver) it proves that there is none.
"""

from functools import partial

from . import hull
from .evaluation import evaluate_surrogate
from .histogram import Solution
from .lagrangian import MAX_LAMBDA, Lagrangian, Method
from .refinement import THOROUGH

# Up to this many candidates, an optimal solve checks that a budget is out of reach.
_MAX_CHECKED = 2048


def search(solver: Lagrangian, bits: float, method: Method) -> tuple[Solution, Solution]:
    """The finer and the coarser solution to time-share. Each method starts where the last ended."""
    finest = solver.solve(0.0, "approx")
    if finest.entropy <= bits:
        return finest, finest
    coarsest = solver.solve(MAX_LAMBDA, "approx")
    found = [finest, coarsest]
    if hull.fits(coarsest.entropy, bits):
        found += _walk_surrogate(solver, bits, finest, coarsest)
        if method == "approx":
            return _bracket(found, bits)
    else:
        # The surrogate cannot see how little entropy some quantizers have, so "approx" too goes on.
        found.append(solver.refine(MAX_LAMBDA, coarsest, THOROUGH))
        checkable = method == "optimal" or len(solver.histogram.points) <= _MAX_CHECKED
        if checkable and not hull.fits(found[-1].entropy, bits):
            found.append(solver.solve(MAX_LAMBDA, "optimal"))
    found = _narrow(solver, bits, "refined", found)
    if method == "optimal":
        found = _narrow(solver, bits, "optimal", found)
    return _bracket(found, bits)


def _bracket(found: list[Solution], bits: float) -> tuple[Solution, Solution]:
    corners = hull.lower_hull(found)
    fine, coarse = hull.bracket([corner.entropy for corner in corners], bits)
    return corners[fine], corners[coarse]


def _walk_surrogate(
    solver: Lagrangian, bits: float, finest: Solution, coarsest: Solution
) -> list[Solution]:
    """Narrow the bracket along the surrogate's own hull, where the approximate program is exact.

    The true entropy picks the side. It is never the greater, so the paper's guarantee carries over:
    the result is no worse than the optimum at one bit less.
    """
    surrogate = partial(evaluate_surrogate, solver.histogram)
    fine, coarse = surrogate(finest.levels), surrogate(coarsest.levels)
    found: list[Solution] = []
    while fine.entropy > coarse.entropy and fine.error < coarse.error:
        found.append(solver.solve(min(hull.slope(fine, coarse), MAX_LAMBDA), "approx"))
        newest = surrogate(found[-1].levels)
        if not hull.undercuts(newest, fine, coarse):
            break
        fine, coarse = (fine, newest) if hull.fits(found[-1].entropy, bits) else (newest, coarse)
    return found


def _narrow(
    solver: Lagrangian, bits: float, method: Method, found: list[Solution]
) -> list[Solution]:
    while True:
        fine, coarse = _bracket(found, bits)
        if fine is coarse:
            return found
        lam = min(hull.slope(fine, coarse), MAX_LAMBDA)
        newest = [solver.solve(lam, method)]
        if method == "refined" and not hull.undercuts(newest[0], fine, coarse):
            newest = [solver.refine(lam, start, THOROUGH) for start in (fine, coarse)]
        newest = [solution for solution in newest if hull.undercuts(solution, fine, coarse)]
        found = [*found, *newest]
        after = _bracket(found, bits)
        if after[0] is fine and after[1] is coarse:
            return found
