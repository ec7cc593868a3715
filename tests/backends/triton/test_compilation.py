"""Every kernel, compiled for GPUs that need not be present."""

import importlib
import pkgutil

import pytest
import torch
import triton.language as tl

from benchmarks import kernels
from ecasq_comm.backends import triton as package
from ecasq_comm.backends.triton.launch import INTERPRETED, Kernel, kernel
from ecasq_comm.backends.triton.summation import add_up
from tests.ranks import Pool

# Between them the targets cover every dtype and both numbers of lanes; `make kernels` takes all.
CASES = {
    "sm_80": [(2**23, torch.float32), (256, torch.float16)],
    "sm_90": [(10_001, torch.bfloat16)],
    "gfx942": [(2**23, torch.float32), (256, torch.float64)],
}
# Bytes. `parse` touches no values, and on sm_90 ptxas spills two words to stay at 64 registers.
MAY_SPILL = {"parse": 16}


@pytest.fixture(scope="module")
def compiler():
    """Calls a function in a process where Triton compiles."""
    with Pool(1, env={"TRITON_INTERPRET": "0"}) as pool:
        yield (lambda *call: pool.run(*call, limit=280)[0]) if INTERPRETED else lambda f, *a: f(*a)


def declared():
    modules = (f"{package.__name__}.{each.name}" for each in pkgutil.iter_modules(package.__path__))
    found = (each for name in modules for each in vars(importlib.import_module(name)).values())
    return {each.function.__name__ for each in found if isinstance(each, Kernel)}


def report(target):
    binaries = kernels.compile_all(target, CASES[target])
    sums = [binary for binary in binaries if binary.name == add_up.function.__name__]
    return [kernels.examine(binary) for binary in binaries], kernels.fused_instructions(sums[0])


@pytest.mark.parametrize("target", kernels.TARGETS)
def test_all_kernels_compile_exactly_and_no_hot_one_spills(compiler, target):
    rows, fused_in_the_sum = compiler(report, target)
    assert {row.kernel for row in rows} == declared()
    assert [row for row in rows if row.loose or row.shared > 48 * 1024] == []
    assert [row for row in rows if row.spilled > MAY_SPILL.get(row.kernel, 0)] == []
    assert fused_in_the_sum == []


@kernel(warps=1)
def fusing(x):
    tl.store(x, tl.load(x) * tl.load(x + 1) + 1)


def careless_report(target):
    loose = Kernel(fusing.function, {"enable_fp_fusion": True})
    binary = kernels.build(loose, (torch.empty(2),), target)
    return kernels.examine(binary).loose, kernels.fused_instructions(binary)


@pytest.mark.parametrize("target", ["sm_80", "gfx942"])
def test_the_checks_see_a_fused_operation(compiler, target):
    loose, fused = compiler(careless_report, target)
    assert fused
    assert loose or target == "gfx942"  # which fuses only as it makes the machine code
