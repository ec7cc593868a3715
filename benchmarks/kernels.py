"""Compile every Triton kernel for GPUs that need not be present, and report what the compiler made.

The launches are those of real encodings and decodings, and go through Triton's own specialisation,
so these are the binaries that such a GPU would run.
"""

import argparse
import json
import re
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel

from ecasq_comm.backends.triton import schedule
from ecasq_comm.backends.triton.launch import GPU_TILES, Kernel
from ecasq_comm.backends.wire import DTYPES
from ecasq_comm.codec import Draw, Layout, Memory
from ecasq_comm.codec.core import budget_bytes
from ecasq_comm.codec.rate import policy_for

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
RESULTS = Path(__file__).resolve().parent.parent / "results"

# Anything that lets a result differ from one exactly rounded operation after another.
LOOSE_IR = re.compile(
    r"llvm\.(?:fma|fmuladd)\.|llvm\.amdgcn\.(?:rcp|rsq|fdiv)|!fpmath|preserve-sign"
    r"|= (?:tail )?\w+ (?:\w+ )*?(?:fast|contract|afn|arcp|reassoc) "
)
# ptxas may fuse a multiply and an add unless they name their rounding.
LOOSE_PTX = re.compile(
    r"\b(?:fma\.|mad\.\S*f\d|(?<!\.)(?:mul|add|sub)\.f\d|div\.full|\w+\.approx)|\.ftz\b"
)
FUSED_MACHINE_CODE = re.compile(r"\b(?:[FD]FMA|v_(?:pk_)?(?:fma|fmac|mad|mac)\w*_f(?:32|64))")


@dataclass(frozen=True)
class Compiled:
    kernel: str
    target: str
    warps: int
    registers: int  # of a thread
    spilled: int  # bytes of a thread's stack
    shared: int  # bytes
    loose: list[str]  # inexact operations in the code that Triton generated


class _AbsentDriver:
    def __init__(self, name: str) -> None:
        self._name = name

    def get_current_device(self) -> str:
        return self._name

    def get_current_stream(self, device: str) -> None:
        return None

    def get_current_target(self) -> GPUTarget:
        return TARGETS[self._name]


def launches(numel: int, dtype: torch.dtype, senders: int = 2) -> list[tuple[Kernel, tuple]]:
    """Each kernel with its arguments, for an encoding at 4 bits and a decoding. None is run."""
    layout, size, draw = Layout.of([numel], "meta"), budget_bytes(numel, 4), Draw(0, numel)
    x, memory = torch.empty(numel, dtype=dtype, device="meta"), Memory.new("meta")
    frames = torch.empty(senders, size, dtype=torch.uint8, device="meta")
    policy, made = policy_for(4.0, size, layout.blocks, True, True), []
    with mock.patch.object(Kernel, "__call__", lambda self, _, *given: made.append((self, given))):
        state = (memory.rate, memory.totals)
        schedule.encode(GPU_TILES, x, layout, policy, draw.key, draw.noise, *state, frames[0])
        schedule.decode(GPU_TILES, frames, layout, x, 1 / senders)
    return made


def build(kernel: Kernel, arguments: tuple, target: str) -> CompiledKernel:
    with mock.patch.object(triton.runtime.driver, "_active", _AbsentDriver(target)):
        return kernel.function.warmup(*arguments, grid=(1,), **kernel.options)


def compile_all(target: str, cases: Sequence[tuple[int, torch.dtype]]) -> list[CompiledKernel]:
    """The kernels that tensors of these lengths and dtypes need, each variant once."""
    binaries = (build(*launch, target) for case in cases for launch in launches(*case))
    return list({binary.hash: binary for binary in binaries}.values())


def examine(binary: CompiledKernel) -> Compiled:
    loose = LOOSE_IR.findall(binary.asm["llir"])
    if "cubin" in binary.asm:
        loose += LOOSE_PTX.findall(binary.asm["ptx"])
        code = _dump(binary.asm["cubin"], "--dump-resource-usage")
        registers, spilled = _number("REG:", code), _number("STACK:", code)
    else:
        code = binary.asm["amdgcn"]
        registers = _number(r"\.vgpr_count:", code)
        spilled = _number(r"\.private_segment_fixed_size:", code)
    facts = binary.metadata
    target = next(name for name, each in TARGETS.items() if each == facts.target)
    figures = (facts.num_warps, registers, spilled, facts.shared)
    return Compiled(facts.name, target, *figures, sorted(set(loose)))


def fused_instructions(binary: CompiledKernel) -> list[str]:
    """The multiply-adds in the machine code. Exact divisions and roots are made of them too."""
    cubin = binary.asm.get("cubin")
    return FUSED_MACHINE_CODE.findall(
        _dump(cubin, "--dump-sass") if cubin else binary.asm["amdgcn"]
    )


def _dump(cubin: bytes, *options: str) -> str:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(cubin)
        command = [triton.knobs.nvidia.cuobjdump.path, *options, file.name]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def _number(label: str, text: str) -> int:
    return int(re.search(label + r"\s*(\d+)", text)[1])


def table(report: list[Compiled]) -> str:
    """Registers / spilled bytes / shared bytes, the most of any variant."""
    targets = list(dict.fromkeys(row.target for row in report))
    lines = [["Kernel", "Variants", "Warps", *targets], ["---"] * (3 + len(targets))]
    for name in dict.fromkeys(row.kernel for row in report):
        cells = []
        for target in targets:
            rows = [row for row in report if (row.kernel, row.target) == (name, target)]
            figures = zip(*((r.registers, r.spilled, r.shared) for r in rows), strict=True)
            cells.append(" / ".join(str(max(each)) for each in figures))
        lines.append([f"`{name}`", str(len(rows)), str(rows[0].warps), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    targets = parser.parse_args().targets
    cases = [(numel, dtype) for dtype in DTYPES for numel in (256, 10_001, 2**23)]
    report = [examine(binary) for target in targets for binary in compile_all(target, cases)]
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "kernels.json").write_text(json.dumps([asdict(row) for row in report], indent=1))
    print(f"Triton {triton.__version__}: registers / spilled bytes / shared bytes\n")
    print(table(report))


if __name__ == "__main__":
    main()
