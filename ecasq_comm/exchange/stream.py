"""On a GPU: the calling thread queues the whole exchange on a side stream, and waits for nothing.

Collectives go to the caller's own group from the caller's own thread, so all ranks launch them in
one order, among themselves and with everyone else's. NCCL starts a collective after the work on
the current stream, and `wait` holds up that stream, not the host.

CPU tensors on a back end other than gloo take this way too. Their stream is a dummy, and the
exchange is over when the call returns.
"""

from contextlib import AbstractContextManager
from typing import Any

import torch
import torch.distributed as dist
from torch.futures import Future

from .call import Call
from .pipeline import Pipeline
from .plans import Plan


class SideStream:
    def __init__(self, group: dist.ProcessGroup, device: torch.device) -> None:
        self._group, self._device = group, device
        self._module = torch.get_device_module(device)
        # A high priority, or the rest of the backward pass would keep frames from the wire.
        self._stream: Any = (
            torch.cpu.Stream() if device.type == "cpu" else self._module.Stream(device, priority=-1)
        )

    def context(self) -> AbstractContextManager[Any]:
        """Makes the side stream and its device current."""
        context: AbstractContextManager[Any] = self._module.stream(self._stream)
        return context

    def submit(self, plan: Plan, call: Call) -> Future[torch.Tensor]:
        self._stream.wait_stream(self._module.current_stream(self._device))
        if self._device.type != "cpu":
            # The caller may drop these at once; their memory must not be reused under us.
            for tensor in (call.flat, call.out, call.previous):
                if tensor is not None:
                    tensor.record_stream(self._stream)
        future = future_on(self._device)
        with self.context(), torch.no_grad():
            # Buffers are made and dropped on this stream, where the allocator recycles them.
            pipeline = Pipeline(self._group)
            pipeline.launch(plan, call, lambda: future.set_result(call.out))
            while pipeline:
                pipeline.advance()
        return future

    def close(self) -> None:
        """A stream holds nothing that must be given back."""

    stop = close


def future_on(device: torch.device) -> Future[torch.Tensor]:
    """A future whose `wait` puts the waiter's stream behind the stream that completed it."""
    return Future(devices=[] if device.type == "cpu" else [device])
