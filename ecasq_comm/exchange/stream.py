"""On a GPU: the calling thread queues whole exchanges on side streams, and waits for nothing.

A collective starts after the work on the current stream, and `wait` holds up that stream. Slices
take turns on two streams, so one is encoded while the one before waits for the link. A stream has
its own buffers, λ cache and running sums.

CPU tensors on a library other than gloo take this way too. Their streams are dummies, and the
exchange is over when the call returns.
"""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch.futures import Future

from ..config import Config
from .call import Call, Workspace
from .channel import Channel
from .payload import FrameCodec
from .plans import Plan
from .subgroup import Transport
from .topology import Topology

STREAMS = 2


class SideStreams(Channel):
    def __init__(
        self,
        transport: Transport,
        device: torch.device,
        topology: Topology,
        config: Config,
        codec: FrameCodec | None,
    ) -> None:
        self._device, self._module = device, torch.get_device_module(device)
        # A high priority, or the rest of the backward pass would keep frames from the link.
        self._streams: list[Any] = [
            _NoStream() if device.type == "cpu" else self._module.Stream(device, priority=-1)
            for _ in range(STREAMS)
        ]
        self._turn = 0
        # A plan's tables are made on the stream of its first run. This event marks that run's end.
        self._built: weakref.WeakKeyDictionary[Plan, Any] = weakref.WeakKeyDictionary()
        self._drop_buffers()
        super().__init__(transport, device, topology, config, codec, STREAMS)

    def submit(self, plan: Plan, call: Call) -> Future[torch.Tensor]:
        built = self._built.get(plan)
        count = 1 if built is None else min(len(plan.slices), STREAMS)
        turns = [(self._turn + step) % STREAMS for step in range(count)]
        for stream in (self._streams[turn] for turn in turns):
            stream.wait_stream(self._module.current_stream(self._device))
            if built is not None:
                stream.wait_event(built)
            for tensor in (call.flat, call.out, call.previous):
                if tensor is not None and not tensor.is_cpu:
                    tensor.record_stream(stream)  # the caller may drop it at once

        for index, (exchange, _) in enumerate(plan.slices):
            space = self._spaces[turns[index % count]]
            space.recycle()
            with self._module.stream(self._streams[space.stream]), torch.no_grad():
                for work in exchange(call, space):
                    work.wait()

        last, future = self._streams[space.stream], future_on(self._device)
        self._turn = (space.stream + 1) % STREAMS
        for turn in set(turns) - {space.stream}:
            last.wait_stream(self._streams[turn])
        if built is None:
            self._built[plan] = last.record_event()
        with self._module.stream(last):
            future.set_result(call.out)
        return future

    def step(self) -> None:
        """Buffers go back to torch's allocator: those of DDP's first step are far too large."""
        super().step()
        self._drop_buffers()

    def close(self, at_once: bool = False) -> None:
        """Streams need no closing, and what is queued on them runs to its end."""

    def _drop_buffers(self) -> None:
        self._spaces = [Workspace(self._device, stream) for stream in range(STREAMS)]

    def planning(self) -> contextlib.AbstractContextManager[Any]:
        context: contextlib.AbstractContextManager[Any] = self._module.stream(
            self._streams[self._turn]
        )
        return context

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        first, *others = self._streams
        for other in others:
            first.wait_stream(other)
        with self._module.stream(first):
            yield
        for other in others:
            other.wait_stream(first)


class _NoStream:
    """On the CPU, whose own `Stream` has no events in older releases of torch."""

    def wait_stream(self, other: object) -> None:
        """All work is complete already."""

    wait_event = wait_stream

    def record_event(self) -> object:
        return self


def future_on(device: torch.device) -> Future[torch.Tensor]:
    """A future whose `wait` puts the waiter's stream behind the stream that completed it."""
    return Future(devices=[] if device.type == "cpu" else [device])


def refuse_capture(device: torch.device) -> None:
    capturing = getattr(torch.get_device_module(device), "is_current_stream_capturing", None)
    if capturing is not None and capturing():
        raise RuntimeError(
            "an ECASQ exchange cannot be captured in a CUDA graph: every replay would round with "
            "the same random numbers, which biases the result. Keep it out of the captured region"
        )
