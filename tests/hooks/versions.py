"""Runs the adapters' tests on other releases of torch and DeepSpeed: `make versions`.

Each release is installed once into a folder of build/versions, and laid over the checkout's own
environment through PYTHONPATH. PyPI's builds of torch bring CUDA, and take about 6 GB each.
"""

import argparse
import os
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
HOME = ROOT / "build" / "versions"

# For each test file, a `-k` expression that picks a few tests of every private seam.
SAMPLES = {
    "ddp_contract": "all_gather",
    "watch": "test",
    "wrappers": "(settings_match and not three and not hybrid) or warm_up or conflict",
    "tensor_parallel": "other_wrappers or hsdp_over",
    "fsdp": "(settings_match and default) or hsdp_acc or blocks_of or a_sum or reset or misuse",
    "deepspeed": "(settings_match and (default or no_reduce or bf16_optimizer)) or 2-gpt-rice",
}
TORCH = ["ddp_contract", "watch", "wrappers", "tensor_parallel"]
ROWS = {  # torch, DeepSpeed and the files to run
    "oldest": ("2.4.0", "0.17.2", [*TORCH, "deepspeed"]),
    "oldest-fsdp2": ("2.9.0", "0.18.9", ["fsdp", "deepspeed"]),
    "between": ("2.13.0", "0.19.9", ["deepspeed"]),
    "newest": ("2.16.0", "0.20.3", [*TORCH, "fsdp", "deepspeed"]),
}


def overlay(package, release):
    """The folders that give this release: none if the environment has it already."""
    if version(package).partition("+")[0] == release:
        return []
    folder = HOME / f"{package}-{release}"
    if not folder.exists():
        # DeepSpeed's requirements would bring another torch, and the environment has the rest.
        alone = ["--no-deps"] if package == "deepspeed" else []
        partial = HOME / "partial"
        shutil.rmtree(partial, ignore_errors=True)
        install = ["pip", "install", "-q", "--no-cache", "--python", sys.executable, *alone]
        subprocess.run([uv(), *install, "--target", partial, f"{package}=={release}"], check=True)
        partial.rename(folder)
    return [str(folder)]


def uv():
    """It unpacks torch in a fraction of pip's time."""
    if not (HOME / "uv").exists():
        install = ["-m", "pip", "install", "-q", "--target", HOME / "uv", "uv"]
        subprocess.run([sys.executable, *install], check=True)
    return HOME / "uv" / "bin" / "uv"


def run(name, whole, pytest_arguments):
    """Whether the row passed, and its line of the table."""
    torch, deepspeed, files = ROWS[name]
    try:
        path = [*overlay("torch", torch), *overlay("deepspeed", deepspeed)]
    except subprocess.CalledProcessError:
        return False, f"| {torch} | {deepspeed} | could not be installed | |"
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(path), "OMP_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or every rank would compile torch anew
    probe = "from importlib.metadata import version as v; print(v('torch'), v('deepspeed'))"
    found = subprocess.check_output([sys.executable, "-c", probe], env=environment, text=True)
    tests = [f"tests/hooks/test_{file}.py" for file in files]
    if not whole:
        tests += ["-k", " or ".join(f"(test_{file}.py and ({SAMPLES[file]}))" for file in files)]
    HOME.mkdir(parents=True, exist_ok=True)
    log = HOME / f"{name}.log"
    with log.open("w") as output:
        command = [sys.executable, "-m", "pytest", "-q", "-rfEs", *tests, *pytest_arguments]
        job = subprocess.run(command, cwd=ROOT, env=environment, stdout=output, stderr=output)
    cells = [*found.split(), log.read_text().splitlines()[-1], str(log.relative_to(ROOT))]
    return job.returncode == 0, f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to pytest.")
    parser.add_argument("--row", action="append", choices=ROWS, help="default: all")
    parser.add_argument("--whole", action="store_true", help="run each file whole, not a sample")
    arguments, pytest_arguments = parser.parse_known_args()
    print("| torch | DeepSpeed | Result | Log |\n|---|---|---|---|", flush=True)
    failures = 0
    for name in arguments.row or ROWS:
        passed, line = run(name, arguments.whole, pytest_arguments)
        print(line, flush=True)
        failures += not passed
    return failures


if __name__ == "__main__":
    sys.exit(main())
