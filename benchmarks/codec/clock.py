"""Timing in turns, so that whatever else the machine does hits every contestant alike."""

import statistics
import time
from collections.abc import Callable, Mapping

Job = Callable[[], object]


def race(jobs: Mapping[str, Job], seconds: float) -> dict[str, float]:
    """Each job's median time, over at least five rounds."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for job in jobs.values():
        job()
    deadline, rounds = time.perf_counter() + seconds, 0
    while rounds < 5 or time.perf_counter() < deadline:
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - start)
        rounds += 1
    return {name: statistics.median(each) for name, each in times.items()}
