"""Every call and command line of release 0.1 is still valid, and has the same defaults."""

import inspect
import pkgutil
from pathlib import Path

import pytest

from ecasq_comm.cli.arguments import parse

SIGNATURES = (Path(__file__).parent / "api_0_1.txt").read_text().splitlines()


@pytest.mark.parametrize("line", SIGNATURES, ids=lambda line: line.partition("(")[0])
def test_a_public_name_takes_its_old_arguments(line):
    name, _, parameters = line.partition("(")
    adapter = name.partition(":")[0].rpartition(".")[2]
    if adapter in ("accelerate", "lightning", "transformers"):
        pytest.importorskip(adapter)
    found = pkgutil.resolve_name(name)
    if not parameters:
        assert isinstance(found, property)
        return
    old = inspect.signature(eval(f"lambda {parameters[:-1]}: None")).parameters
    new = {
        key: each.replace(annotation=each.empty)
        for key, each in inspect.signature(found).parameters.items()
        if key != "self"
    }
    assert {key: new.get(key) for key in old} == dict(old)
    positional = [key for key, each in old.items() if each.kind == each.POSITIONAL_OR_KEYWORD]
    assert list(new)[: len(positional)] == positional
    assert all(new[key].default is not inspect.Parameter.empty for key in new.keys() - old.keys())


def test_the_old_flags_mean_the_same():
    shared = "--bits 3 1.5 --backend cpu --json"
    analyze = parse(f"analyze x.pt {shared} --plot x.png --seed 7".split())
    bench = parse(
        f"bench {shared} --exchange two_hop --bucket-mib 2 --repeats 5 --device cpu".split()
    )
    for options in (analyze, bench):
        assert (options.budgets, options.backend, options.as_json) == ([3, 1.5], "cpu", True)
    assert (analyze.file, analyze.plot, analyze.seed) == ("x.pt", "x.png", 7)
    assert (bench.exchanges, bench.bucket_mib, bench.repeats) == (["two_hop"], 2, 5)
    assert bench.device == "cpu"
