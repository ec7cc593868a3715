"""The `ecasq` command. A subcommand's module, and torch with it, loads only when it runs."""

import sys
from collections.abc import Sequence
from importlib import import_module

from .arguments import parse

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = vars(parse(sys.argv[1:] if argv is None else list(argv)))
    name = options.pop("command")
    if name == "run":  # apart, because a script's own exceptions must keep their tracebacks
        from .run import run

        return run(**options)
    try:
        getattr(import_module(f".{name}", __name__), name)(**options)
    except KeyboardInterrupt:
        return 130
    except (OSError, ValueError, RuntimeError, ImportError, MemoryError) as error:
        print(f"ecasq {name}: {_one_line(error)}", file=sys.stderr)
        return 2
    return 0


def _one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__
