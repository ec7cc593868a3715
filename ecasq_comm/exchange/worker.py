"""On gloo: one thread runs the exchanges, first in first out, on connections of its own.

On the caller's group its collectives would interleave with the caller's, in an order that differs
between ranks. The connections are a bare gloo back end rather than a `new_group`: torch names a
group by how many the process has made, and ranks of different subgroups disagree on that.
"""

import atexit
import contextlib
import queue
import threading
import traceback
import weakref
from collections import deque
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch._C._distributed_c10d import PrefixStore, Store
from torch.futures import Future

from .call import Call
from .gloo import DuplexWire
from .handshake import is_registered
from .pipeline import Pipeline
from .plans import Plan

_Job = tuple[Plan, Call, Future[torch.Tensor]]
_GRACE_SECONDS = 0.5  # at exit, for an exchange that is under way
_WORKERS: "weakref.WeakSet[Worker]" = weakref.WeakSet()


def gloo_timeout(group: dist.ProcessGroup, device: torch.device) -> timedelta | None:
    """The group's timeout if gloo carries its tensors on `device`, the CPU. Else None."""
    if device.type != "cpu":
        return None
    backend: Any = group._get_backend(device)
    backend = getattr(backend, "wrapped_pg", backend)  # under TORCH_DISTRIBUTED_DEBUG=DETAIL
    return backend.options._timeout if isinstance(backend, dist.ProcessGroupGloo) else None


def _store(group: dist.ProcessGroup) -> Store:
    if is_registered(group):
        return dist.distributed_c10d._get_process_group_store(group)
    return group.get_group_store()


class Worker:
    def __init__(self, group: dist.ProcessGroup, name: str, timeout: timedelta) -> None:
        """`name` is the same on all ranks, and new to the group."""
        store = PrefixStore(name, _store(group))
        self._wire: Any = dist.ProcessGroupGloo(store, group.rank(), group.size(), timeout)
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._unfinished: deque[Future[torch.Tensor]] = deque()
        self._thread = threading.Thread(target=self._serve, name="ecasq-exchange", daemon=True)
        self._thread.start()
        _WORKERS.add(self)

    def context(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext()

    def submit(self, plan: Plan, call: Call) -> Future[torch.Tensor]:
        future: Future[torch.Tensor] = Future()
        # DDP cannot read an error that was set from Python, only one that a callback raised.
        # It is added first, so that it never runs on this thread, where it could swallow Ctrl-C.
        result = future.then(Future.wait)
        self._jobs.put((plan, call, future))
        return result

    def close(self) -> None:
        """End the thread once it has done what was submitted."""
        self._jobs.put(None)

    def stop(self) -> None:
        """End the thread now. Waking from a collective while Python exits, it would abort."""
        self.close()
        self._thread.join(_GRACE_SECONDS)
        if self._thread.is_alive():
            self._hang_up()
            self._thread.join()

    def _serve(self) -> None:
        duplex = DuplexWire(self._wire)
        try:
            with torch.no_grad():
                self._work(duplex)
        except BaseException as raised:
            error = duplex.mismatch() or raised
            # The ranks are out of step for good. Tell the peers, and fail this and every later job.
            self._hang_up()
            failure = RuntimeError(f"the ECASQ exchange failed: {type(error).__name__}: {error}")
            failure.__cause__ = error
            # The collector cannot see into a future, so what these frames hold would stay for ever.
            traceback.clear_frames(raised.__traceback__)
            while self._unfinished:
                self._unfinished.popleft().set_exception(failure)  # type: ignore[arg-type]
            while job := self._jobs.get():
                job[2].set_exception(failure)  # type: ignore[arg-type]
        del duplex  # a failure's traceback keeps this frame
        self._wire = None

    def _work(self, duplex: DuplexWire) -> None:
        pipeline = Pipeline(duplex)
        while True:
            # A new job goes first: its frames keep the wire busy while older ones are decoded.
            while pipeline and self._jobs.empty():
                pipeline.advance()
            if not self._launch_next(pipeline, duplex):
                break
        self.close()  # for `_serve`, should the rest fail
        while pipeline:
            pipeline.advance()

    def _launch_next(self, pipeline: Pipeline, duplex: DuplexWire) -> bool:
        job = self._jobs.get()
        if job is None:
            return False
        plan, call, future = job

        def done() -> None:
            self._unfinished.remove(future)
            future.set_result(call.out)

        self._unfinished.append(future)
        duplex.begin(plan.fingerprint)
        pipeline.launch(plan, call, done)
        return True

    def _hang_up(self) -> None:
        """Gloo has no abort, but a wait that times out closes all of its connections."""
        if (wire := self._wire) is None:
            return
        # Any peer will do whose connection is still open.
        for peer in set(range(wire.size())) - {wire.rank()}:
            with contextlib.suppress(RuntimeError):
                wire.recv([torch.empty(1, device="cpu")], peer, 0).wait(timedelta(milliseconds=1))


@atexit.register
def _stop_workers() -> None:
    for worker in list(_WORKERS):
        worker.stop()
