"""The launches that the Triton back end makes, recorded without a GPU and without running one."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget

from ecasq_comm.backends.triton import backend, constants
from ecasq_comm.backends.triton.launch import GPU_TILES, Kernel
from ecasq_comm.backends.triton.rice.steering import GLANCE
from ecasq_comm.codec import core

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
BLOCK, GROUP = int(constants.BLOCK), int(constants.GROUP)

# The most rows of one program that each wait for the one before. Rice's are its unary planes.
_PLANES = int(constants.ESCAPE) + 1
_CHUNK_ROWS = int(constants.CHUNK_BLOCKS) * BLOCK // int(constants.FEW_LANES)
_CHAINS = {
    "solve": int(constants.CORE),
    "write_groups": _PLANES,
    "add_up": _PLANES,
    "encode": _CHUNK_ROWS,
    "decode": _CHUNK_ROWS,
}
# For each value in a program's blocks: how often it is read, how often its share of the frame is
# moved, and the bytes of scratch memory. An atomic `or` reads and writes.
_TRAFFIC = {
    "measure": (1, 0, 0),
    "sample": (1, 0, 0),
    "glance": (int(GLANCE) / BLOCK, 1, 0),
    "rehearse": (1, 0, 0),
    "write_groups": (1, 2, 0),
    "quantize": (1, 1, 4 + 8),  # with the coder's pass over its recipes
    "emit": (0, 1, 4),
}


class Launch(NamedTuple):
    name: str
    grid: tuple[int, ...]
    kernel: Kernel
    arguments: tuple

    def argument(self, name: str) -> object:
        return dict(zip(self.kernel.function.arg_names, self.arguments, strict=True)).get(name)


class AbsentDriver:
    def __init__(self, target: str) -> None:
        self._name = target

    def get_current_device(self) -> str:
        return self._name

    def get_current_stream(self, device: str) -> None:
        return None

    def get_current_target(self) -> GPUTarget:
        return TARGETS[self._name.removesuffix(", stub")]


class _StubBinary:
    function = packed_metadata = None

    def launch_metadata(self, *_: object) -> None:
        return None

    def run(self, *_: object) -> None:
        return None


@contextlib.contextmanager
def recording(dispatch: bool = False) -> Iterator[list[Launch]]:
    """A new `Codec(bits, "triton")` takes tensors on any device, `meta` too, and runs no kernel.

    With `dispatch`, each launch goes through Triton as far as the binary, for the host's time.
    """
    launch, launches = Kernel.__call__, []

    def record(kernel: Kernel, grid: tuple[int, ...], *arguments: object) -> None:
        launches.append(Launch(kernel.function.__name__, grid, kernel, arguments))
        if dispatch:
            launch(kernel, grid, *arguments)

    def stub_compile(function: triton.JITFunction, key: str, *_: object) -> _StubBinary:
        return function.device_caches["sm_80, stub"][0].setdefault(key, _StubBinary())

    with contextlib.ExitStack() as stack:
        for owner, name, replacement in [
            (Kernel, "__call__", record),
            (core, "verify", lambda *_, **__: None),
            (backend, "WIDE_TILES", GPU_TILES),
            (backend.TritonBackend, "_check_device", lambda _: None),
            (backend.TritonBackend, "_running", lambda _: contextlib.nullcontext()),
        ]:
            stack.enter_context(mock.patch.object(owner, name, replacement))
        if dispatch:
            stack.enter_context(absent("sm_80, stub"))
            stack.enter_context(mock.patch.object(triton.JITFunction, "_do_compile", stub_compile))
        yield launches


def absent(target: str) -> contextlib.AbstractContextManager:
    """Triton compiles for this GPU."""
    driver, drivers = AbsentDriver(target), type(triton.runtime.driver)
    return mock.patch.object(drivers, "active", property(lambda _: driver), create=True)


def longest_chain(launches: Sequence[Launch]) -> int:
    return max(_CHAINS.get(each.name, 1) for each in launches)


def bytes_moved(launches: Sequence[Launch], bits: float = 4.0) -> float:
    """In device memory, by the launches that encode, from their grids. Caches are not counted."""
    total = 0.0
    for each in launches:
        if each.name in _TRAFFIC and not each.argument("attempt"):
            reads, frames, scratch = _TRAFFIC[each.name]
            values = reads * each.argument("x").element_size() if reads else 0
            total += each.grid[0] * GROUP * BLOCK * (values + frames * bits / 8 + scratch)
    return total


def scratch_bytes(launches: Sequence[Launch]) -> int:
    """Of the scratch arrays that these launches are given, each counted once."""
    names = ("work", "chunks", "inbox", "sizes", "places")
    given = [
        found for each in launches for name in names if (found := each.argument(name)) is not None
    ]
    tensors = [tensor for each in given for tensor in (each if isinstance(each, tuple) else [each])]
    return sum({id(tensor): tensor.nbytes for tensor in tensors}.values())
