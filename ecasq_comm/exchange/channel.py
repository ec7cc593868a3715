"""One group and one device: where exchanges run, and the plans of the tensors that recur."""

import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import torch
import torch.distributed as dist

from ..codec import Codec, Memory
from ..config import Config
from .gather import GatherPlanner, WeightCoder
from .handshake import Agreement
from .parcels import Coder, FrameCodec
from .plans import Plan, Planner
from .stats import Tallies, Tally
from .stream import SideStream
from .worker import Worker, gloo_timeout

# DDP rebuilds its buckets and ZeRO varies them, so plans that go unused must be dropped: after
# this many steps, or, oldest first, beyond this many plans.
_IDLE_STEPS = 16
_MAX_PLANS = 4096


@dataclass
class _Entry:
    plan: Plan
    step: int  # of its latest use
    uses: int = 0  # in that step
    period: int = 1  # its uses in the step before


class Channel:
    def __init__(
        self,
        group: dist.ProcessGroup,
        device: torch.device,
        agreement: Agreement,
        config: Config,
        codec: FrameCodec | None,
    ) -> None:
        self._device, self._topology = device, agreement.topology
        self._exchange = self._topology.choose(config.exchange)
        self._flat_exchange = self._topology.anywhere().choose(
            "auto" if config.exchange == "hierarchical" else config.exchange
        )
        timeout = gloo_timeout(group, device)
        self.runner = (
            SideStream(group, device) if timeout is None else Worker(group, agreement.name, timeout)
        )
        weakref.finalize(self, self.runner.close)

        def codec_at(bits: float) -> FrameCodec:
            options = config.backend, config.refine, config.time_sharing, config.coder
            return codec or Codec(bits, *options)

        with self.runner.context():
            totals = Memory.new(device).totals
            self._coder = Coder(codec_at(config.bits), totals, config.cache_lambda)
            self._weight_coder = WeightCoder(codec_at(config.weight_bits or config.bits), device)
        self._entries: dict[Hashable, _Entry] = {}  # the least recently used first
        self._step = 0

    def planner(self, dtype: torch.dtype, replicated: bool = False) -> Planner:
        if replicated:  # nothing that is peculiar to this group may count, nor its past
            topology, coder = self._topology.anywhere(), replace(self._coder, cache_lambda=False)
            return Planner(topology, self._flat_exchange, coder, dtype, self._device)
        return Planner(self._topology, self._exchange, self._coder, dtype, self._device)

    def gather_planner(self, flat: torch.Tensor, difference: bool) -> GatherPlanner:
        return GatherPlanner(self._topology, self._exchange, self._weight_coder, flat, difference)

    def plan(self, key: Hashable, build: Callable[[], Plan]) -> tuple[Plan, int]:
        """The plan for `key`, and which of a step's tensors with that plan this one is."""
        entry = self._entries.pop(key, None)
        if entry is None:
            with self.runner.context():
                entry = _Entry(build(), self._step)
            if len(self._entries) >= _MAX_PLANS:
                del self._entries[next(iter(self._entries))]
        elif entry.step != self._step:
            entry = _Entry(entry.plan, self._step, period=entry.uses)
        self._entries[key] = entry
        entry.uses += 1
        return entry.plan, (entry.uses - 1) % entry.period

    def step(self) -> None:
        self._step += 1
        if self._step % _IDLE_STEPS == 0:
            since = self._step - _IDLE_STEPS
            self._entries = {key: e for key, e in self._entries.items() if e.step >= since}

    def tally(self) -> Tallies:
        """The codecs' running sums. On a GPU this waits for the side stream."""
        with self.runner.context():
            coders = self._coder, self._weight_coder
            return Tallies(*(Tally.of_codec(coder.totals.tolist()) for coder in coders))

    def clear_tally(self) -> None:
        with self.runner.context():
            self._coder.totals.zero_()
            self._weight_coder.totals.zero_()
