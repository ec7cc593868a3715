"""The quantizers that ECASQ is compared with, each from its definition. All round without bias."""

import math

import numpy as np
import torch

from .api import solve_lagrangian
from .candidates import Candidates, uniform_grid
from .checks import check_count, check_grid_size, check_non_negative
from .evaluation import evaluate
from .histogram import Floats
from .lattice import Lattice, tuned
from .problem import Problem
from .results import Quantizer
from .values import Values

__all__ = ["lattice_vnmse", "qsgd", "quiver", "uniform"]


def quiver(x: torch.Tensor, levels: int, candidates: Candidates = "distinct") -> Quantizer:
    """The least error with at most `levels` levels, whatever their entropy.

    This is QUIVER's result, though not its algorithm: time is quadratic in the candidates.
    """
    return solve_lagrangian(x, 0.0, check_count(levels, "levels"), candidates, "approx")


def uniform(x: torch.Tensor, levels: int) -> Quantizer:
    """`levels` evenly spaced levels from the least value to the greatest, less unused ones."""
    values = Values.of(x)
    problem = Problem.of(values, uniform_grid(values, check_grid_size(levels, "levels", least=2)))
    return problem.quantizer(evaluate(problem.histogram, np.arange(len(problem.candidates))))


def qsgd(x: torch.Tensor, steps: int) -> Quantizer:
    """Levels at the multiples of the Euclidean norm over `steps`; unused ones are dropped."""
    steps = check_count(steps, "steps")
    values = Values.of(x)
    points, mass, energy = _scaled(values)
    if energy == 0:
        return Quantizer(torch.zeros(1, dtype=torch.float64), 0.0, 0.0)
    step = math.sqrt(energy * values.total) / steps
    rounded = Lattice.of(points, mass, step)
    levels = torch.from_numpy(rounded.multiples * step) / values.scale
    if not levels.isfinite().all():
        raise ValueError("x is too large for QSGD: multiples of its norm overflow float64")
    return Quantizer(levels, rounded.error / energy, rounded.entropy)


def lattice_vnmse(x: torch.Tensor, bits: float) -> float:
    """The vNMSE of rounding to the multiples of one step, tuned to `bits` of entropy.

    The lattice passes through zero and has as many levels as it needs, free of charge.
    """
    bits = check_non_negative(bits, "bits")
    if bits == 0:
        raise ValueError("bits must be above 0: no lattice has an entropy of 0")
    points, mass, energy = _scaled(Values.of(x))
    return tuned(points, mass, bits).error / energy if energy else 0.0


def _scaled(values: Values) -> tuple[Floats, Floats, float]:
    """The distinct values at a safe scale, their masses and their mean square."""
    entries, counts = values.distinct()
    points, mass = entries * values.scale, counts / values.total
    return points, mass, float(mass @ (points * points))
