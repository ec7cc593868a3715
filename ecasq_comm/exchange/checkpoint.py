"""The saved form of a reducer: plain numbers, which `torch.load(weights_only=True)` takes."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, TypeVar

from .handshake import Progress
from .stats import Tallies, Tally

# Version 2 adds the statistics of weights. A run that has none writes version 1, which release 0.1
# reads too.
VERSIONS = (1, 2)
_Record = TypeVar("_Record", Progress, Tally)


def save(progress: Progress, tallies: Tallies) -> dict[str, Any]:
    saved = {"version": 1, **asdict(progress), "tally": asdict(tallies.gradients)}
    if tallies.weights != Tally():
        saved |= {"version": 2, "weight_tally": asdict(tallies.weights)}
    return saved


def load(saved: Mapping[str, Any]) -> tuple[Progress, Tallies]:
    if not isinstance(saved, Mapping) or "version" not in saved:
        raise ValueError("this is not an ECASQ state_dict: it has no 'version'")
    if saved["version"] not in VERSIONS:
        raise ValueError(
            f"the ECASQ state_dict has version {saved['version']!r}, "
            f"and this release reads up to version {VERSIONS[-1]}"
        )
    weights = Tally() if saved["version"] == 1 else _read(Tally, saved.get("weight_tally"))
    return _read(Progress, saved), Tallies(_read(Tally, saved.get("tally")), weights)


def _read(record: type[_Record], saved: Any) -> _Record:
    values = {}
    for field in fields(record):
        value = saved.get(field.name) if isinstance(saved, Mapping) else None
        whole = type(value) is int and 0 <= value < 2**64
        if not (whole or (field.type is float and isinstance(value, float))):
            raise ValueError(f"the ECASQ state_dict is damaged: {field.name!r} is {value!r}")
        values[field.name] = value
    return record(**values)  # type: ignore[arg-type]
