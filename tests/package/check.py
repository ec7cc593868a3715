"""Installs a wheel or a git URL into a new environment outside the checkout, and uses it there.

The path then holds that environment alone, and so no compiler. Only the build from a URL has one.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def check(home, source):
    bin_folder = home / "venv" / "bin"
    python = bin_folder / "python"
    bare = {key: value for key, value in os.environ.items() if key not in ("CC", "CXX")}
    bare["PATH"] = str(bin_folder)

    def run(*command, env=bare, cwd=home):
        done = subprocess.run(command, cwd=cwd, env=env, stdout=subprocess.PIPE, text=True)
        assert done.returncode == 0, f"{command} failed:\n{done.stdout}"
        return done.stdout

    run(sys.executable, "-m", "venv", "venv")
    install = [python, "-m", "pip", "install", "-q", "--no-deps", source]
    run(*install, env=bare if source.endswith(".whl") else None, cwd=None)
    # Borrow torch and the rest. The .pth files there, and so the editable install, are not read.
    site = Path(sysconfig.get_path("purelib", vars={"base": str(home / "venv")}))
    borrowed = {str(Path(find_spec(name).origin).parents[1]) for name in ("torch", "numpy", "yaml")}
    (site / "borrowed.pth").write_text("\n".join(borrowed))
    assert (site / "ecasq_comm" / "py.typed").exists()
    for module in site.glob("ecasq_comm/**/*.so"):  # as a search path for libraries, say
        assert bytes(ROOT) not in module.read_bytes(), f"{module} names the checkout"
    assert str(site) in run(python, "-c", "import ecasq_comm.hooks as h; print(h.__file__)")

    # In a checkout, the sources must not hide the installed hooks and compiled modules.
    modules = "ecasq_comm.hooks, ecasq_comm.backends.cpu._codec, ecasq_comm.solver._solver"
    run(python, "-c", f"import {modules}", cwd=ROOT)

    shutil.copytree(ROOT / "examples", home / "examples")
    (home / "script.py").write_text("import sys; print('ran with', sys.argv[1:])")
    run(python, "-c", "import numpy; numpy.save('x.npy', numpy.random.randn(9000))")
    launch = [python, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node", "2"]
    assert "instruction set" in run("ecasq", "info")
    assert "vnmse" in run("ecasq", "analyze", "x.npy", "--json")
    assert "ran with ['1']" in run("ecasq", "run", "script.py", "1")
    print(run(*launch, "--no-python", "ecasq", "bench", "--bucket-mib", "1", "--repeats", "1"))
    print(run(*launch, "examples/train_gpt.py", "--steps", "20"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        check(Path(folder).resolve(), sys.argv[1])
