"""A bucket that has been sampled and solved once, and writes any of its parts as a frame."""

import math
from dataclasses import replace

import numpy as np
import numpy.typing as npt
import torch

from ...format import rans, rice
from ...format.base import BLOCK
from .. import margins
from ..interface import (
    Blocks,
    BucketQuantizer,
    Freedom,
    HostKernels,
    Job,
    Options,
    Plan,
    Policy,
    Share,
    Solution,
    Total,
    Written,
)
from ..policy import policy_for, rice_fits
from ..reference.steering import slack
from .rate import Demand, RateSearch, passes

Sums = npt.NDArray[np.float64]
ATTEMPTS = 4


def solve(
    kernels: HostKernels,
    x: torch.Tensor,
    share: Share,
    size: int,
    options: Options,
    job: Job,
    sums: Sums,
) -> Solution:
    """For a bucket whose frames have `size` bytes in all."""
    whole, parts = share.whole, share.parts
    largest = torch.finfo(x.dtype).max
    if options.coder == "rice":
        sample = _sample(whole, job.key)
        policy = policy_for(options, size, whole.blocks, parts, sample.blocks / whole.blocks)
        quantizer = kernels.quantizer(x, sample, policy, job.key)
        demand = _rice_demand(quantizer, whole, sample, parts, size)
        plan = _plan_rice(quantizer, demand, policy, 8.0 * size, options, job, sums)
        if plan is None or not _leaves_range(quantizer, plan, largest):
            return _Rice(quantizer, plan)
        options = replace(options, coder="rans")  # which sees every value, and can keep in range
    policy = policy_for(options, size, whole.blocks, parts)
    return _Rans(kernels.quantizer(x, whole, policy, job.key), policy, options, largest, sums)


def _cached_search(
    search: RateSearch,
    quantizer: BucketQuantizer,
    policy: Policy,
    budget: float,
    job: Job,
    sums: Sums | None,
) -> int | None:
    """Search from the cached λ. With `sums`, count the search and cache its result."""
    cache, shift = job.rate.numpy(), search.average_shift()
    cached = math.isfinite(cache[0])
    step = search.search(budget, round((cache[0] if cached else policy.first_guess) - shift))
    # A bucket of zeros, or one with inf or NaN, says nothing of the next one's λ.
    if (
        sums is not None
        and step is not None
        and quantizer.classes.blocks
        and quantizer.classes.finite
    ):
        sums[Total.SOLVES] += not cached or search.searched
        cache[0] = step + shift
    return step


def _sample(whole: Blocks, key: int) -> Blocks:
    """A block at random from each of SAMPLED_BLOCKS equal stretches."""
    count = margins.SAMPLED_BLOCKS
    if whole.blocks < 2 * count:
        return whole
    stretches = np.arange(count, dtype=np.int64)
    jitter = (stretches * 0x9E3779B1 + key) % 2**32 * whole.blocks >> 32
    chosen = (stretches * whole.blocks + jitter) // count
    starts, lengths = whole.starts.numpy()[chosen], whole.lengths.numpy()[chosen]
    tensors = torch.from_numpy(starts), torch.from_numpy(lengths)
    return Blocks(*tensors, int(lengths.sum()), whole.extent, 0)


def _rice_demand(
    quantizer: BucketQuantizer, whole: Blocks, sample: Blocks, parts: int, size: int
) -> Demand:
    classes, scale = quantizer.classes, whole.numel / sample.numel
    groups = parts * rice.groups(-(-whole.blocks // parts))
    fixed = parts * rice.HEADER_BYTES + groups * (rice.HEAD_BYTES + rice.entry_bytes(size // parts))
    unused = parts * slack(min(whole.numel // parts, rice.GROUP * BLOCK))
    return Demand(
        [blocks * scale for blocks in classes.blocks],
        [symbols * scale for symbols in classes.symbols],
        [parts] * len(classes.blocks),
        8 * fixed + margins.DESCRIPTOR_BITS * whole.blocks + unused,
    )


def _plan_rice(
    quantizer: BucketQuantizer,
    demand: Demand,
    policy: Policy,
    budget: float,
    options: Options,
    job: Job,
    sums: Sums,
) -> Plan | None:
    """Find λ with even levels, which are quick to price. Then run the solver at that λ, and search
    again if its levels win in any class.
    """
    search = RateSearch(quantizer, demand, policy, [Freedom.EVEN] * len(demand.blocks))
    step = _cached_search(search, quantizer, policy, budget, job, sums)
    if step is None:
        return None
    plan = search.plan(step, budget)
    freedom = Freedom.ANY if options.uneven else Freedom.EVEN
    wins = RateSearch(quantizer, demand, policy, [freedom] * len(demand.blocks)).uneven(step)
    if not any(wins):
        return plan
    search = RateSearch(quantizer, demand, policy, [freedom if w else Freedom.EVEN for w in wins])
    step = search.search(budget, step)
    return plan if step is None else search.plan(step, budget)


def _leaves_range(quantizer: BucketQuantizer, plan: Plan, largest: float) -> bool:
    classes = quantizer.classes
    return _is_high(quantizer, largest) and any(
        passes(exponent, peak, step, 7 if freedom == Freedom.ANY else 2, largest)
        for exponent, peak, (step, freedom) in zip(
            classes.exponents, classes.peaks, plan.coarse, strict=True
        )
    )


def _is_high(quantizer: BucketQuantizer, largest: float) -> bool:
    """Whether any level could come near `largest`, at any step."""
    return any(exponent + 16 > math.log2(largest) for exponent in quantizer.classes.exponents[:1])


class _Rice:
    def __init__(self, quantizer: BucketQuantizer, plan: Plan | None) -> None:
        self._quantizer, self._plan = quantizer, plan
        self._tables = 0 if plan is None else 2 * sum(f == Freedom.ANY for _, f in plan.coarse)

    def write(
        self, part: Blocks, members: torch.Tensor, job: Job, frame: torch.Tensor, keep: bool
    ) -> Written | None:
        plan = self._plan
        if plan is None:
            return None
        if not rice_fits(frame.shape[0], part.blocks, self._tables):
            even = [(step, Freedom.EVEN) for step, _ in plan.coarse]
            plan = replace(plan, coarse=even, fine=even)
        return self._quantizer.write_rice(part, plan, job.key, job.noise, frame, keep)


class _Rans:
    """A frame's length is known only once it is coded, so the plan leaves a margin."""

    def __init__(
        self,
        quantizer: BucketQuantizer,
        policy: Policy,
        options: Options,
        largest: float,
        sums: Sums,
    ) -> None:
        self._quantizer, self._policy, self._options, self._sums = quantizer, policy, options, sums
        self._largest = largest if _is_high(quantizer, largest) else math.inf
        self._first = True

    def write(
        self, part: Blocks, members: torch.Tensor, job: Job, frame: torch.Tensor, keep: bool
    ) -> Written | None:
        quantizer, policy, size = self._quantizer, self._policy, frame.shape[0]
        demand, margin = self._demand(part, members)
        freedoms = [Freedom.ANY if self._options.uneven else Freedom.EVEN] * len(demand.blocks)
        search, budget = RateSearch(quantizer, demand, policy, freedoms, self._largest), 8.0 * size
        step = _cached_search(
            search, quantizer, policy, budget, job, self._sums if self._first else None
        )
        self._first = False
        for attempt in range(ATTEMPTS):
            if step is None:
                break
            # Draws that have overrun are no longer uniform, so each attempt takes fresh ones.
            noise = replace(job.noise, high=job.noise.high ^ attempt)
            plan, chunk = search.plan(step, budget), margins.CHUNK_BLOCKS
            written = quantizer.write_rans(part, members, plan, chunk, job.key, noise, frame)
            if written.size <= size:
                return written
            self._sums[Total.OVERRUNS] += 1
            budget -= (8 * (written.size - size) + margin) * 2**attempt
            step = search.search(budget, step)
        return None

    def _demand(self, part: Blocks, members: torch.Tensor) -> tuple[Demand, float]:
        classes = self._quantizer.classes
        blocks, symbols = self._quantizer.census(members)
        between_blocks = margins.BLOCK_VARIANCE * min(self._options.bits / 2, 1) ** 2
        factors, variance = [], 0.0
        for mine, everyone, seen in zip(symbols, classes.symbols, classes.samples, strict=True):
            share = mine / everyone
            unseen = max(mine / seen - share, 0)
            factors.append(1 + margins.UNSEEN_LOSS / 16 * unseen if mine else 0.0)
            variance += mine * (margins.VALUE_VARIANCE * (unseen + 1 - share))
            variance += mine * (between_blocks * (1 - share) + margins.ROUNDING_VARIANCE)
        margin = margins.SIGMAS * math.sqrt(variance)

        count, chunks = sum(map(bool, blocks)), -(-sum(blocks) // margins.CHUNK_BLOCKS)
        fixed = rans.HEADER_BYTES + count * rans.CLASS_BYTES + 2
        fixed += 4 * rans.code_words(part.blocks, count) + chunks * (4 + 3 * self._policy.lanes)
        overhead = 8 * fixed + margins.CODER_LOSS * sum(symbols) + margin
        return Demand(blocks, symbols, factors, overhead), margin
