"""Prints docs/api.md. It reads the sources and imports none, so it needs no framework."""

import ast
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# `hooks` itself exports what is in ddp.py, and only the adapters call weights/.
ADAPTERS = {path.stem for path in ROOT.glob("hooks/[a-z]*")} - {"ddp", "weights"}
# What each of these has in its `__all__` is listed.
MODULES = ["hooks", *(f"hooks.{name}" for name in sorted(ADAPTERS))]
MODULES += ["exchange", "", "config", "solver", "solver.baselines"]
HEAD = """\
# API reference

`make api` generates this page from the docstrings. `**options` are the [options](options.md).
An `ECASQState` is a [`Reducer`](#ecasq_commexchange), and has its methods too."""
OWN_LOOP = """\
For a training loop of your own. Under `torchrun`, drop the keywords of `init_process_group`.

```python
import torch, torch.distributed as dist
from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer

dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
reducer, grads = Reducer(Config(bits=4)), [torch.randn(300, 200), torch.randn(200)]
flat, sizes = torch.cat([g.flatten() for g in grads]), [g.numel() for g in grads]  # at each step
for g, mean in zip(grads, reducer.mean(flat, sizes).wait().split(sizes)):
    g.copy_(mean.view_as(g))
reducer.step()
```
"""

Definition = ast.FunctionDef | ast.ClassDef


@dataclass(frozen=True)
class Entry:
    """A public function, class or member. A property has no `parameters`."""

    name: str
    parameters: str | None
    doc: str
    members: tuple["Entry", ...] = ()


def entries(module: str, root: Path = ROOT) -> list[Entry]:
    """What `module`, named without the package, exports in the checkout at `root`."""
    parts = module.split(".")
    path = _source(root.joinpath(*([] if parts[0] == "hooks" else ["ecasq_comm"]), *parts))
    (exported,) = (
        ast.literal_eval(node.value)
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__"
    )
    return [_entry(_definition(path, name)) for name in exported]


def _source(stem: Path) -> Path:
    return stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")


def _definition(path: Path, name: str) -> Definition:
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, Definition) and node.name == name:
            return node
        if isinstance(node, ast.ImportFrom) and name in [alias.name for alias in node.names]:
            home = path.parents[node.level - 1].joinpath(*node.module.split("."))
            return _definition(_source(home), name)
    raise LookupError(f"{path} exports {name}, but neither defines nor imports it")


def _entry(node: Definition) -> Entry:
    doc = ast.get_docstring(node) or ""
    if isinstance(node, ast.FunctionDef):
        is_property = "property" in map(ast.unparse, node.decorator_list)
        return Entry(node.name, None if is_property else _parameters(node), doc)
    methods: dict[str, ast.FunctionDef] = {}
    for each in node.body:
        if isinstance(each, ast.FunctionDef):
            methods.setdefault(each.name, each)  # a property comes before its setter
    members = tuple(_entry(each) for name, each in methods.items() if not name.startswith("_"))
    made_by = _parameters(methods["__init__"]) if "__init__" in methods else _fields(node)
    return Entry(node.name, made_by, doc, members)


def _parameters(function: ast.FunctionDef) -> str:
    for node in ast.walk(function.args):
        if isinstance(node, ast.arg):
            node.annotation = None
    return re.sub(r"^(self|cls)\b,? ?", "", ast.unparse(function.args))


def _fields(record: ast.ClassDef) -> str:
    shown = []
    for node in record.body:
        if isinstance(node, ast.AnnAssign) and not (name := ast.unparse(node.target)).startswith(
            "_"
        ):
            default = node.value
            if isinstance(default, ast.Call):  # `option(check, default)`, or a `field`
                default = default.args[-1] if default.args else ast.Constant(...)
            shown.append(name if default is None else f"{name}={ast.unparse(default)}")
    return ", ".join(shown)


def _item(entry: Entry, summary: bool, indent: str = "") -> Iterator[str]:
    call = entry.name if entry.parameters is None else f"{entry.name}({entry.parameters})"
    first, *rest = re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", entry.doc).split("\n\n")
    # The summary and the paragraph that explains it go together.
    paragraphs = [first] if summary else [" ".join([first, *rest[:1]]), *rest[1:]]
    yield from _wrap(f"**`{call}`** {paragraphs[0]}", f"{indent}- ")
    for paragraph in paragraphs[1:]:
        yield from ["", *_wrap(paragraph, f"{indent}  ")]
    for member in entry.members:
        if member.doc:
            yield from _item(member, summary, f"{indent}  ")


def _wrap(text: str, margin: str) -> list[str]:
    # Markdown would take a line that starts with one of these signs for a new item.
    glued = re.sub(r" ([-+*>]|\d+\.) ", "\0\\1 ", " ".join(text.split()))
    margins = {"initial_indent": margin, "subsequent_indent": " " * len(margin)}
    lines = textwrap.wrap(glued, 110, break_on_hyphens=False, **margins)
    return [line.replace("\0", " ") for line in lines]


def page() -> str:
    lines, seen = [HEAD], set()
    for module in MODULES:
        lines += ["", f"## `{f'ecasq_comm.{module}'.rstrip('.')}`"]
        lines += [OWN_LOOP] * (module == "exchange")
        for entry in entries(module):
            if entry not in seen:
                seen.add(entry)
                # The solver has a page of its own.
                lines += _item(entry, summary="solve" in module + entry.name)
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(page(), end="")
