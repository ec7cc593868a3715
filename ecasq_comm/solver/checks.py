"""Checks of scalar arguments."""

import math
import operator
from typing import Any

# Every solver takes time quadratic in the candidates, so a longer grid can only be a mistake.
_MAX_GRID = 1 << 24


def check_count(count: Any, name: str, least: int = 1) -> int:
    try:
        if not isinstance(count, bool) and operator.index(count) >= least:
            return operator.index(count)
    except TypeError:
        pass
    raise ValueError(f"{name} must be an integer of at least {least}, not {count!r}")


def check_grid_size(count: Any, name: str, least: int = 1) -> int:
    size = check_count(count, name, least)
    if size > _MAX_GRID:
        raise ValueError(f"{name}={size} is too large for memory; try {name}=256")
    return size


def check_non_negative(number: Any, name: str) -> float:
    try:
        if not isinstance(number, str | bool) and 0 <= float(number) < math.inf:
            return float(number)
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ValueError(f"{name} must be a finite number of at least 0, not {number!r}")
