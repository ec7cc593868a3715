"""Imports point one way: hooks -> exchange -> codec -> solver -> backends -> format."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# A layer may import itself and those after it. The command line stands beside the hooks.
LAYERS = ["hooks", "cli", "exchange", "config", "_config_file"]
LAYERS += ["codec", "solver", "backends", "format"]
FRAMEWORKS = {"accelerate", "deepspeed", "lightning", "pytorch_lightning", "transformers"}
FRAMEWORKS |= {"torchft"}


def imports():
    """(file, its layer, a module or name that it imports)"""
    for path in [*ROOT.glob("ecasq_comm/**/*.py"), *ROOT.glob("hooks/**/*.py")]:
        parts = [p for p in path.relative_to(ROOT).with_suffix("").parts if p != "ecasq_comm"]
        package = ".".join(["ecasq_comm", *parts[:-1]])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, parts[0], alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path, parts[0], f"{module}.{alias.name}") for alias in node.names)


def test_layers_import_only_downward():
    seen = set()
    for path, layer, name in imports():
        top, below, *_ = [*name.split("."), ""]
        assert layer == "hooks" or top not in FRAMEWORKS, f"{path} imports {name}"
        if top == "ecasq_comm" and below in LAYERS:
            position = 1 if layer in ("__init__", "__main__") else LAYERS.index(layer)
            assert LAYERS.index(below) >= position, f"{path} imports {name}"
            seen.add((layer, below))
    assert {("hooks", "exchange"), ("exchange", "codec"), ("codec", "backends")} <= seen


def test_training_loads_no_framework_no_triton_and_no_paper_solver():
    script = f"""
import sys, ecasq_comm
assert "torch" not in sys.modules
import torch
before = set(sys.modules)
import ecasq_comm.hooks
ecasq_comm.decompress(ecasq_comm.compress(torch.randn(5000)))
loaded = (set(sys.modules) - before) & {FRAMEWORKS | {"triton", "ecasq_comm.solver"}}
assert not loaded, loaded
"""
    subprocess.run([sys.executable, "-c", script], check=True)
