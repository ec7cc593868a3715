"""The saved form of a reducer: plain numbers, which `torch.load(weights_only=True)` takes."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, TypeVar

from .handshake import Progress
from .stats import Tally

VERSION = 1
_Record = TypeVar("_Record", Progress, Tally)


def save(progress: Progress, tally: Tally) -> dict[str, Any]:
    return {"version": VERSION, **asdict(progress), "tally": asdict(tally)}


def load(saved: Mapping[str, Any]) -> tuple[Progress, Tally]:
    if not isinstance(saved, Mapping) or "version" not in saved:
        raise ValueError("this is not an ECASQ state_dict: it has no 'version'")
    if saved["version"] != VERSION:
        raise ValueError(
            f"the ECASQ state_dict has version {saved['version']!r}, "
            f"and this release reads version {VERSION}"
        )
    return _read(Progress, saved), _read(Tally, saved.get("tally"))


def _read(record: type[_Record], saved: Any) -> _Record:
    values = {}
    for field in fields(record):
        value = saved.get(field.name) if isinstance(saved, Mapping) else None
        whole = type(value) is int and 0 <= value < 2**64
        if not (whole or (field.type is float and isinstance(value, float))):
            raise ValueError(f"the ECASQ state_dict is damaged: {field.name!r} is {value!r}")
        values[field.name] = value
    return record(**values)  # type: ignore[arg-type]
