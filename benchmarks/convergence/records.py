"""The JSON file that a run leaves: its settings, and its curve so far."""

import json
from pathlib import Path
from typing import Any

VERSION = 1
FOLDER = Path("results/convergence")


def new(setup: dict[str, Any]) -> dict[str, Any]:
    return {"version": VERSION, "setup": setup, "finished": False, "curve": [], "codec": {}}


def read(path: Path) -> dict[str, Any]:
    record = json.loads(path.read_text())
    if record.get("version") != VERSION:
        raise ValueError(f"{path} is not a record of version {VERSION}")
    return record


def write(path: Path, record: dict[str, Any]) -> None:
    """Replace the file in one move, so that a job stopped at any time leaves a whole one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps(record, indent=1))
    draft.replace(path)
