"""Stage 4 with Rice codes: a frame from values, group by group, and the terms of a frame."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch

from ...format import rice, sums
from ...format.base import BLOCK, CELLS_PER_STEP, DITHER_UNIT, MAX_EXPONENT, Noise, damaged
from ...format.draws import centred, mix
from ...format.rice import GROUP, LISTED, Group, Header, Table
from ..interface import Blocks, Plan, Written
from . import steering
from .histograms import Scales, column_sums, normalize, run_of, squared_unit
from .levels import reciprocal
from .rice_modes import MAX_K, mode_of
from .rounding import goes_up, to_even
from .steering import MAX_OFFSET, NOTHING, UNIT, Load, Steering

PROBED = 64  # values of a block that decide whether dither helps it
TABLES_UP_TO = 4  # a group with a larger offset is short of bytes, and takes even levels
REHEARSAL = 0x52454845  # turns a frame's noise into independent draws


@dataclass(frozen=True)
class _Coded:
    data: bytes
    error: float
    energy: float


class Writer:
    """Of one frame. `uneven` has the coarse and the fine choice of the classes that have tables."""

    def __init__(
        self,
        rows: torch.Tensor,
        part: Blocks,
        plan: Plan,
        header: Header,
        uneven: Mapping[tuple[int, bool], tuple[int, int]],
        time_share: bool,
    ) -> None:
        self._rows, self._part, self._plan, self._header = rows, part, plan, header
        self._uneven, self._time_share = uneven, time_share
        self._scales = Scales.of(rows, part.lengths)
        self._overruns = 0

    def write(self, frame: torch.Tensor) -> Written:
        part, header, size = self._part, self._header, len(frame)
        loads, exact = self._loads(self._glance()), self._loads(self._scales)
        runs = steering.runs(rice.groups(part.blocks), header.key)
        for run in runs:
            for index in run[-steering.LAST_GROUPS :]:
                loads[index] = exact[index]
        totals = [sum((loads[index] for index in run), NOTHING) for run in runs]
        first = rice.groups_at(size, part.blocks, len(header.tables))
        reserve = steering.slack(min(part.numel, GROUP * BLOCK))

        body, directory, error, energy = bytes(first), [0] * len(loads), 0.0, 0.0
        for run, total, budget in zip(
            runs, totals, steering.allot(totals, size - first), strict=True
        ):
            wheel = Steering(total, budget, reserve, -self._plan.weight / 65536)
            for index in run:
                offset = steering.time_shared(wheel.offset(), header.key, index, self._time_share)
                offset, coded = self._fit(index, offset, wheel.room(loads[index]), exact[index])
                wheel.record(loads[index], offset, len(coded.data))
                directory[index] = len(body) if coded.data else 0
                body, error, energy = body + coded.data, error + coded.error, energy + coded.energy
            body += bytes(wheel.left)
        body = rice.serialize_header(header, part.fingerprint, directory, size) + body[first:]
        frame.numpy().data[:] = body.ljust(size, b"\0")
        return Written(size, error, energy, self._overruns)

    def _glance(self) -> Scales:
        """Scales from a short run of one block in each span, which stands for the span."""
        part = self._part
        if part.blocks < steering.GLANCE_FROM:
            return self._scales
        blocks, key, span = torch.arange(part.blocks), self._header.key, steering.GLANCE_SPAN
        first = blocks - blocks % span
        chosen = (first + mix(first ^ key) % span).clamp(max=part.blocks - 1)
        whole = part.lengths[chosen] == BLOCK
        seen = run_of(chosen, key, steering.GLANCE) | ~whole[:, None]
        lengths = part.lengths[chosen].masked_fill(whole, steering.GLANCE)
        return Scales.of(self._rows[chosen].masked_fill(~seen, 0), lengths)

    def _loads(self, scales: Scales) -> list[Load]:
        ratios = scales.means - steering.base_steps(scales.means, self._plan.step, self._plan.cap)
        bits, slopes = (
            torch.split(each * self._part.lengths, GROUP)
            for each in steering.forecast(ratios.masked_fill(~scales.coded, -99))
        )
        return [Load(1, int(b.sum()), int(s.sum())) for b, s in zip(bits, slopes, strict=True)]

    def _fit(self, index: int, offset: int, room: int, load: Load) -> tuple[int, _Coded]:
        """Code a group in `room` bytes, at `offset` if that will do.

        Where room is short, the offset is found by rehearsals with other draws, so that it does not
        depend on the group's own. Only if the real coding overruns all the same is it done again.
        """
        values = int(self._part.lengths[GROUP * index : GROUP * (index + 1)].sum())
        likely = load.bits - min(offset, 0) * UNIT // 8 * values
        rehearse = likely + 3 * UNIT // 2 * values > 8 * UNIT * room
        noise, least = self._header.noise, 1
        while True:
            draws = replace(noise, high=noise.high ^ REHEARSAL) if rehearse else noise
            coded = self._code(index, offset, draws)
            over = 8 * (len(coded.data) - room) + (steering.slack(values) if rehearse else 0)
            if over > 0 and offset < MAX_OFFSET:
                self._overruns += not rehearse
                offset = min(offset + max(8 * over // values, least), MAX_OFFSET)
                least += least // 2 + (least < 2)
            elif rehearse:
                rehearse = False
            else:
                return offset, coded

    def _code(self, index: int, offset: int, noise: Noise) -> _Coded:
        header, scales = self._header, self._scales
        blocks = torch.arange(self._part.blocks)[GROUP * index : GROUP * (index + 1)]
        if not scales.peaks[blocks].any():
            return _Coded(b"", 0.0, 0.0)
        top, choices = self._choose(blocks.tolist(), offset)
        codes = torch.zeros(len(blocks), BLOCK, dtype=torch.int64)
        group, error, energy = Group(offset, top, choices, [], [], codes), 0.0, 0.0
        lengths = self._part.lengths[blocks].tolist()
        for place, (block, draws) in enumerate(zip(blocks, centred(noise, blocks), strict=True)):
            if not scales.coded[block]:
                group.modes.append(rice.EMPTY if scales.peaks[block] == 0 else rice.NAN)
                group.dithered.append(False)
                continue
            quantizer, exponent = group.quantizer(header, place), int(scales.exponents[block])
            unit = quantizer.cell if isinstance(quantizer, Table) else quantizer
            y = normalize(self._rows[block], exponent) * reciprocal(unit - 8 * exponent)
            length, guess = lengths[place], int(scales.means[block]) - unit + 9
            if isinstance(quantizer, Table):
                symbols, dithered, guess = _to_table(y, draws, quantizer), True, guess - 16
                noises = draws * (quantizer.dither * DITHER_UNIT * 2.0**-32)
                variance = float((quantizer.level_of(symbols) + noises - y)[:length].square().sum())
            else:
                symbols, variance = to_even(y, draws), _variance(y, length)
                dithered = 12 * variance > length and not scales.zeros[block]
                variance = length / 12 if dithered else variance
            codes[place] = rice.fold(symbols, draws)
            group.modes.append(mode_of(codes[place, :length], min(max(guess >> 3, 0), MAX_K)))
            group.dithered.append(dithered)
            error += variance * squared_unit(unit)
            energy += float(y.double().square().sum()) * squared_unit(unit)
        return _Coded(rice.serialize_group(group, lengths), error, energy)

    def _choose(self, blocks: Sequence[int], offset: int) -> tuple[int, list[int]]:
        """A group's top octave, and each block's choice of levels."""
        header, scales = self._header, self._scales
        choices, octaves = [0] * len(blocks), {}
        for place, block in enumerate(blocks):
            if not scales.coded[block]:
                continue
            # At a finer step than this, the block's largest code would not fit in 16 bits.
            finest = 8 * (math.frexp(scales.peaks[block])[1] - 15) + 1
            kind = int(scales.exponents[block]), bool(scales.zeros[block])
            choice = self._uneven.get(kind, (0, 0))[offset < 0] if offset <= TABLES_UP_TO else 0
            base = int(steering.base_steps(scales.means[block], header.step, self._plan.cap))
            if choice and header.tables[choice - 1].cell + 15 >= finest:
                choices[place] = choice
            elif (step := max(base, finest - offset)) != header.step:
                octaves[place] = (step - header.phase + 7) >> 3
        top = max(octaves.values(), default=0)
        for place, octave in octaves.items():
            choices[place] = 1 + len(header.tables) + top - octave
        return top, choices


def _variance(steps: torch.Tensor, length: int) -> float:
    """Of rounding a block without dither, as its first values have it. With dither it is 1/12."""
    distances = (steps[:PROBED] - steps[:PROBED].round()).abs()
    return (
        float(column_sums((distances - distances * distances)[None])) * length / min(length, PROBED)
    )


def _to_table(cells: torch.Tensor, draws: torch.Tensor, table: Table) -> torch.Tensor:
    listed = table.level_of(torch.arange(-LISTED, LISTED + 1))
    whole = cells.floor().long()
    inside = whole.clamp(listed[0], listed[-1])
    below = torch.searchsorted(listed, inside, right=True) - 1 - LISTED
    below += (whole - inside) // CELLS_PER_STEP
    lower = table.level_of(below)
    return below + goes_up(cells - lower.float(), table.level_of(below + 1) - lower, draws)


def read(data: bytes, blocks: Blocks, weight: float, dtype: torch.dtype) -> torch.Tensor:
    """[blocks, BLOCK]: the terms of a body."""
    header, directory = rice.parse_header(data, blocks.blocks)
    terms = torch.zeros(blocks.blocks, BLOCK, dtype=dtype)
    for at, members in zip(directory, torch.split(torch.arange(blocks.blocks), GROUP), strict=True):
        group = rice.parse_group(data, at, blocks.lengths[members].tolist())
        for place, draws in enumerate(centred(header.noise, members)):
            mode, dither = group.modes[place], float(group.dithered[place])
            if mode == rice.NAN:
                terms[members[place]] = torch.nan
            elif mode != rice.EMPTY or dither:
                levels, unit = (
                    rice.unfold(group.codes[place], draws),
                    group.quantizer(header, place),
                )
                if isinstance(unit, Table):
                    levels, dither = unit.level_of(levels), dither * unit.dither * DITHER_UNIT
                    unit = unit.cell
                if abs(unit >> 3) > MAX_EXPONENT[dtype.itemsize]:
                    raise damaged("a scale is out of range")
                terms[members[place]] = sums.terms(levels, draws, dither, unit, weight, dtype)
    return terms
