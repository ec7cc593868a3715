"""Installs the package into a new environment outside the checkout, and uses it there.

With no argument it goes by way of a built wheel; with `git`, by the checkout's git URL.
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


def check(home, from_git):
    bin_folder = home / "venv" / "bin"
    python = bin_folder / "python"

    def run(*command):
        env = {**os.environ, "PATH": f"{bin_folder}{os.pathsep}{os.environ['PATH']}"}
        done = subprocess.run(command, cwd=home, env=env, stdout=subprocess.PIPE, text=True)
        assert done.returncode == 0, f"{command} failed:\n{done.stdout}"
        return done.stdout

    run(sys.executable, "-m", "venv", "venv")
    # Borrow torch and the rest. The .pth files there, and so the editable install, are not read.
    site = Path(sysconfig.get_path("purelib", vars={"base": str(home / "venv")}))
    borrowed = {sysconfig.get_path("purelib"), str(Path(find_spec("torch").origin).parents[1])}
    source = f"git+{ROOT.as_uri()}"
    if not from_git:
        run(python, "-m", "pip", "wheel", "-q", "--no-deps", ROOT)
        (source,) = home.glob("*.whl")
    run(python, "-m", "pip", "install", "-q", "--no-deps", source)
    (site / "borrowed.pth").write_text("\n".join(borrowed))
    assert (site / "ecasq_comm" / "py.typed").exists()
    assert str(site) in run(python, "-c", "import ecasq_comm.hooks as h; print(h.__file__)")

    inside = "import ecasq_comm.hooks, ecasq_comm.backends.cpu._codec"
    subprocess.run([python, "-c", inside], cwd=ROOT, check=True)  # the sources must not hide it

    shutil.copytree(ROOT / "examples", home / "examples")
    (home / "script.py").write_text("import sys; print('ran with', sys.argv[1:])")
    run(python, "-c", "import numpy; numpy.save('x.npy', numpy.random.randn(9000))")
    launch = [python, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node", "2"]
    assert "instruction set" in run("ecasq", "info")
    assert "vnmse" in run("ecasq", "analyze", "x.npy", "--json")
    assert "ran with ['1']" in run("ecasq", "run", "script.py", "1")
    assert "fp16" in run(*launch, "--no-python", "ecasq", "bench", "--bucket-mib", "1")
    print(run(*launch, "examples/train_gpt.py", "--steps", "20"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        check(Path(folder).resolve(), from_git=sys.argv[1:] == ["git"])
