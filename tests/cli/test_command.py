import subprocess
import sys
from importlib import metadata

import pytest
import torch

from ecasq_comm.backends import describe
from ecasq_comm.cli import info, main
from ecasq_comm.cli.arguments import parse


@pytest.mark.parametrize("command", [[], ["info"], ["analyze"], ["bench"], ["run"]])
def test_help_loads_neither_torch_nor_numpy(command):
    line = [sys.executable, "-X", "importtime", "-m", "ecasq_comm", *command, "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert done.stdout.startswith(" ".join(["usage: ecasq", *command]))
    imported = {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"torch", "numpy"}


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ([], "COMMAND"),
        (["analyse"], "invalid choice"),
        (["run"], "SCRIPT"),
        (["analyze", "x.pt", "--bits", "9"], "--bits: must be a number from 0.5 to 8"),
        (["bench", "--repeats", "0"], "--repeats: must be a whole number"),
    ],
)
def test_a_wrong_command_line_gets_one_line(argv, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(argv)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_run_passes_all_arguments_on_as_they_are():
    theirs = ["--help", "--", "--version", "run", "-x", "--local_rank=5"]
    options = parse(["run", "train.py", *theirs])
    assert (options.script, options.args) == ("train.py", theirs)
    assert parse(["--local_rank=1", "run", "train.py", "a"]).args == ["--local_rank=1", "a"]
    assert parse(["--local_rank=1", "bench"]).command == "bench"


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"ecasq-comm {metadata.version('ecasq-comm')}\n"


def test_info_shows_back_ends_versions_and_what_is_missing(capsys, monkeypatch):
    monkeypatch.setitem(info._OPTIONAL, "absent-package", "a test")
    assert main(["info"]) == 0
    printed = capsys.readouterr().out
    assert set(describe()) == {"reference", "cpu", "triton"}
    for expected in (*describe().values(), torch.__version__, "gloo", "needed only for a test"):
        assert expected in printed
