import json
import math
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image

from benchmarks.convergence import qsgd, records, report
from benchmarks.convergence.__main__ import main, run_experiment
from benchmarks.convergence.experiment import load_experiment
from benchmarks.convergence.run import Run
from examples.gpt import GPT, read_text
from tests.ranks import RankError, device, socket_bytes

EXPERIMENTS = Path(__file__).parents[2] / "configs/experiments"
SHORT = ["seeds=0", "recipe.evaluate_every=100", "recipe.held_out=8", "recipe.batch=8"]
SMALL_GPT = [*SHORT, "recipe.steps=12", "recipe.architecture={layers: 1, width: 64}"]


class _Stopped(Exception):
    pass


def _run(name, changes, folder, only=None, stop=False):
    """Returns the bytes that the rank wrote. With `stop`, the job ends at its first checkpoint."""
    experiment = load_experiment(str(EXPERIMENTS / f"{name}.yaml"), changes)
    commit, before = Run._commit, socket_bytes()

    def commit_and_stop(self, keep):
        commit(self, keep)
        if stop:
            raise _Stopped

    try:
        with mock.patch.object(Run, "_commit", commit_and_stop):
            run_experiment(experiment, folder, device(), only)
    except _Stopped:
        return None
    return socket_bytes() - before


def _summary(folder):
    return json.loads((folder / "summary.json").read_text())["methods"]


def _curve(folder, slug="ecasq-4-bits"):
    return records.read(folder / f"{slug}.seed0.json")["curve"]


def test_every_method_learns_and_counts_its_bytes(ranks, tmp_path):
    ranks(2).run(_run, "gpt", SMALL_GPT, tmp_path)
    summary = _summary(tmp_path)
    start = _curve(tmp_path)[0]["loss"]
    assert all(figures["loss"][0] < 0.9 * start for figures in summary.values())
    assert abs(summary["ECASQ 4 bits"]["excess_percent"][0]) < 0.5
    values = 12 * sum(parameter.numel() for parameter in GPT(1, 64).parameters())
    bits = {name: 8 * figures["bytes"][0] / values for name, figures in summary.items()}
    assert 2 * 32 / 12 < bits.pop("PowerSGD rank 4") < 8
    expected = {"uncompressed": 32, "fp16": 16, "QSGD 4 bits": 4.06, "QSGD 2 bits": 2.06}
    expected |= {"ECASQ 4 bits": 4, "ECASQ 2 bits": 2, "ECASQ 1 bit": 1}
    assert bits == pytest.approx(expected, rel=0.01)
    assert (tmp_path / "loss.png").read_bytes().startswith(b"\x89PNG")

    # Started again, it trains nothing; with other settings, it refuses to mix the results.
    assert max(ranks(2).run(_run, "gpt", SMALL_GPT, tmp_path)) < values / 8
    assert _summary(tmp_path) == summary
    with pytest.raises(RankError, match="has other settings"):
        ranks(2).run(_run, "gpt", [*SMALL_GPT, "recipe.steps=13"], tmp_path)


@pytest.mark.parametrize("framework", ["ddp", "deepspeed"])
def test_a_stopped_run_resumes_from_its_checkpoint(ranks, tmp_path, framework):
    changes = [*SMALL_GPT, f"recipe.framework={framework}", "checkpoint_every=6"]
    changes.append("methods={uncompressed: {kind: uncompressed}, ECASQ 4 bits: {kind: ecasq}}")
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    ranks(2).run(_run, "gpt", changes, whole)
    for kind in ("uncompressed", "ecasq"):
        ranks(2).run(_run, "gpt", changes, broken, [kind], stop=True)
    first_half = _curve(broken)
    assert first_half[-1]["step"] == 6
    ranks(2).run(_run, "gpt", changes, broken)
    assert _curve(broken)[:2] == first_half
    assert _curve(broken, "uncompressed")[-1]["loss"] == _curve(whole, "uncompressed")[-1]["loss"]
    for key in ("step", "loss", "bytes"):
        assert _curve(broken)[-1][key] == pytest.approx(_curve(whole)[-1][key], rel=2e-3)
    assert not list(tmp_path.glob("*/*.checkpoints"))


LOCAL = ["recipe.steps=14", "local.period=4"]


def test_local_steps_with_every_way_of_sending(ranks, tmp_path):
    changes = [*SMALL_GPT, *LOCAL, "methods.bf16={kind: bf16, local: {}}"]
    ranks(2).run(_run, "local_gpt", changes, tmp_path)
    summary = _summary(tmp_path)
    start = _curve(tmp_path, "exact")[0]["loss"]
    assert all(figures["loss"][0] < 0.95 * start for figures in summary.values())
    assert all(0 < figures["compute_percent"][0] < 100 for figures in summary.values())
    # Three rounds, and a mean of the last two steps.
    values = 4 * sum(parameter.numel() for parameter in GPT(1, 64).parameters())
    expected = {"exact": 32, "bf16": 16, "QSGD 8 bits": 8.06, "QSGD 4 bits": 4.06}
    for name, bits in (expected | {"ECASQ 2 bits": 2, "ECASQ 1 bit": 1}).items():
        assert 8 * summary[name]["bytes"][0] / values == pytest.approx(bits, rel=0.01)
        assert abs(summary[name]["excess_percent"][0]) < 1


@pytest.mark.parametrize("name", ["local_lstm", "local_noisy_mlp"])
def test_stopped_local_steps_resume_in_the_middle_of_a_round(ranks, tmp_path, name):
    changes = [*SHORT, *LOCAL, "recipe.architecture={width: 64}", "checkpoint_every=9"]
    changes += ["recipe.held_out=64", "methods={ECASQ 4 bits: {kind: ecasq, local: {delay: 2}}}"]
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    ranks(2).run(_run, name, changes, whole)
    ranks(2).run(_run, name, changes, broken, stop=True)
    assert _curve(broken)[-1]["step"] == 9
    ranks(2).run(_run, name, changes, broken)
    assert _curve(broken)[-1]["loss"] == _curve(whole)[-1]["loss"] < _curve(whole)[0]["loss"]


def _two_methods_learn_alike(ranks, name, changes, folder):
    methods = "methods={uncompressed: {kind: uncompressed}, ECASQ 4 bits: {kind: ecasq}}"
    ranks(2).run(_run, name, [*SHORT, methods, *changes], folder)
    (start, *_, plain), coded = _curve(folder, "uncompressed"), _curve(folder)[-1]
    assert plain["loss"] < 0.98 * start["loss"]
    assert abs(coded["loss"] - plain["loss"]) < 0.3 * (start["loss"] - plain["loss"])
    assert coded["bytes"] < plain["bytes"] / 6


@pytest.mark.parametrize("name", ["gpt2_8gpu", "gpt2_8gpu_deepspeed"])
def test_gpt2_shrunk_to_a_cpu(ranks, tmp_path, name):
    (tmp_path / "corpus.txt").write_bytes(read_text()[:20_000])
    changes = [f"recipe.data={tmp_path / 'corpus.txt'}", "recipe.model=distilbert/distilgpt2"]
    changes += ["recipe.architecture={n_layer: 1, n_embd: 8, n_head: 2}", "recipe.context=4"]
    changes += ["recipe.steps=6", "recipe.learning_rate=0.05"]
    _two_methods_learn_alike(ranks, name, changes, tmp_path)


def test_resnet50_shrunk_to_a_cpu(ranks, tmp_path):
    random = np.random.default_rng(0)
    for part in ("train", "val"):
        for shade in (0, 128):
            (tmp_path / part / str(shade)).mkdir(parents=True)
            for index in range(8):
                pixels = shade + random.integers(128, size=(40, 30 + index, 3), dtype=np.uint8)
                Image.fromarray(pixels).save(tmp_path / part / str(shade) / f"{index}.jpg")
    changes = [f"recipe.data={tmp_path}", "recipe.image_size=32", "loader_workers=1"]
    changes += ["recipe.architecture={depths: [1, 1], hidden_sizes: [32, 64], embedding_size: 8}"]
    changes += ["recipe.steps=12", "recipe.learning_rate=0.05"]
    _two_methods_learn_alike(ranks, "resnet50_8gpu", changes, tmp_path / "results")


def test_cnn_on_digits(ranks, tmp_path):
    changes = ["recipe.steps=20", "recipe.batch=32", "recipe.held_out=100"]
    _two_methods_learn_alike(ranks, "cnn", changes, tmp_path)


def test_shipped_experiments_load_and_ablations_share_the_recipe():
    loaded = {path.stem: load_experiment(str(path), []) for path in EXPERIMENTS.glob("*.yaml")}
    assert loaded["gpt_ablations"].recipe == loaded["gpt_4_ranks"].recipe == loaded["gpt"].recipe
    assert loaded["gpt_link"].recipe.architecture == {"layers": 2, "width": 512}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("recipe.step=5", "unknown option 'step'; did you mean 'steps'"),
        ("methods.fp16.kind=fp8", "did you mean 'fp16'"),
        ("methods.fp16.bits=4", "fp16: unknown option 'bits'"),
        ("recipe.framework=deepspeed", "PowerSGD rank 4 is a DDP hook"),
        ("recipe.steps", "cannot set"),
        ("methods.fp16.local={}", "fp16: option 'period' is missing"),
    ],
)
def test_a_wrong_experiment_names_its_fault(change, message):
    with pytest.raises(ValueError, match=f"gpt.yaml: .*{message}"):
        load_experiment(str(EXPERIMENTS / "gpt.yaml"), [change])


def test_only_refuses_a_kind_that_no_method_has(capsys):
    arguments = ["convergence", str(EXPERIMENTS / "distilgpt2.yaml"), "--only", "ecasq", "qsgd"]
    with mock.patch("sys.argv", arguments), pytest.raises(SystemExit):
        main()
    message = "--only names ['qsgd'], but the kinds are ['ecasq', 'uncompressed']"
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("bits", [2, 4, 8])
def test_qsgd_is_unbiased_and_within_one_level(bits):
    generator = torch.Generator().manual_seed(0)
    x = torch.cat([torch.zeros(qsgd.BLOCK), torch.randn(701, generator=generator)])
    draws = [qsgd.decode(qsgd.encode(x, bits, generator), bits, len(x)) for _ in range(200)]
    errors = torch.stack(draws) - x
    assert errors.abs().max() <= x.abs().max() / (2 ** (bits - 1) - 1)
    assert errors.mean(0).square().mean() == pytest.approx(errors.square().mean() / 200, rel=0.25)


def test_methods_are_compared_seed_by_seed():
    def record(*losses):
        curve = [
            {"step": step, "loss": loss, "bytes": 0, "seconds": 10 * step, "cpu_seconds": 0}
            for step, loss in enumerate(losses)
        ]
        return {"setup": {"recipe": {"steps": 1}}, "curve": curve, "codec": {}}

    baseline = {0: record(9, 5, 1), 1: record(9, 2, 1), 2: record(9, 4, 1)}
    figures = report.summarize({1: record(9, 3, 1), 2: record(9, 5, 5)}, baseline)
    assert figures["excess_percent"] == [50, 25]
    assert figures["seconds_to_baseline"][0] == 15
    assert math.isnan(figures["seconds_to_baseline"][1])
