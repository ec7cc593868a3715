"""Entropy-Constrained Adaptive Stochastic Quantization: a vector in, levels out."""

from pkgutil import extend_path

__path__ = extend_path(__path__, __name__)  # before the imports below look for `_solver`

from .api import frontier, solve, solve_lagrangian
from .candidates import quantiles
from .results import Quantizer, TimeShare
from .sweep import Frontier

__all__ = [
    "Frontier",
    "Quantizer",
    "TimeShare",
    "frontier",
    "quantiles",
    "solve",
    "solve_lagrangian",
]
