"""The solver's entry points: check the arguments, build the problem, run a method."""

from typing import get_args

import torch

from . import budget, sweep
from .candidates import Candidates, resolve
from .checks import check_count, check_non_negative
from .lagrangian import MAX_LAMBDA, Lagrangian, Method
from .memory import check_optimal_fits
from .problem import Problem
from .results import Quantizer, TimeShare
from .values import Values


def solve_lagrangian(
    x: torch.Tensor,
    lam: float = 0.1,
    max_levels: int = 64,
    candidates: Candidates = 256,
    method: Method = "refined",
) -> Quantizer:
    """Choose levels for unbiased rounding of `x` that minimise vNMSE + `lam` · entropy.

    Args:
        x: finite real values, of any shape and dtype.
        lam: the vNMSE that one bit a value is worth; 0 ignores entropy.
        max_levels: the most levels to use.
        candidates: where levels may lie. A count is a uniform grid from the least value to the
            greatest, "distinct" is the values of `x`, and a tensor lists them.
        method: "approx" minimises a surrogate at most one bit above the entropy, "refined" improves
            that by local search, and "optimal" is exact, in memory quadratic in the candidates.

    Raises:
        ValueError: naming the bad argument, or if an optimal solve would not fit in memory.
    """
    lam = check_non_negative(lam, "lam")
    problem, solver = _prepare(x, max_levels, candidates, method)
    return problem.quantizer(solver.solve(min(lam * problem.energy, MAX_LAMBDA), method))


def solve(
    x: torch.Tensor,
    bits: float = 3.0,
    max_levels: int = 64,
    candidates: Candidates = 256,
    method: Method = "refined",
) -> TimeShare:
    """Find the time-share of two quantizers with the least vNMSE at an entropy of at most `bits`.

    The other arguments are those of `solve_lagrangian`.

    Raises:
        ValueError: also if no quantizer has so little entropy.
    """
    bits = check_non_negative(bits, "bits")
    problem, solver = _prepare(x, max_levels, candidates, method)
    fine, coarse = budget.search(solver, bits, method)
    return TimeShare.within(problem.quantizer(fine), problem.quantizer(coarse), bits)


def frontier(
    x: torch.Tensor,
    max_levels: int = 64,
    candidates: Candidates = 256,
    method: Method = "optimal",
    tolerance: float = 0.0,
) -> sweep.Frontier:
    """Find the quantizers that are best for some multiplier, which serve every budget at once.

    The sweep does not look between two whose vNMSE differs by at most the share `tolerance`. The
    other arguments are those of `solve_lagrangian`.
    """
    if check_non_negative(tolerance, "tolerance") >= 1:
        raise ValueError(f"tolerance is a share and must be below 1, not {tolerance!r}")
    return sweep.sweep(*_prepare(x, max_levels, candidates, method), method, tolerance)


def _prepare(
    x: torch.Tensor, max_levels: int, candidates: Candidates, method: Method
) -> tuple[Problem, Lagrangian]:
    if method not in get_args(Method):
        raise ValueError(f"method must be 'approx', 'refined' or 'optimal', not {method!r}")
    max_levels = check_count(max_levels, "max_levels")
    values = Values.of(x)
    permitted = resolve(candidates, values)
    if method == "optimal":
        check_optimal_fits(len(permitted))
    problem = Problem.of(values, permitted)
    return problem, Lagrangian(problem.histogram, max_levels)
