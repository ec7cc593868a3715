"""On gloo: one thread runs the exchanges, and codes one slice while others are in flight.

All ranks must start their collectives in one order, although calls reach each at different times.
So a call starts all of its collectives before the next call starts any, in an order that follows
from its plan alone. Only the decoding after last hops, which starts nothing, is left for later.
"""

import atexit
import queue
import threading
import traceback
import weakref
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch.futures import Future

from ..config import Config
from .call import Call, Workspace
from .channel import Channel
from .gloo import GlooTransport
from .payload import FrameCodec
from .plans import Plan
from .subgroup import Steps, Work
from .topology import Topology

# Slices under way, which bounds the buffers; and those of them that have another hop to come.
WINDOW = 4
RELAYS = 2
_GRACE_SECONDS = 0.5  # at exit, for an exchange that is under way
_CPU = torch.device("cpu")
_WORKERS: "weakref.WeakSet[Worker]" = weakref.WeakSet()


@dataclass(eq=False)
class _Job:
    plan: Plan
    call: Call
    future: Future[torch.Tensor]
    finished: int = 0  # slices


class _Flight(NamedTuple):
    """A slice that waits for a collective."""

    work: Work
    steps: Steps
    hops: int  # that are still to start
    space: Workspace
    job: _Job


class Worker(Channel):
    transport: GlooTransport

    def __init__(
        self, transport: GlooTransport, topology: Topology, config: Config, codec: FrameCodec | None
    ) -> None:
        super().__init__(transport, _CPU, topology, config, codec)
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._unfinished: deque[_Job] = deque()
        self._flights: deque[_Flight] = deque()
        self._spare: list[Workspace] = []  # the one freed last is likely in cache
        self._common = Workspace(_CPU)
        self._thread = threading.Thread(target=self._serve, name="ecasq-exchange", daemon=True)
        self._thread.start()
        _WORKERS.add(self)

    def submit(self, plan: Plan, call: Call) -> Future[torch.Tensor]:
        future: Future[torch.Tensor] = Future()
        # DDP cannot read an error that was set from Python, only one that a callback raised.
        # It is added first, so that it never runs on this thread, where it could swallow Ctrl-C.
        result = future.then(Future.wait)
        self._jobs.put(_Job(plan, call, future))
        return result

    def close(self, at_once: bool = False) -> None:
        self._jobs.put(None)
        if at_once:
            self._thread.join(_GRACE_SECONDS)
            if self._thread.is_alive():
                self.transport.hang_up()
                self._thread.join()

    def _serve(self) -> None:
        try:
            with torch.no_grad():
                while self._launch_next():
                    # A new job goes first: its frames keep the link busy while we decode others.
                    while self._flights and self._jobs.empty():
                        self._advance()
                self.close()  # for `_fail`, should the rest fail
                while self._flights:
                    self._advance()
        except BaseException as raised:
            self._fail(raised)
        self.transport.close()

    def _launch_next(self) -> bool:
        """Wait for a job and start all of its collectives. False if the channel is closed."""
        job, flights = self._jobs.get(), self._flights
        if job is None:
            return False
        self._unfinished.append(job)
        self.transport.begin(job.plan.fingerprint)
        for exchange, hops in job.plan.slices:
            while sum(flight.hops > 0 for flight in flights) >= RELAYS:
                self._advance()
            while len(flights) >= WINDOW and not flights[0].hops:
                self._advance()
            space = self._spare.pop() if self._spare else Workspace(_CPU, common=self._common)
            steps = exchange(job.call, space)
            flights.append(_Flight(next(steps), steps, hops - 1, space, job))
        while any(flight.hops for flight in flights):
            self._advance()
        return True

    def _advance(self) -> None:
        """Wait for the oldest collective, and resume its slice."""
        work, steps, hops, space, job = self._flights.popleft()
        work.wait()
        if (following := next(steps, None)) is not None:
            self._flights.append(_Flight(following, steps, hops - 1, space, job))
            return
        space.recycle()
        self._spare.append(space)
        job.finished += 1
        if job.finished == len(job.plan.slices):
            self._unfinished.remove(job)
            job.future.set_result(job.call.out)

    def _fail(self, raised: BaseException) -> None:
        """The ranks are out of step for good. Tell the peers, and fail this and every later job."""
        error = self.transport.mismatch() or raised
        self.transport.hang_up()
        failure = RuntimeError(f"the ECASQ exchange failed: {type(error).__name__}: {error}")
        failure.__cause__ = error
        # The collector cannot see into a future, so what these frames hold would stay for ever.
        traceback.clear_frames(raised.__traceback__)
        self._flights.clear()
        while self._unfinished:
            self._unfinished.popleft().future.set_exception(failure)  # type: ignore[arg-type]
        while job := self._jobs.get():
            job.future.set_exception(failure)  # type: ignore[arg-type]


@atexit.register
def _stop_workers() -> None:
    """A thread that woke from a collective while Python exits would abort the process."""
    for worker in list(_WORKERS):
        worker.close(at_once=True)
