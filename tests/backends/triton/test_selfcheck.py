"""The check on first use passes sound kernels, and sends the tensors of any others to the host."""

import warnings
from unittest import mock

import pytest
import torch

from ecasq_comm import backends
from ecasq_comm.backends.host import HostBackend
from ecasq_comm.backends.triton import TritonBackend, packed, summation
from ecasq_comm.backends.triton.launch import Kernel
from ecasq_comm.cli.info import info
from ecasq_comm.codec import Codec, core, selfcheck
from tests.backends.triton.cases import after


def first_use():
    return mock.patch.dict(selfcheck._verdicts, clear=True)


@pytest.mark.parametrize(("coder", "dtype"), [("rice", torch.bfloat16), ("rans", torch.float32)])
def test_sound_kernels_pass_and_are_checked_once(device, coder, dtype):
    with first_use(), mock.patch.object(core, "verify", selfcheck.verify):
        assert isinstance(Codec(4, "triton", coder=coder).backend_for(device, dtype), TritonBackend)
        with mock.patch.object(Kernel, "__call__", side_effect=AssertionError):
            assert isinstance(
                Codec(2, "triton", coder=coder).backend_for(device, dtype), TritonBackend
            )
        assert selfcheck._verdicts == {(device, dtype, coder): None}


def one_wrong_bit():
    def flip(index, inbox, buffer, out, *_):
        out.view(torch.int32)[5] += 1

    return after(summation.add_up, flip)


def wrong_values():
    encode = TritonBackend.encode
    return mock.patch.object(
        TritonBackend, "encode", lambda self, x, *rest: encode(self, x * 0, *rest)
    )


def wrong_format():
    return after(packed.pack, lambda index, work, x, buffer, *_: buffer[24:].fill_(255))


def no_compiler():
    return mock.patch.object(Kernel, "__call__", side_effect=RuntimeError("at 3:4\nptxas failed"))


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (one_wrong_bit, "decode to other bits than the host"),
        (wrong_values, "times as much as the host"),
        (wrong_format, "do not agree with the host on the format"),
        (no_compiler, "fail to compile or run (RuntimeError: ptxas failed)"),
    ],
)
def test_faulty_kernels_are_named_once_and_the_host_takes_over(device, fault, reason):
    def here(backend, _, dtype, coder):
        """The interpreter stands in for the GPU."""
        selfcheck.verify(backend, device, dtype, coder)

    backends._warn_once.cache_clear()
    with first_use(), fault(), mock.patch.object(core, "verify", here):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            drivers = [Codec(4).backend_for(torch.device("cuda", 0)) for _ in range(2)]
        with pytest.raises(backends.Unavailable, match="try the Triton that came with your torch"):
            Codec(4, "triton").backend_for(device)
    assert all(isinstance(each, HostBackend) for each in drivers)
    (warning,) = caught
    assert reason in str(warning.message)
    assert "copied to the host" in str(warning.message)


def test_info_runs_the_check_and_survives_it(device):
    with first_use(), no_compiler(), mock.patch("builtins.print") as printed:
        info()
    assert "ptxas failed" in str(printed.call_args_list)
