"""Every kernel, compiled for GPUs that need not be present."""

import importlib
import pkgutil

import pytest
import torch
import triton.language as tl

from benchmarks import kernels
from benchmarks.launches import Launch
from ecasq_comm.backends import triton as package
from ecasq_comm.backends.triton.launch import INTERPRETED, Kernel, kernel
from tests.codec.data import CODERS
from tests.ranks import Pool


@pytest.fixture(scope="module")
def compiler():
    """Calls a function in a process where Triton compiles."""
    with Pool(1, env={"TRITON_INTERPRET": "0"}) as pool:
        yield (lambda *call: pool.run(*call, limit=280)[0]) if INTERPRETED else lambda f, *a: f(*a)


def declared():
    modules = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    found = (
        each for module in modules for each in vars(importlib.import_module(module.name)).values()
    )
    return {each.function.__name__ for each in found if isinstance(each, Kernel)}


def report(coder):
    return [
        kernels.examine(each) for each in kernels.compile_all("sm_80", [(coder, torch.float32)])
    ]


def test_the_report_covers_every_kernel():
    made = {each.name for coder in CODERS for each in kernels.launches(coder, torch.float32)}
    assert made == declared()


def test_the_default_kernels_compile_exactly_and_no_hot_one_spills(compiler):
    """`make kernels` takes both coders, all dtypes and three GPUs."""
    assert kernels.faults(compiler(report, "rice")) == []


@kernel(warps=1)
def fusing(x):
    tl.store(x, tl.load(x) * tl.load(x + 1) + 1)


def careless_report(target):
    loose = Kernel(fusing.function, {key: {"enable_fp_fusion": True} for key in fusing.options})
    binary = kernels.build(Launch("fusing", (1,), loose, (torch.empty(2),)), target)
    return kernels.examine(binary).loose, kernels.fused_instructions(binary)


@pytest.mark.parametrize("target", ["sm_80", "gfx942"])
def test_the_checks_see_a_fused_operation(compiler, target):
    loose, fused = compiler(careless_report, target)
    assert fused
    assert loose or target == "gfx942"  # which fuses only as it makes the machine code
