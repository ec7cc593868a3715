import json
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from ecasq_comm import load_config
from ecasq_comm._config_file import MAX_BYTES, MAX_DEPTH
from ecasq_comm.config import Config

ROOT = Path(__file__).parents[1]
EXPECTED = Config(bits=2.5, warmup_steps=1000, exchange="two_hop", refine=False)
YAML = "# réglages\nbits: 2.5\nwarmup_steps: 1000\nexchange: two_hop\nrefine: false\n"
OPTIONS = {"bits": 2.5, "warmup_steps": 1000, "exchange": "two_hop", "refine": False}
JSON = json.dumps(OPTIONS, indent="\t")


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "options.cfg"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return load


@pytest.mark.parametrize("text", [YAML, JSON], ids=["yaml", "json"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"], ids=["lf", "crlf", "cr"])
def test_encodings_and_line_endings(load, text, ending):
    text = text.replace("\n", ending)
    for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        assert load(text.encode(encoding)) == EXPECTED
        assert load(("\ufeff" + text).encode(encoding)) == EXPECTED
    assert load(text.encode("cp1252")) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        YAML.replace(": ", ":\t").replace("\n", " \t\n"),
        YAML.replace(": ", ":\xa0"),
        YAML.replace("two_hop", "\u201ctwo_hop\u201d"),
        YAML.replace("false", "No"),
        f"%YAML 1.2\n---\n{YAML}...\n---\n",
        "# 設定\n".encode("shift_jis") + YAML.encode(),
        f"base: &base {json.dumps(OPTIONS | {'bits': 8})}\necasq:\n  <<: *base\n  bits: 2.5\n",
        json.dumps(OPTIONS, separators=(",", ":")),
        "// note\n" + JSON.replace("false", 'false, /* a "b\n c */ // d'),
        json.dumps({"zero_optimization": {"stage": 2}, "path": "s3://a", "ecasq": OPTIONS}),
    ],
    ids=range(10),
)
def test_ways_of_writing_a_file(load, text):
    assert load(text) == EXPECTED


@pytest.mark.parametrize(
    "spelling", ["2.5", "2.50", "+2.5", "02.5", "25e-1", ".25E1", "'2.5'", "2,5", "!!float 2.5"]
)
def test_spellings_of_a_fraction(load, spelling):
    assert load(f"bits: {spelling}").bits == 2.5


@pytest.mark.parametrize(
    "spelling", ["1e3", "1.0E+3", "1000.0", "1_000", "01000", "0x3e8", '"1000"', "1,000", "1 000"]
)
def test_spellings_of_a_count(load, spelling):
    steps = load(f"warmup_steps: {spelling}").warmup_steps
    assert (type(steps), steps) == (int, 1000)


def test_a_large_seed_is_exact(load):
    assert load(f"seed: {2**64 - 1}").seed == 2**64 - 1


@pytest.mark.parametrize("text", ["# nothing\n", "{}", '{"ecasq": {}, "seed": 5}'])
def test_no_options_mean_the_defaults(load, text):
    assert load(text) == Config()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bitz: 4", "unknown option 'bitz'; did you mean 'bits'"),
        ("Warmup-Steps: 4", "did you mean 'warmup_steps'"),
        ("ecasq: {bit: 4}", "unknown option 'bit'; did you mean 'bits'"),
        ("ecasq:\nbits: 2", "'bits' belongs inside 'ecasq'"),
        ("bits: 4\nbits: 4", "line 2: the key 'bits' is repeated"),
        ('{"bits": 4, "bits": 2}', "the key 'bits' is repeated"),
        ("exchange: allgather", "'exchange' cannot be 'allgather'; did you mean 'all_gather'"),
        ("backend: [cpu]", "'backend' cannot be"),
        ("bits: 16", "'bits' must be a number from 0.5 to 8, .* nearest valid is 8"),
        ("bits: 0", "nearest valid is 0.5"),
        ("bits: 1e999999999", "nearest valid is 8"),
        *((f"bits: {value}", "'bits' must be a number") for value in ("true", "nan", "", "[4]")),
        ("warmup_steps: 2.25", "'warmup_steps' must be a whole number .* nearest valid is 2"),
        ("warmup_steps: 1:30", "'warmup_steps' must be a whole number"),
        ("seed: -1", "'seed' must be"),
        ("ranks_per_node: 0", "'ranks_per_node' must be"),
        ("refine: maybe", "'refine' must be true or false"),
        ("\ufeff\n", "the file is empty"),
        ("- bits", "'key: value' pairs"),
        ("bits = 4", "'key: value' pairs"),
        ("[bits]: 4", "a key must be a word"),
        ("bits: 4\n---\nbits: 2", "line 3: a second document"),
        ('{"bits": 4', "not valid YAML or JSON"),
        ("a: &a [*a]", "names no finished anchor"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
    ],
)
def test_a_fault_is_one_line_that_names_the_file(load, text, message):
    with pytest.raises(ValueError, match=f"options.cfg: .*{message}") as raised:
        load(text)
    assert "\n" not in str(raised.value)


def test_loading_runs_no_code(load, tmp_path):
    with pytest.raises(ValueError, match=r"tag .* is not allowed"):
        load(f"bits: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']")
    assert not (tmp_path / "made").exists()


def test_limits(load):
    assert load(YAML + "#" * 100_000) == EXPECTED
    with pytest.raises(ValueError, match=f"at most {MAX_BYTES} bytes"):
        load(YAML + "#" * MAX_BYTES)
    with pytest.raises(ValueError, match=f"at most {MAX_DEPTH} levels"):
        load("[" * 100_000)
    doubling = "".join(f"k{i + 1}: &k{i + 1} [*k{i}, *k{i}]\n" for i in range(60))
    for text in ("k0: &k0 [1]\n" + doubling, "[" + "1," * 100_000 + "]"):
        with pytest.raises(ValueError, match="keys and values"):
            load(text)


def test_keywords_are_checked_like_a_file():
    assert Config(bits=np.float32(2.5), seed=np.int64(3)) == Config(bits=2.5, seed=3)
    with pytest.raises(ValueError, match="'bits' must be a number"):
        Config(bits=True)
    with pytest.raises(ValueError, match="unknown option 'sed'; did you mean 'seed'"):
        Config.from_options({"sed": 1})


def test_shipped_files_and_manual_match_the_options():
    configs = {path.name: load_config(path) for path in ROOT.glob("configs/ddp*.yaml")}
    assert configs["ddp.yaml"] == Config()
    assert configs["ddp_2bit.yaml"].bits == 2
    rows = re.findall(r"^\| `(\w+)` \| `(\S+)` \|", (ROOT / "docs/options.md").read_text(), re.M)
    assert [name for name, _ in rows] == [each.name for each in fields(Config)]
    assert Config(**{name: None if text == "None" else text for name, text in rows}) == Config()


def test_loading_imports_no_torch():
    code = "import sys, ecasq_comm; ecasq_comm.load_config; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_words_may_have_any_letter_case(load):
    config = load("exchange: Two_Hop\nbackend: CPU\ncoder: rANS\n")
    assert config == Config(exchange="two_hop", backend="cpu", coder="rans")
