"""`ecasq run`, as users start it."""

import json
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.hooks.launchers import TORCHRUN, deepspeed_launcher, launch
from tests.hooks.workload import needs

ECASQ = shutil.which("ecasq", path=sysconfig.get_path("scripts"))

REPORT = """
import json, pickle, sys
import neighbour

class Mine: ...

assert isinstance(pickle.loads(pickle.dumps(Mine())), Mine)
print(json.dumps([__name__, __file__, sys.argv, sys.path[0], "torch" in sys.modules]))
sys.exit(7)
"""

# Knows nothing of us, but for the config's entry. Rank r's gradient is r + 1 times a fixed vector.
UNCHANGED = """
import argparse, json, os, pathlib, sys
assert "deepspeed" not in sys.modules
import deepspeed, torch
deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False

parser = deepspeed.add_config_arguments(argparse.ArgumentParser())
parser.add_argument("--local_rank", type=int)
args = parser.parse_args()
given = args.local_rank
torch.manual_seed(0)
model, x = torch.nn.Linear(50_000, 1, bias=False), torch.randn(50_000)
before = model.weight.detach().clone()
optimizer = torch.optim.SGD(model.parameters(), lr=1.0)
engine, *_ = deepspeed.initialize(args=args, model=model, optimizer=optimizer)
engine.backward(engine(x.to(engine.device) * (engine.global_rank + 1)).sum())
engine.step()
error = (before - model.weight.cpu() - 1.5 * x).square().sum() / (1.5 * x).square().sum()
pathlib.Path(f"rank{engine.global_rank}").write_text(json.dumps([given, error.item()]))
"""


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=60)


def test_the_script_sees_what_python_would_show_it(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code/neighbour.py").touch()
    (tmp_path / "code/train.py").write_text(REPORT)
    words = ["code/train.py", "-h", "--bits", "2", "--", "two words"]
    plain, ours = run(sys.executable, *words, cwd=tmp_path), run(ECASQ, "run", *words, cwd=tmp_path)
    assert (ours.returncode, ours.stdout) == (7, plain.stdout)
    assert "never imported DeepSpeed" in ours.stderr


def test_failures_are_reported(tmp_path):
    missing = run(ECASQ, "run", "train.py", cwd=tmp_path)
    assert missing.returncode == 2
    assert "cannot read train.py" in missing.stderr
    (tmp_path / "train.py").write_text("raise ValueError('from the script')")
    failed = run(ECASQ, "run", "train.py", cwd=tmp_path)
    assert failed.returncode == 1
    assert 'train.py", line 1' in failed.stderr
    assert "ValueError: from the script" in failed.stderr


@needs("deepspeed")
@pytest.mark.parametrize("launcher", ["torchrun", "deepspeed"])
def test_an_unchanged_script_is_compressed(tmp_path, launcher):
    (tmp_path / "train.py").write_text(UNCHANGED)
    config = {"train_batch_size": 2, "gradient_clipping": 0.0, "ecasq": {"bits": 4}}
    (tmp_path / "ds.json").write_text(json.dumps(config))
    start = (
        [*TORCHRUN, "-m", "ecasq_comm"]
        if launcher == "torchrun"
        else [*deepspeed_launcher(), ECASQ]
    )
    output = launch(*start, "run", "train.py", "--deepspeed_config", "ds.json", cwd=tmp_path)
    assert output.count("ecasq: compressing") == 1
    (first, error), (second, same) = (json.loads((tmp_path / f"rank{r}").read_text()) for r in "01")
    assert [first, second] == ([0, 1] if launcher == "deepspeed" else [None, None])
    assert 1e-4 < error == same < 0.02
