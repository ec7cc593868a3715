"""When `auto` takes the kernels, and what it says when it cannot."""

import subprocess
import sys
import warnings
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from ecasq_comm import backends
from ecasq_comm.backends.host import HostBackend
from ecasq_comm.backends.triton import TritonBackend, backend

GPU = torch.device("cuda", 0)


@pytest.fixture(autouse=True)
def host_loaded():
    """Or it would be dropped with the modules that a test hides, and loaded a second time."""
    backends.load("cpu", torch.device("cpu"))


def fallback(device):
    """What `auto` takes, twice, and its warnings."""
    backends._warn_once.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        taken = [backends.load("auto", device) for _ in range(2)]
    assert all(isinstance(each, HostBackend) for each in taken)
    return [str(warning.message) for warning in caught]


def test_auto_takes_the_kernels_for_gpu_tensors_only(device):
    assert isinstance(backends.load("auto", GPU), TritonBackend)
    assert fallback(torch.device("cpu")) == []
    where = torch.cuda.get_device_name() if device.type == "cuda" else "interpreted on the CPU"
    assert where in str(backends.load("triton", device))


def test_without_triton_auto_warns_once_and_takes_the_host():
    with mock.patch.dict(sys.modules, {"triton": None}):
        for name in [
            name for name in sys.modules if name.startswith(f"{backends.__name__}.triton")
        ]:
            del sys.modules[name]
        (warning,) = fallback(GPU)
    assert "Triton did not load" in warning


def test_an_old_triton_is_refused_before_a_kernel_is_declared():
    with mock.patch.dict(sys.modules, {"triton": SimpleNamespace(__version__="3.1.0+git1a2b")}):
        (warning,) = fallback(GPU)
        assert "3.1.0+git1a2b is too old" in backends.describe()["triton"]
    assert "3.1.0+git1a2b is too old; use torch 2.8" in warning


def test_without_a_driver_auto_warns_once_with_the_reason():
    broken = mock.patch.object(TritonBackend, "_running", side_effect=OSError("no libcuda"))
    with mock.patch.object(backend, "INTERPRETED", False), broken:
        (warning,) = fallback(GPU)
    assert "Triton cannot drive cuda:0 (no libcuda)" in warning


@pytest.mark.parametrize(("name", "reason"), [("cpu", "TRITON_INTERPRET=1"), ("mps", "not run on")])
def test_other_devices_are_refused_with_the_reason(name, reason):
    with (
        mock.patch.object(backend, "INTERPRETED", False),
        pytest.raises(backends.Unavailable, match=reason),
    ):
        backends.load("triton", torch.device(name))


def test_the_package_works_without_importing_triton():
    script = (
        "import sys, torch, ecasq_comm, ecasq_comm.hooks;"
        "ecasq_comm.decompress(ecasq_comm.compress(torch.randn(9999)));"
        "sys.exit('triton' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
