"""Overlap: one slice is coded while others are on the wire, within a call and across calls.

All ranks must start their collectives in one order, although calls reach each at different times.
So a call starts all of its collectives before the next call starts any, in an order that follows
from its plan alone. Only the unpacking of last hops, which starts nothing, is left for later.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist

from .call import Call
from .hops import Hop, Wire
from .plans import Plan

# Hops under way, which bounds the buffers; and those of them that another hop waits for.
WINDOW = 4
RELAYS = 2


class _Flight(NamedTuple):
    call: Call
    hops: Sequence[Hop]  # the one under way, and those to come
    work: dist.Work
    finish: Callable[[torch.Tensor], None]
    buffer: torch.Tensor
    landed: Callable[[], None]


class Pipeline:
    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._flights: deque[_Flight] = deque()
        self._relays = 0
        self._free: list[torch.Tensor] = []

    def __bool__(self) -> bool:
        """Whether any hop is under way."""
        return bool(self._flights)

    def launch(self, plan: Plan, call: Call, done: Callable[[], None]) -> None:
        """Start every collective of a call. `done` is called once `call.out` is complete."""
        remaining = len(plan.slices)

        def landed() -> None:
            nonlocal remaining
            remaining -= 1
            if not remaining:
                done()

        for hops in plan.slices:
            while self._relays >= RELAYS:
                self.advance()
            while len(self._flights) >= WINDOW and len(self._flights[0].hops) == 1:
                self.advance()
            self._start(call, hops, landed)
        while self._relays:
            self.advance()

    def advance(self) -> None:
        """Wait for the oldest hop, unpack it and start the one after it."""
        call, hops, work, finish, buffer, landed = self._flights.popleft()
        work.wait()
        finish(call.flat if len(hops) > 1 else call.out)
        self._free.append(buffer)
        if len(hops) > 1:
            self._relays -= 1
            self._start(call, hops[1:], landed)
        else:
            landed()

    def _start(self, call: Call, hops: Sequence[Hop], landed: Callable[[], None]) -> None:
        buffer = self._buffer(hops[0].nbytes, call.flat.device)
        work, finish = hops[0].start(call, self._wire, buffer)
        self._flights.append(_Flight(call, hops, work, finish, buffer, landed))
        self._relays += len(hops) > 1

    def _buffer(self, nbytes: int, device: torch.device) -> torch.Tensor:
        """The buffer freed last, which is likely in cache. Buffers only grow, so they settle."""
        if self._free and len(buffer := self._free.pop()) >= nbytes:
            return buffer
        return torch.empty(nbytes, dtype=torch.uint8, device=device)
