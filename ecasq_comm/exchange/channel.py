"""One group and one device: the plans of the tensors that recur, and the codecs that they use."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch.futures import Future

from ..codec import Codec, Total
from ..config import Config
from .call import Call
from .payload import Coding, FrameCodec
from .plans import Plan, Planner
from .stats import Tallies, Tally
from .subgroup import Transport
from .topology import Topology

# DDP rebuilds its buckets and ZeRO varies them, so plans that go unused must be dropped: after
# this many steps, or, oldest first, beyond this many plans.
_IDLE_STEPS = 16
_MAX_PLANS = 4096
_RANS_SCRATCH = 4  # a GPU decodes each rANS frame on its own, and then adds them


@dataclass
class _Entry:
    plan: Plan
    step: int  # of its latest use
    uses: int = 0  # in that step
    period: int = 1  # its uses in the step before


class Channel(ABC):
    """A subclass runs the plans: `Worker` on a thread, `SideStreams` on a GPU."""

    def __init__(
        self,
        transport: Transport,
        device: torch.device,
        topology: Topology,
        config: Config,
        codec: FrameCodec | None,
        streams: int = 1,
    ) -> None:
        self.transport, self.topology, self._config = transport, topology, config
        self.exchange = topology.choose(config.exchange)
        options = config.backend, config.refine, config.time_sharing, config.coder
        budgets = config.bits, config.weight_bits or config.bits
        self._codecs = [codec or Codec(bits, *options) for bits in budgets]
        with self.exclusive():
            self._totals = torch.zeros(2, streams, len(Total), dtype=torch.float64, device=device)
        self._entries: dict[Hashable, _Entry] = {}  # the least recently used first
        self._step = 0

    @abstractmethod
    def submit(self, plan: Plan, call: Call) -> Future[torch.Tensor]:
        """Run a plan. All ranks start their collectives in the order of their calls."""

    @abstractmethod
    def close(self, at_once: bool = False) -> None:
        """Give back what the channel holds: `at_once`, or after what has been submitted."""

    def planning(self) -> AbstractContextManager[Any]:
        """For making the tensors of the plan that is submitted next."""
        return nullcontext()

    def exclusive(self) -> AbstractContextManager[Any]:
        """For work on tensors that all streams use."""
        return nullcontext()

    def coding(self, dtype: torch.dtype, weights: bool = False) -> Coding:
        config, totals = self._config, self._totals[int(weights)]
        codec, on_host = self._codecs[weights], totals.is_cpu and config.backend != "triton"
        rans = isinstance(codec, Codec) and codec.options.coder == "rans"
        scratch = _RANS_SCRATCH if rans and not totals.is_cpu else 0
        paired, cached = config.paired_rounding, config.cache_lambda
        return Coding(codec, dtype, totals, paired, cached, on_host, scratch)

    def planner(self, dtype: torch.dtype, replicated: bool = False) -> Planner:
        if not replicated:
            return Planner(self.topology, self.exchange, self.transport, self.coding(dtype))
        # Nothing that is peculiar to this group may count, nor its past.
        topology, asked = self.topology.anywhere(), self._config.exchange
        exchange = topology.choose("auto" if asked == "hierarchical" else asked)
        coding = replace(self.coding(dtype), cache_lambda=False)
        return Planner(topology, exchange, self.transport, coding)

    def plan(self, key: Hashable, build: Callable[[], Plan]) -> tuple[Plan, int]:
        """The plan for `key`, and which of a step's tensors with that plan this one is."""
        entry = self._entries.pop(key, None)
        if entry is None:
            with self.planning():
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
        """The codecs' running sums. On a GPU this waits for the side streams."""
        with self.exclusive():
            return Tallies(*map(Tally.of_codec, self._totals.sum(1).tolist()))

    def clear_tally(self) -> None:
        with self.exclusive():
            self._totals.zero_()
