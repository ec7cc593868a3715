"""How kernels are declared and launched, and how much one program takes on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import triton
import triton.language as tl

Function = TypeVar("Function", bound=Callable[..., Any])

# TRITON_INTERPRET took effect when Triton declared its own functions.
INTERPRETED = not isinstance(tl.sum, triton.JITFunction)


@dataclass(frozen=True)
class Tiles:
    """How many of each thing one program takes. Frames do not depend on it."""

    blocks: int
    classes: int
    problems: int
    chunks: int


GPU_TILES = Tiles(blocks=4, classes=1, problems=1, chunks=1)
# The interpreter's time goes by operations and programs, and hardly by their width.
WIDE_TILES = Tiles(blocks=128, classes=8, problems=1024, chunks=16)


@dataclass(frozen=True)
class Kernel:
    function: Any
    options: dict[str, Any]

    def __call__(self, grid: tuple[int, ...], *arguments: object) -> None:
        self.function[grid](*arguments, **self.options)


def kernel(warps: int) -> Callable[[Callable[..., None]], Kernel]:
    """Declare a kernel. It is compiled once, whatever its integers and its tensors' addresses."""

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
        options = {"num_warps": warps, "enable_fp_fusion": False, "sanitize_overflow": False}
        return Kernel(compiled, options)

    return declare


def constant(value: object) -> Any:
    """Declare a global for kernels. The interpreter mishandles a constexpr less a tensor."""
    return value if INTERPRETED else tl.constexpr(value)


def inline(function: Function) -> Function:
    """Declare a function that kernels call."""
    return cast(Function, triton.jit(function))
