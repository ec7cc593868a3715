"""`ecasq analyze`: the error that each budget leaves on a file's tensors."""

import json
import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass

import torch

from ..config import Config
from ..exchange import round_trip
from ..solver.baselines import lattice_vnmse
from .table import print_table
from .tensor_files import read_tensors

_BUCKET_BYTES = 25 << 20  # DDP's default
_LATTICE_SAMPLE = 1 << 18  # values of a bucket; tuning the lattice sorts them


@dataclass(frozen=True)
class Result:
    bits: float
    vnmse: float
    bits_per_value: float
    lattice_vnmse: float
    worst_tensor: str
    worst_vnmse: float


def analyze(
    file: str,
    budgets: list[float],
    coder: str,
    backend: str,
    seed: int,
    as_json: bool,
    plot: str | None,
) -> None:
    tensors, skipped = read_tensors(file)
    if skipped:
        print(f"ecasq analyze: integer tensors left out: {len(skipped)}", file=sys.stderr)
    results = [
        _measure(tensors, Config(bits=bits, seed=seed, backend=backend, coder=coder))
        for bits in budgets
    ]
    if plot:
        _plot(results, file, plot)
    if as_json:
        print(json.dumps([asdict(result) for result in results], indent=2))
        return
    values = sum(len(x) for x in tensors.values())
    print(f"{file}: {values:,} values in {len(tensors)} tensor{'s' * (len(tensors) > 1)}\n")
    rows = [["budget", "bits a value", "vNMSE", "ideal lattice", "worst tensor"]] + [
        [
            f"{result.bits:g}",
            f"{result.bits_per_value:.3f}",
            f"{result.vnmse:.3g}",
            f"{result.lattice_vnmse:.3g}",
            f"{result.worst_vnmse:.3g} ({result.worst_tensor})",
        ]
        for result in results
    ]
    print_table([row if len(tensors) > 1 else row[:-1] for row in rows])


def _buckets(tensors: dict[str, torch.Tensor]) -> Iterator[list[str]]:
    """Groups of names, filled as DDP fills its buckets: one dtype each, until they are full."""
    for dtype in dict.fromkeys(x.dtype for x in tensors.values()):
        names: list[str] = []
        size = 0
        for name, x in tensors.items():
            if x.dtype == dtype:
                names.append(name)
                size += x.nbytes
            if size >= _BUCKET_BYTES:
                yield names
                names, size = [], 0
        if names:
            yield names


def _measure(tensors: dict[str, torch.Tensor], config: Config) -> Result:
    # Squares are summed in this unit, so that they neither overflow nor vanish in fp64.
    unit = max(float(x.abs().max()) for x in tensors.values()) or 1.0
    errors, energies = {}, {}
    sent, lattice_error = 0, 0.0
    for number, names in enumerate(_buckets(tensors)):
        flat = torch.cat([tensors[name] for name in names])
        sizes = [len(tensors[name]) for name in names]
        lattice_error += _lattice_error(flat, unit, config.bits)
        sent += round_trip(flat, sizes, config, number)
        for name, decoded in zip(names, torch.split(flat, sizes), strict=True):
            exact = tensors[name].double() / unit
            energies[name] = float(exact @ exact)
            errors[name] = float((decoded.double() / unit).sub_(exact).square_().sum())

    energy = sum(energies.values()) or 1.0
    relative = {name: errors[name] / (energies[name] or 1.0) for name in tensors}
    worst = max(relative, key=relative.__getitem__)
    return Result(
        bits=config.bits,
        vnmse=sum(errors.values()) / energy,
        bits_per_value=8 * sent / sum(len(x) for x in tensors.values()),
        lattice_vnmse=lattice_error / energy,
        worst_tensor=worst,
        worst_vnmse=relative[worst],
    )


def _lattice_error(flat: torch.Tensor, unit: float, bits: float) -> float:
    """The bucket's squared error. A sample gives that well, though it misses the outliers."""
    sample = flat
    if len(flat) > _LATTICE_SAMPLE:
        generator = torch.Generator().manual_seed(0)
        sample = flat[torch.randint(len(flat), (_LATTICE_SAMPLE,), generator=generator)]
    sample = sample.double() / unit
    return lattice_vnmse(sample, bits) * float(sample.square().mean()) * len(flat)


def _plot(results: list[Result], title: str, path: str) -> None:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("--plot needs matplotlib: pip install matplotlib") from None

    results = sorted(results, key=lambda result: result.bits)
    budgets = [result.bits for result in results]
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(budgets, [result.vnmse for result in results], "o-", label="ECASQ")
    axes.plot(budgets, [result.lattice_vnmse for result in results], "x--", label="ideal lattice")
    if any(result.worst_vnmse != result.vnmse for result in results):
        axes.plot(budgets, [result.worst_vnmse for result in results], ".:", label="worst tensor")
    if any(result.vnmse for result in results):
        axes.set_yscale("log")
    axes.set(xlabel="bits a value", ylabel="vNMSE")
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    axes.legend()
    try:
        figure.savefig(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
