"""The check that a device's kernels pass before they are trusted with a dtype and a coder."""

from dataclasses import replace

import torch

from .. import backends
from ..backends import Unavailable
from ..backends.interface import Backend, Batch, Job, Options, Sum, Total, on_host
from ..format.envelope import budget_bytes
from .layout import Layout
from .random_key import RandomKey

_SIZES = (1500, 41, 700)  # whole and short blocks; a tiny frame is made of the second alone
_BITS = 4.0
_MORE_ERROR = 3.0  # than the host's; so few values leave the two encoders some way apart
_CURE = "try the Triton that came with your torch, or another from 3.4 on"

_verdicts: dict[tuple[torch.device, torch.dtype, str], str | None] = {}


def verify(backend: Backend, device: torch.device, dtype: torch.dtype, coder: str) -> None:
    """Raises `Unavailable`. The first call compiles the kernels, and waits for the device."""
    key = device, dtype, coder
    if key not in _verdicts:
        try:
            _verdicts[key] = _compare(
                backend, device, dtype, Options(_BITS, coder, True, True, True)
            )
        except Exception as error:  # of a compiler or a driver, which may raise anything
            last_line = ["", *str(error).strip().splitlines()][-1]
            _verdicts[key] = f"fail to compile or run ({type(error).__name__}: {last_line})"
    if verdict := _verdicts[key]:
        raise Unavailable(f"the kernels of {backend} {verdict}; {_CURE}")


@on_host
def _compare(
    backend: Backend, device: torch.device, dtype: torch.dtype, options: Options
) -> str | None:
    """What is wrong, if anything, with two frames from each side and with their sums."""
    host, x = backends.load("auto", torch.device("cpu")), _known_values().to(dtype)
    spans = [(0, _SIZES[0]), (sum(_SIZES[:2]), _SIZES[2])], [(_SIZES[0], _SIZES[1])]
    here, there = ([Layout.of_spans(each, side) for each in spans] for side in ("cpu", device))
    sizes = [budget_bytes(layout.numel, _BITS) for layout in here]
    batch, how = Batch(here, [0, sizes[0]], sizes), Sum(0.5, True)

    frames = torch.zeros(2, sum(sizes), dtype=torch.uint8)
    written = frames[0].to(device, copy=True)
    ours = _jobs(0, device)
    backend.encode(
        x.to(device), replace(batch, layouts=there), options, *ours, written, None, False
    )
    frames[0] = written.cpu()
    host.encode(x, batch, options, *_jobs(2, x.device), frames[1], None, False)

    expected, found = torch.zeros_like(x), torch.zeros_like(x, device=device)
    try:
        for number, rows in enumerate(frames.split_with_sizes(sizes, 1)):
            host.decode(rows, here[number], expected, how, options.coder, True, None)
            backend.decode(rows.to(device), there[number], found, how, options.coder, True, None)
    except ValueError as error:
        return f"do not agree with the host on the format ({error})"
    if not torch.equal(found.cpu().view(torch.uint8), expected.view(torch.uint8)):
        return "decode to other bits than the host"

    errors = []
    for row in frames:
        host.decode_batch(row, batch, expected, options.coder)
        errors.append(float((expected.double() - x.double()).square().sum()))
    if not errors[0] <= _MORE_ERROR * errors[1]:
        return f"err {errors[0] / errors[1]:.3g} times as much as the host"
    return None


def _known_values() -> torch.Tensor:
    """Two scales, an outlier and some exact zeros."""
    x = torch.randn(sum(_SIZES), generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    x[-_SIZES[2] :] /= 16
    x[77], x[300:400] = 200.0, 0.0
    return x


def _jobs(rank: int, device: torch.device) -> tuple[list[Job], torch.Tensor]:
    keys = [RandomKey(0, 0, stream, rank) for stream in range(2)]
    rates = [torch.full((1,), torch.nan, dtype=torch.float64, device=device) for _ in keys]
    totals = torch.zeros(len(Total), dtype=torch.float64, device=device)
    return [Job(k.shared, k.noise, rate) for k, rate in zip(keys, rates, strict=True)], totals
