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

import torch
import triton
from triton.compiler import CompiledKernel

from benchmarks.launches import TARGETS, Launch, absent, recording
from ecasq_comm.codec import Codec, LambdaCache, Layout, RandomKey

CODERS = ["rice", "rans"]
DTYPES = {name: getattr(torch, name) for name in ("float32", "bfloat16", "float16", "float64")}
RESULTS = Path(__file__).resolve().parent.parent / "results"

# Anything that lets a result differ from one exactly rounded operation after another.
LOOSE_IR = re.compile(
    r"llvm\.(?:fma|fmuladd)\.|llvm\.amdgcn\.(?:rcp|rsq|fdiv)|!fpmath|preserve-sign"
    r"|= (?:tail )?\w+ (?:\w+ )*?(?:fast|contract|afn|arcp|reassoc) "
)
# ptxas may fuse a multiply and an add unless they name their rounding. Triton 3.4 flushes
# subnormals in fp32 divisions and roots, which only encoders make, and never of a value.
LOOSE_PTX = re.compile(
    r"\b(?:fma\.|mad\.\S*f\d|(?<!\.)(?:mul|add|sub)\.f\d|div\.full|\w+\.approx)"
    r"|(?<!div\.rn)(?<!sqrt\.rn)\.ftz\b"
)
FUSED_MACHINE_CODE = re.compile(r"\b(?:[FD]FMA|v_(?:pk_)?(?:fma|fmac|mad|mac)\w*_f(?:32|64))")


# These take the values. Any other takes histograms, tables or a frame that is tiny.
HOT = {"glance", "rehearse", "write_groups", "add_up", "measure", "sample"}
HOT |= {"quantize", "encode", "emit", "decode"}
MAX_SHARED = 64 * 1024  # bytes that all three GPUs give a program


@dataclass(frozen=True)
class Compiled:
    kernel: str
    target: str
    warps: int
    registers: int  # of a thread
    spilled: int  # bytes of a thread's stack
    shared: int  # bytes
    loose: list[str]  # inexact operations in the code that Triton generated


def launches(coder: str, dtype: torch.dtype) -> list[Launch]:
    """Of an encoding and a decoding. Their sizes do not matter to the compiler."""
    x, layout = torch.empty(10_000, dtype=dtype, device="meta"), Layout.of([10_000], "meta")
    with recording() as made:
        codec = Codec(4, "triton", coder=coder)
        frames = torch.empty(2, codec.frame_size(layout), dtype=torch.uint8, device="meta")
        codec.encode(x, layout, RandomKey(0, 0), LambdaCache.new("meta"), frames[0])
        codec.decode(frames, layout, x, 0.5)
    return made


def build(launch: Launch, target: str) -> CompiledKernel:
    options = launch.kernel.options[TARGETS[target].backend]
    with absent(target):
        return launch.kernel.function.warmup(*launch.arguments, grid=(1,), **options)


def compile_all(target: str, cases: Sequence[tuple[str, torch.dtype]]) -> list[CompiledKernel]:
    """The kernels that these coders and dtypes need, each variant once."""
    binaries = (build(launch, target) for case in cases for launch in launches(*case))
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


def faults(report: Sequence[Compiled]) -> list[Compiled]:
    return [
        row
        for row in report
        if row.loose or row.shared > MAX_SHARED or (row.spilled and row.kernel in HOT)
    ]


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
    lines = [["Kernel", "Variants", *targets], ["---"] * (2 + len(targets))]
    for name in dict.fromkeys(row.kernel for row in report):
        cells = []
        for target in targets:
            rows = [row for row in report if (row.kernel, row.target) == (name, target)]
            figures = zip(*((r.registers, r.spilled, r.shared) for r in rows), strict=True)
            cells.append(" / ".join(str(max(each)) for each in figures))
        lines.append([f"`{name}`", str(len(rows)), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=list(DTYPES))
    parser.add_argument("--coders", nargs="+", choices=CODERS, default=CODERS)
    options = parser.parse_args()
    cases = [(coder, DTYPES[name]) for name in options.dtypes for coder in options.coders]
    report = [examine(each) for target in options.targets for each in compile_all(target, cases)]
    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / f"kernels-triton-{triton.__version__}.json"
    path.write_text(json.dumps([asdict(row) for row in report], indent=1))
    print(f"Triton {triton.__version__}: registers / spilled bytes / shared bytes\n")
    print(table(report))
    if found := faults(report):
        parser.exit(1, "".join(f"spills, is inexact or too large: {row}\n" for row in found))


if __name__ == "__main__":
    main()
