"""The solves that several studies share."""

import time

import torch

from ecasq_comm import solve_lagrangian
from ecasq_comm.solver.candidates import Candidates, uniform_grid
from ecasq_comm.solver.lagrangian import Method
from ecasq_comm.solver.problem import Problem
from ecasq_comm.solver.values import Values

LAMBDA = 0.1  # wherever the paper holds it fixed


def problem_of(x: torch.Tensor, candidates: int = 256) -> Problem:
    values = Values.of(x)
    return Problem.of(values, uniform_grid(values, candidates))


def timed_solve(
    x: torch.Tensor, max_levels: int, candidates: Candidates, method: Method
) -> tuple[float, float]:
    """The objective and the CPU seconds, histogram included."""
    start = time.process_time()
    q = solve_lagrangian(x, LAMBDA, max_levels, candidates, method)
    return q.vnmse + LAMBDA * q.entropy, time.process_time() - start
