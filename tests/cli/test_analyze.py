import json
import os
import sys

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import ecasq_comm
from ecasq_comm.cli import analyze as module
from ecasq_comm.cli import main
from ecasq_comm.cli.tensor_files import read_tensors
from ecasq_comm.hooks import register

X = torch.randn(256, 200, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def analyze(capsys):
    def analyze(*argv):
        assert main(["analyze", *argv, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return analyze


def test_error_is_that_of_compress_and_the_lattice_that_of_theory(analyze, monkeypatch):
    monkeypatch.setattr(module, "_LATTICE_SAMPLE", 20_000)
    torch.save(X, "x.pt")
    results = analyze("x.pt", "--bits", "2", "4")
    assert [result["bits"] for result in results] == [2, 4]
    for result in results:
        y = ecasq_comm.decompress(ecasq_comm.compress(X, bits=result["bits"]))
        vnmse = float((y - X).square().sum() / X.square().sum())
        assert result["vnmse"] == pytest.approx(vnmse, rel=0.05)
        assert result["bits"] - 0.01 < result["bits_per_value"] <= result["bits"]
    # A fine lattice of step d has an error of d²/6, and a Gaussian's entropy less log2(d).
    assert results[1]["lattice_vnmse"] == pytest.approx(2 * np.pi * np.e / 4**4 / 6, rel=0.05)


def _hook_stats(n):
    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(n, 1, bias=False))
    state = register(model, bits=4)
    model(X.flatten()[:n]).sum().backward()  # its gradient is its input
    return state.stats()


@pytest.mark.parametrize("n", [800, 895, 896, 1000, 50_000])
def test_bits_and_error_are_those_of_the_hook(n, analyze, ranks):
    torch.save(X.flatten()[:n], "x.pt")
    (result,) = analyze("x.pt", "--bits", "4")
    stats = ranks(2).run(_hook_stats, n)[0]
    assert result["bits_per_value"] == stats.bits_per_value == (32 if n < 896 else 4)
    assert result["vnmse"] == pytest.approx(stats.vnmse, rel=0.15)
    assert (result["vnmse"] == 0) == (n < 896)


def test_the_coder_is_the_one_asked_for(analyze):
    torch.save(X, "x.pt")
    for bits, default in (("1.5", "rans"), ("2", "rice")):
        errors = {
            coder: analyze("x.pt", "--bits", bits, "--coder", coder)[0]["vnmse"]
            for coder in ("rice", "rans")
        }
        assert errors["rans"] < 0.95 * errors["rice"]
        assert analyze("x.pt", "--bits", bits)[0]["vnmse"] == errors[default]


def test_format_byte_order_and_layout_do_not_matter(analyze):
    array = X.numpy()
    torch.save(X, "x.pt")
    torch.save(X.T.contiguous().T.requires_grad_(), "strided.bin")
    torch.save(X, "legacy.pt", _use_new_zipfile_serialization=False)
    torch.save(X.to_sparse(), "sparse.pt")
    torch.save(torch.view_as_complex(X.view(-1, 2)), "complex.pt")
    torch.save({"model": [{"w": X, "count": torch.tensor(10**6)}], "name": "a"}, "nested.pt")
    np.save("x.npy", array)
    np.save("swapped.npy", np.asfortranarray(array.astype(">f4")))
    np.savez_compressed("x.npz", w=array, empty=np.zeros(0))
    save_file({"w": X, "empty": torch.zeros(0)}, "x.safetensors", metadata={"format": "pt"})
    errors = {name: analyze(name, "--bits", "3")[0]["vnmse"] for name in os.listdir()}
    assert errors == dict.fromkeys(errors, errors["x.pt"])


@pytest.mark.parametrize(
    "dtype",
    ["float16", "bfloat16", "float64", "float8_e4m3fn", "float8_e5m2", "int8", "int64", "bool"],
)
def test_each_dtype_is_read_exactly(dtype):
    x = (X * 10).to(getattr(torch, dtype))
    torch.save({"w": x}, "x.pt")
    save_file({"w": x}, "x.safetensors")
    for name in os.listdir():
        assert torch.equal(read_tensors(name)[0]["w"].double(), x.double().flatten())


@pytest.mark.parametrize("dtype", [">f2", ">f8", "g", ">i2", "<u4"])
def test_each_numpy_dtype_is_read_exactly(dtype):
    array = (X.abs() * 10).numpy().astype(dtype)
    np.save("x.npy", array)
    assert np.array_equal(read_tensors("x.npy")[0][""].numpy(), array.flatten())


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_error_does_not_depend_on_scale(analyze, scale):
    torch.save(X.double(), "x.pt")
    torch.save(X.double() * scale, "scaled.pt")
    plain, scaled = (analyze(name, "--bits", "4")[0]["vnmse"] for name in ("x.pt", "scaled.pt"))
    assert scaled == pytest.approx(plain, rel=0.05)


def test_zeros_and_a_bucket_smaller_than_its_frame_have_no_error(analyze):
    torch.save(torch.zeros(5000), "zeros.pt")
    torch.save(torch.tensor(1.5), "scalar.pt")
    assert analyze("zeros.pt", "--bits", "4", "--plot", "zeros.png")[0]["vnmse"] == 0
    (result,) = analyze("scalar.pt", "--bits", "4")
    assert (result["vnmse"], result["bits_per_value"]) == (0, 32)


def test_a_dict_in_several_buckets_names_its_worst_tensor(analyze, capsys, monkeypatch):
    monkeypatch.setattr(module, "_BUCKET_BYTES", X.nbytes + 1)
    torch.save({"a": X, "b_small": X / 1e4, "c": X, "d": X.bfloat16()}, "x.pt")
    (result,) = analyze("x.pt", "--bits", "4")
    assert result["worst_tensor"] == "b_small"
    assert 0 < result["vnmse"] < result["worst_vnmse"] < 0.2
    assert main(["analyze", "x.pt", "--bits", "4", "--plot", "x.png"]) == 0
    printed = capsys.readouterr().out
    assert "204,800 values in 4 tensors" in printed
    assert f"{result['worst_vnmse']:.3g} (b_small)" in printed
    with open("x.png", "rb") as image:
        assert image.read(4) == b"\x89PNG"


class _MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("made",)


def _cut(save):
    def write(name):
        save(name)
        os.truncate(name, os.path.getsize(name) // 2)

    return write


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("missing.pt", lambda name: None, "No such file"),
        ("folder", os.mkdir, "Is a directory"),
        ("empty.pt", lambda name: open(name, "w").close(), "it is empty"),
        ("text.npy", lambda name: np.savetxt(name, X[0]), "not a .pt"),
        ("code.pt", lambda name: torch.save({"x": _MakesAFolder()}, name), "could run code"),
        ("code.npy", lambda name: np.save(name, np.array([_MakesAFolder()])), "objects"),
        ("code.npz", lambda name: np.savez(name, x=np.array([_MakesAFolder()])), "Object"),
        ("cut.pt", _cut(lambda name: torch.save(X, name)), "cannot read"),
        ("cut.npy", _cut(lambda name: np.save(name, X)), "cannot read"),
        ("cut.safetensors", _cut(lambda name: save_file({"w": X}, name)), "cut short"),
        ("words.npy", lambda name: np.save(name, ["a"]), "no values"),
        ("none.pt", lambda name: torch.save({"step": 1}, name), "no values"),
        ("meta.pt", lambda name: torch.save(X.to("meta"), name), "meta device"),
        ("nan.pt", lambda name: torch.save({"w": X.log()}, name), "w holds inf or NaN"),
    ],
)
def test_a_wrong_file_gets_one_line_that_names_it(name, write, message, capsys):
    write(name)
    assert main(["analyze", name]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"ecasq analyze: {name}: ")
    assert message in line
    assert not os.path.exists("made")


def test_a_plot_that_cannot_be_made_says_why(capsys, monkeypatch):
    torch.save(X, "x.pt")
    for image in ("absent/x.png", "x.unknown"):
        assert main(["analyze", "x.pt", "--bits", "4", "--plot", image]) == 2
        assert image in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["analyze", "x.pt", "--bits", "4", "--plot", "x.png"]) == 2
    assert "needs matplotlib" in capsys.readouterr().err
