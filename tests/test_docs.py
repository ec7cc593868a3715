"""The manual's samples run, its links and make targets exist, and its reference is current."""

import ast
import importlib
import os
import re
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch.distributed as dist

from tests.ranks import Pool
from tools import api_page

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SAMPLE = re.compile(r"^(<!-- fragment -->\n)?```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_samples(samples, folder):
    """Whole samples run in order. Of a fragment, what it imports from this package must exist."""
    os.chdir(folder)
    dist.destroy_process_group()
    names = {"__name__": "sample"}
    for fragment, code in samples:
        if not fragment:
            exec(code, names)
        for node in ast.walk(ast.parse(code)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ecasq_comm"):
                module = importlib.import_module(node.module)
                for alias in node.names:
                    assert hasattr(module, alias.name) or find_spec(f"{node.module}.{alias.name}")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if SAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_samples_run(page, tmp_path):
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    with Pool(1) as pool:
        pool.run(run_samples, SAMPLE.findall(page.read_text()), tmp_path)


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@each_page
def test_make_targets_exist(page):
    rules = "".join(path.read_text() for path in [ROOT / "Makefile", *ROOT.glob("mk/*.mk")])
    named = set(re.findall(r"(?:^|`)make ([a-z-]+)", page.read_text(), re.MULTILINE))
    assert named <= set(re.findall(r"^([a-z-]+):", rules, re.MULTILINE))


def test_the_api_reference_is_current():
    assert (ROOT / "docs" / "api.md").read_text() == api_page.page(), "run `make api`"
