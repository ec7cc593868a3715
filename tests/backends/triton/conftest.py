"""A test that takes `device` runs under Triton's interpreter, and again on a GPU if there is one.

The interpreter is switched on for a whole process, so those runs are sent to one of their own.
"""

import inspect
import os

import pytest
import torch

from tests.backends.triton.cases import run_unchecked
from tests.ranks import Pool


@pytest.fixture(scope="session")
def interpreter():
    with Pool(1, env={"TRITON_INTERPRET": "1"}) as pool:
        yield pool


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request, interpreter):
    pytest.importorskip("triton")
    return torch.device(request.param)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    given = pyfuncitem.funcargs
    if given.get("device") != torch.device("cpu"):
        return None
    arguments = {name: given[name] for name in inspect.signature(pyfuncitem.obj).parameters}
    if os.environ.get("TRITON_INTERPRET") == "1":
        run_unchecked(pyfuncitem.obj, arguments)
    else:
        given["interpreter"].run(run_unchecked, pyfuncitem.obj, arguments, limit=280)
    return True
