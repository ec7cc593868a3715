"""The launches that encode a batch, which are as many for any number and size of frames.

The host never learns how a frame is going, so it makes every launch that the frame might need.
Those that it does not need find so in its record, and return at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..interface import Job, Options
from ..transfer import upload
from . import histograms, levels, packed
from .batches import Planned
from .constants import BINS, BLOCK, FEW_LANES, GROUP
from .launch import Tiles, as_bits, parts
from .rans import planning, rounding, states
from .rans import tables as rans_tables
from .rans import writer as rans_writer
from .rice import steering
from .rice import tables as rice_tables
from .rice import writer as rice_writer
from .workspace import (
    BUCKET_LENGTH,
    CLASS_LENGTH,
    ESTIMATE_LENGTH,
    FRAME_LENGTH,
    MOMENTS,
    SLOTS,
    WINDOW,
    Work,
)


class _Task(NamedTuple):
    tiles: Tiles
    planned: Planned
    options: Options
    work: Work
    x: torch.Tensor
    buffer: torch.Tensor
    rates: torch.Tensor  # by bucket
    totals: torch.Tensor
    largest: int  # the bits of the dtype's largest number


def encode(
    tiles: Tiles,
    planned: Planned,
    options: Options,
    x: torch.Tensor,
    jobs: Sequence[Job],
    totals: torch.Tensor,
    buffer: torch.Tensor,
) -> None:
    work, largest = _workspace(planned, options, x, jobs), as_bits(torch.finfo(x.dtype).max)
    if cached := [jobs[leader].rate for leader in planned.leaders]:
        rates = cached[0] if len(cached) == 1 else torch.cat(cached)
        task = _Task(tiles, planned, options, work, x, buffer, rates, totals, largest)
        _solve(task)
        (_write_rice if options.coder == "rice" else _write_rans)(task)
        if len(cached) > 1:
            torch._foreach_copy_(cached, rates.split_with_sizes([1] * len(cached)))
    packed.pack((len(jobs),), planned.placed.index, work, x, buffer, totals, largest)


def _solve(task: _Task) -> None:
    planned, options, work, tile = task.planned, task.options, task.work, task.tiles.problems
    for step in (histograms.measure, histograms.sample):
        step((planned.tiles,), planned.placed.index, work, task.x, _kinds(task.x))
    by_class = len(planned.leaders), parts(planned.most_classes, task.tiles.classes)
    histograms.accumulate(by_class, work, task.tiles.classes)
    terms = task.rates, task.largest, int(options.uneven), int(options.refine)
    for again in range(2):
        grid = len(planned.leaders), parts(int(WINDOW) * planned.most_classes, tile), 2 - again
        levels.solve(grid, work, *terms, again, options.coder == "rice", tile)


def _write_rice(task: _Task) -> None:
    _, planned, options, work, x, buffer, rates, totals, largest = task
    placed, time_share = planned.placed, int(options.time_share)
    index, by_group = placed.index, (placed.groups,)
    sizes = _empty(x, 2 * int(steering.TRIALS) * placed.groups)
    places = _empty(x, 2 * placed.groups)
    steering.plan_rice((len(planned.leaders),), work, rates, totals, time_share)
    steering.glance(by_group, index, work, x, buffer, largest)
    steering.rehearse(by_group, index, work, x, buffer, sizes, largest)
    steering.steer((placed.frames,), index, work, buffer, sizes, places, totals, time_share)
    rice_writer.write_groups(by_group, index, work, x, buffer, places, totals, largest)


def _write_rans(task: _Task) -> None:
    tiles, planned, options, work, x, buffer, rates, totals, _ = task
    placed, time_share = planned.placed, int(options.time_share)
    blocks, by_group, by_frame = int(GROUP) * placed.groups, (placed.groups,), (placed.frames,)
    chunks = planning.Chunks(
        order=_empty(x, blocks),
        recipes=_empty(x, int(BLOCK) * blocks),
        raws=_empty(x, int(BLOCK) * blocks, torch.int16),
        rests=_empty(x, blocks),
        heads=_empty(x, int(FEW_LANES) * placed.groups),
        ends=_empty(x, placed.groups),
        moments=_empty(x, 2 * placed.groups, torch.float64),
    )
    state = placed.index, work, chunks
    by_class = parts(planned.most_classes, tiles.classes), placed.frames
    planning.collect(by_class, *state, buffer, tiles.classes)
    planning.plan_rans(by_frame, placed.index, work, buffer, rates, totals, time_share)
    for attempt in range(int(rans_writer.ATTEMPTS)):
        rounding.quantize(by_group, *state, x, buffer, attempt)
        by_chunk = parts(placed.chunks, tiles.chunks), placed.frames
        states.encode(by_chunk, *state, buffer, tiles.chunks)
        rans_writer.review(by_frame, *state, buffer, totals, attempt, time_share)
    rans_writer.emit(by_group, *state, buffer, totals)


def _kinds(x: torch.Tensor) -> int:
    """A power of two that holds two kinds of block for each exponent of the dtype."""
    return 8192 if x.dtype == torch.float64 else 1024


def _empty(x: torch.Tensor, length: int, dtype: torch.dtype = torch.int32) -> torch.Tensor:
    return torch.empty(length, dtype=dtype, device=x.device)


def _workspace(planned: Planned, options: Options, x: torch.Tensor, jobs: Sequence[Job]) -> Work:
    keys = [(key, noise.low, noise.high, noise.flip) for key, noise, _ in jobs]
    buckets, problems = len(planned.leaders), int(SLOTS) * planned.classes
    # These lengths are even, so that each part is aligned as the kernels were compiled to expect.
    zeroed = [
        buckets * int(BUCKET_LENGTH),
        buckets * _kinds(x),
        planned.classes * int(CLASS_LENGTH),
        len(jobs) * int(FRAME_LENGTH),
    ]
    zeros = torch.zeros(sum(zeroed), dtype=torch.int64, device=x.device)
    found, census, classes, progress = zeros.split_with_sizes(zeroed)
    table = rice_tables.LENGTH if options.coder == "rice" else rans_tables.LENGTH
    return Work(
        *planned.tensors,
        upload(np.array(keys, np.uint32).view(np.int32), x.device),
        found,
        census,
        classes,
        progress,
        codes=_empty(x, int(GROUP) * planned.tiles),
        peaks=_empty(x, int(GROUP) * planned.tiles, torch.float64),
        moments=_empty(x, 2 * int(BINS) * int(MOMENTS) * planned.classes, torch.float64),
        estimates=_empty(x, int(ESTIMATE_LENGTH) * problems, torch.float64),
        tables=_empty(x, int(table) * problems, torch.int16),
    )
