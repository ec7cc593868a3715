"""Entropy-Constrained Adaptive Stochastic Quantization: a vector in, levels out."""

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
