"""How kernels are declared and launched, and how much one program takes on."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, TypeVar, cast

import torch
import triton
import triton.language as tl

Function = TypeVar("Function", bound=Callable[..., Any])

# TRITON_INTERPRET took effect when Triton declared its own functions.
INTERPRETED = not isinstance(tl.sum, triton.JITFunction)
_PLATFORM = "hip" if torch.version.hip else "cuda"


@dataclass(frozen=True)
class Tiles:
    """How many of each thing one program takes. Frames do not depend on it."""

    classes: int
    problems: int
    chunks: int  # to encode: two of 16 lanes fill a warp
    chunks_read: int  # to decode: they may have 64 lanes


GPU_TILES = Tiles(classes=1, problems=1, chunks=2, chunks_read=1)
# The interpreter's time goes by operations and programs, and hardly by their width.
WIDE_TILES = Tiles(classes=8, problems=128, chunks=16, chunks_read=16)


@dataclass(frozen=True)
class Kernel:
    function: Any
    options: dict[str, dict[str, Any]]  # by Triton's name for the GPU's platform

    def __call__(self, grid: tuple[int, ...], *arguments: object) -> None:
        self.function[grid](*arguments, **self.options[_PLATFORM])
        if not INTERPRETED:
            # Or Triton would check at every launch that none of our constants has changed.
            self.function.used_global_vals.clear()


def kernel(warps: int, registers: int | None = None) -> Callable[[Callable[..., None]], Kernel]:
    """Declare a kernel. It is compiled once, whatever its integers and its tensors' addresses.

    `warps` have 32 threads, so AMD's GPUs take half as many of their 64. Without `registers`,
    NVIDIA's assembler may spill a few words to stay at a round number of them.
    """

    def declare(function: Callable[..., None]) -> Kernel:
        kinds = function.__annotations__.items()
        compiled = triton.jit(
            function,
            do_not_specialize=[
                name for name, kind in kinds if kind is tl.int32 or kind is tl.int64
            ],
            do_not_specialize_on_alignment=[name for name, kind in kinds if kind is tl.tensor],
        )
        # A fused multiply-add rounds once where the other back ends round twice.
        # Hashes overflow on purpose, which TRITON_DEBUG would report.
        exact = {"enable_fp_fusion": False, "sanitize_overflow": False}
        cuda, hip = {"num_warps": warps, "maxnreg": registers}, {"num_warps": parts(warps, 2)}
        return Kernel(compiled, {"cuda": exact | cuda, "hip": exact | hip})

    return declare


def constant(value: object) -> Any:
    """Declare a global for kernels. The interpreter mishandles a constexpr less a tensor."""
    return value if INTERPRETED else tl.constexpr(value)


def fields(*lengths: int) -> list[Any]:
    """Where each field of a record starts, and last the record's length."""
    return [constant(offset) for offset in accumulate(lengths, initial=0)]


def inline(function: Function) -> Function:
    """Declare a function that kernels call."""
    return cast(Function, triton.jit(function))


def parts(whole: int, part: int) -> int:
    return -(-whole // part)


def as_bits(number: float) -> int:
    """A float argument would arrive in single precision, so kernels take its bits."""
    return int.from_bytes(struct.pack("<d", number), "little", signed=True)
