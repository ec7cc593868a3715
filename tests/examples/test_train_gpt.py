import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from examples import gpt

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_a_copy_outside_the_checkout_trains_on_a_named_file(tmp_path):
    for name in ("gpt.py", "train_gpt.py"):
        shutil.copy(EXAMPLES / name, tmp_path)
    (tmp_path / "book.txt").write_bytes(gpt.read_text()[:200_000])
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    script = ["train_gpt.py", "--text", "book.txt", "--steps", "30"]
    printed = subprocess.check_output([*launch, *script], cwd=tmp_path, text=True, timeout=250)
    rows = re.findall(r"^(?:uncompressed|ECASQ) +([\d.]+) +([\d.]+) +([\d.]+)$", printed, re.M)
    (plain, _, plain_sent), (loss, bits, sent) = (map(float, row) for row in rows)
    assert plain < 0.6 * math.log(gpt.VOCABULARY)
    assert loss == pytest.approx(plain, rel=0.005)
    assert 3.9 < bits <= 4
    assert sent == pytest.approx(plain_sent / 8, rel=0.02)


@pytest.mark.parametrize(
    ("content", "message"), [(None, "No such file"), (b"", "too short"), (b"a" * 650, "torchrun")]
)
def test_a_wrong_start_says_why(content, message, tmp_path, monkeypatch, capsys):
    if content is not None:
        (tmp_path / "book.txt").write_bytes(content)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.delenv("RANK", raising=False)
    monkeypatch.setattr(sys, "argv", ["train_gpt.py", "--text", str(tmp_path / "book.txt")])
    import train_gpt

    with pytest.raises(SystemExit, match="2"):
        train_gpt.main()
    assert message in capsys.readouterr().err


def test_no_held_out_token_is_trained_on():
    training, held_out = gpt.split(torch.arange(100_000))
    assert len(training) == 9 * len(held_out) > 0
    assert not torch.isin(held_out, training).any()


def test_the_model_cannot_see_the_future():
    torch.manual_seed(0)
    model, logits = gpt.GPT(layers=2, width=16), []
    model.head.register_forward_hook(lambda module, inputs, output: logits.append(output))
    first = torch.randint(255, (1, 17))
    model(first)
    model(first + (torch.arange(17) >= 8))
    assert torch.equal(logits[0][:, :8], logits[1][:, :8])
    assert not torch.equal(logits[0][:, 8], logits[1][:, 8])
