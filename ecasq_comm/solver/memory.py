"""Refusing an optimal solve that would not fit in memory."""

import math
import os
import resource
from pathlib import Path

# Two layers of one float64 for each pair of candidates.
_BYTES_PER_SQUARE = 8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_optimal_fits(count: int) -> None:
    """Raise unless `count` candidates need at most half of the memory this process may have."""
    needed, allowed = _BYTES_PER_SQUARE * count * count, _limit() // 2
    if needed > allowed:
        most = math.isqrt(allowed // _BYTES_PER_SQUARE)
        advice = min(1 << (most.bit_length() - 1), 4096)
        raise ValueError(
            f"method='optimal' on {count} candidates needs {needed / 2**30:.1f} GiB of memory, and "
            f"may use {allowed / 2**30:.1f} GiB. Try candidates={advice} (at most {most} fit), "
            "or method='refined'."
        )


def _limit() -> int:
    limits = [
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        resource.getrlimit(resource.RLIMIT_AS)[0],
    ]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):  # no such controller, or "max"
            continue
    return min(limit for limit in limits if limit > 0)
