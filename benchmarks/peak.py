"""Peak resident memory of this process, on Linux."""

import ctypes
import re
from collections.abc import Callable
from pathlib import Path


def reset() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def kib() -> int:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def added_kib(job: Callable[[], object]) -> int:
    ctypes.CDLL(None).malloc_trim(0)  # or freed pages would hide new ones
    reset()
    before = kib()
    job()
    return kib() - before
