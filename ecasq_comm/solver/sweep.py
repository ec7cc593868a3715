"""The whole trade-off between entropy and error, by an adaptive sweep over the multiplier."""

from dataclasses import dataclass, field
from itertools import pairwise

from . import hull
from .checks import check_non_negative
from .lagrangian import MAX_LAMBDA, Lagrangian, Method
from .problem import Problem
from .results import Quantizer, TimeShare


@dataclass(frozen=True, eq=False)
class Frontier:
    """The corners of the lower convex hull of entropy and vNMSE."""

    quantizers: tuple[Quantizer, ...]
    """By ascending entropy."""
    method: Method
    _solves: tuple[tuple[float, Quantizer], ...] = field(repr=False)

    def time_share(self, bits: float) -> TimeShare:
        """The best mix of two of the quantizers with entropy at most `bits`."""
        bits = check_non_negative(bits, "bits")
        fine, coarse = hull.bracket([quantizer.entropy for quantizer in self.quantizers], bits)
        return TimeShare.within(self.quantizers[fine], self.quantizers[coarse], bits)

    def lower_bound(self, bits: float) -> float:
        """A vNMSE that no quantizer or time-share within `bits` can beat: the paper's L(b)."""
        bits = check_non_negative(bits, "bits")
        if self.method != "optimal":
            raise ValueError(
                f"the lower bound holds only for method='optimal', not {self.method!r}: "
                "any other solve overstates the least Lagrangian cost"
            )
        return max(
            q.vnmse + lam * (q.entropy - bits) if lam else q.vnmse for lam, q in self._solves
        )


def sweep(problem: Problem, solver: Lagrangian, method: Method, tolerance: float) -> Frontier:
    """Solve at the slope of each edge of the hull, until no edge yields anything below it."""
    solves = [(0.0, solver.solve(0.0, method))]
    corners = hull.lower_hull([solves[0][1], solver.solve(MAX_LAMBDA, method)])
    tried: set[float] = set()
    while True:
        slopes = {
            min(hull.slope(fine, coarse), MAX_LAMBDA): (fine, coarse)
            for coarse, fine in pairwise(corners)
            if coarse.error - fine.error > tolerance * coarse.error
        }
        untried = [lam for lam in slopes if lam not in tried]
        if not untried:
            break
        tried.update(untried)
        newest = [(lam, solver.solve(lam, method)) for lam in untried]
        solves += newest
        below = [solution for lam, solution in newest if hull.undercuts(solution, *slopes[lam])]
        corners = hull.lower_hull([*corners, *below])
    return Frontier(
        tuple(problem.quantizer(corner) for corner in corners),
        method,
        tuple((problem.vnmse(lam), problem.quantizer(solution)) for lam, solution in solves),
    )
