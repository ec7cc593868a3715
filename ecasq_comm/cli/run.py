"""`ecasq run`: an unchanged script, with the DeepSpeed plugin active."""

import os
import pkgutil
import sys
from collections.abc import Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import ModuleType

# Named, not imported: the library does not depend on the adapters.
_PLUGIN = "ecasq_comm.hooks.deepspeed:install"


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        pkgutil.resolve_name(_PLUGIN)()


class _Watcher(MetaPathFinder):
    """Installs the plugin when the script imports DeepSpeed.

    No sooner, because scripts set variables that DeepSpeed and torch read as they are imported.
    """

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname != "deepspeed":
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _Watcher))
        spec = next(filter(None, (finder.find_spec(fullname, path) for finder in others)), None)
        if spec is not None and spec.origin is not None:
            spec.loader = _Loader(fullname, spec.origin)
        return spec


def run(script: str, args: list[str]) -> int:
    """Run `script` in this process, as `python script args` would. Its exceptions pass through."""
    try:
        source = Path(script).read_bytes()
    except OSError as error:
        print(f"ecasq run: cannot read {script}: {error.strerror}", file=sys.stderr)
        return 2
    if "deepspeed" in sys.modules:
        pkgutil.resolve_name(_PLUGIN)()
    else:
        sys.meta_path.insert(0, _Watcher())

    # runpy cannot give both an absolute __file__ and argv[0] as typed, as Python does.
    main = ModuleType("__main__")
    main.__file__ = os.path.abspath(script)
    sys.argv = [script, *args]
    sys.path[0] = os.path.dirname(os.path.realpath(script))
    ours, sys.modules["__main__"] = sys.modules["__main__"], main
    try:
        exec(compile(source, main.__file__, "exec", dont_inherit=True), vars(main))
    finally:
        sys.modules["__main__"] = ours
        if "deepspeed" not in sys.modules:
            print(f"ecasq run: {script} never imported DeepSpeed", file=sys.stderr)
    return 0
