"""Where torchft calls us. It has no extension point, so these wrap methods of its release 0.2."""

import functools
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future
from torchft import Manager
from torchft.local_sgd import LocalSGD, _StreamingDiLoCoFragment
from torchft.manager import _ManagedWork

from ecasq_comm.config import Config
from ecasq_comm.format.base import DTYPES

from .._common import require_members
from ._state import Quorum, QuorumState


def attach(manager: Manager, config: Config) -> QuorumState:
    if hasattr(manager, "_ecasq"):
        raise ValueError("the all-reduces of this manager are already compressed")
    require_members(manager, "_logger _pg _quorum_future _timeout", "this release of torchft")
    if manager._quorum_future is not None:
        raise RuntimeError("call register before the manager's first start_quorum")
    _wrap_classes()
    manager._ecasq = seams = _Seams(manager, QuorumState(config, manager._timeout))
    return seams.state


class _Seams:
    """Stands in for four methods of one manager and its process group."""

    def __init__(self, manager: Manager, state: QuorumState) -> None:
        self.state, self._manager = state, manager
        self._works: list[_Exchange] = []  # of this step
        self._has_committed = False
        self._stock_allreduce, manager.allreduce = manager.allreduce, self.allreduce
        self._stock_commit, manager.should_commit = manager.should_commit, self.should_commit
        self._stock_shutdown, manager.shutdown = manager.shutdown, self.shutdown
        self._stock_configure, manager._pg.configure = manager._pg.configure, self.configure

    def configure(
        self,
        store_addr: str,
        replica_id: str,
        rank: int,
        world_size: int,
        quorum_id: int,
        *rest: Any,
    ) -> None:
        self.state._follow(Quorum(quorum_id, store_addr, rank, world_size))
        self._stock_configure(store_addr, replica_id, rank, world_size, quorum_id, *rest)

    def allreduce(
        self, tensor: Tensor, should_quantize: bool = False, reduce_op: Any = dist.ReduceOp.AVG
    ) -> Any:
        """As `Manager.allreduce`. Our codec takes the place of the one of `should_quantize`."""
        mean = reduce_op == dist.ReduceOp.AVG
        plain = tensor.dtype in DTYPES and not tensor.is_sparse and not hasattr(tensor, "to_local")
        if not plain or not (mean or reduce_op == dist.ReduceOp.SUM):
            return self._stock_allreduce(tensor, should_quantize, reduce_op)
        return self.reduce(tensor, None, mean)

    def reduce(self, tensor: Tensor, sizes: Sequence[int] | None, mean: bool) -> Any:
        manager, exchange = self._manager, _Exchange(self._manager, tensor)
        if not manager.errored():
            manager.wait_quorum()
        if not manager.errored():  # the quorum's thread may have failed
            if not manager.is_participating():
                exchange.flat.zero_()
            divisor = manager.num_participants() if mean else 1
            try:
                exchange.future = self.state._reduce(
                    exchange.flat, sizes, divisor, manager.current_step()
                )
            except (RuntimeError, ValueError) as error:
                manager.report_error(error)
                # Options that differ are final. But a newcomer's must not end a running job.
                if isinstance(error, ValueError) and not self._has_committed:
                    raise
                manager._logger.exception(f"the ECASQ exchange could not start: {error}")
        self._works.append(exchange)
        work = _ManagedWork(manager, exchange, tensor)
        # torchft's DDP hook takes the result from the end of a chain of callbacks.
        work.get_future().then(lambda _: tensor)
        return work

    def should_commit(self, timeout: timedelta | None = None) -> bool:
        while self._works:  # an exchange that nobody waited for may have failed too
            self._works.pop().wait()
        committed: bool = self._stock_commit(timeout)
        self._has_committed |= committed
        self.state._end_step(committed)
        return committed

    def shutdown(self, wait: bool = True) -> None:
        self.state._close()
        self._stock_shutdown(wait)


class _Exchange:
    """The work under a `_ManagedWork`. It reports a failure to the manager, and never raises."""

    def __init__(self, manager: Manager, tensor: Tensor) -> None:
        self._manager, self._tensor = manager, tensor.detach()
        self.flat = self._tensor.contiguous().view(-1)
        self.future: Future[Tensor] | None = None

    def wait(self) -> None:
        future, self.future = self.future, None
        if future is None:
            return
        try:
            future.wait()
        except RuntimeError as error:
            self._manager._logger.exception(f"skipping this step: {error}")
            self._manager.report_error(error)
        if not self._tensor.is_contiguous():
            self._tensor.copy_(self.flat.view_as(self._tensor))

    block_current_stream = wait

    def get_future(self) -> Future[Tensor]:
        self.wait()
        done: Future[Tensor] = Future()
        done.set_result(self._tensor)
        return done


@functools.cache
def _wrap_classes() -> None:
    """Objects whose manager is not registered keep torchft's own methods."""
    _wrap(_StreamingDiLoCoFragment, "_average_grads", _average_fragment)
    _wrap(LocalSGD, "__enter__", _refuse_weights)
    _wrap(LocalSGD, "_average", _refuse_weights)


def _wrap(owner: type, name: str, ours: Callable[[Any], None]) -> None:
    stock = getattr(owner, name)

    @functools.wraps(stock)
    def method(self: Any) -> Any:
        registered = isinstance(getattr(self._manager, "_ecasq", None), _Seams)
        return ours(self) if registered else stock(self)

    setattr(owner, name, method)


def _average_fragment(fragment: Any) -> None:
    """Parameters travel together, so small ones are coded too and one λ shares out the bits.

    But those that several ranks of a replica hold stay apart from each rank's own shards. These
    ranks then send the same values with the same draws, and their copies stay equal.
    """
    differences: dict[str, Tensor] = fragment._grads
    alike: dict[object, list[str]] = {}
    for name, each in fragment._model_fragment.named_parameters():
        copied = tuple(placement.is_replicate() for placement in getattr(each, "placements", ()))
        key = each.dtype, each.device, getattr(each, "device_mesh", None), copied
        alike.setdefault(key, []).append(name)
    for names in alike.values():
        flat = torch.cat([differences[name].reshape(-1) for name in names])
        sizes = [differences[name].numel() for name in names]
        for name, part in zip(names, flat.split_with_sizes(sizes), strict=True):
            differences[name] = part.view_as(differences[name])
        if flat.is_complex():
            flat, sizes = torch.view_as_real(flat), [2 * size for size in sizes]
        fragment._allreduce_work.append(fragment._manager._ecasq.reduce(flat, sizes, mean=True))


def _refuse_weights(_: Any) -> None:
    raise RuntimeError(
        "torchft's LocalSGD sends the weights themselves, which a few bits would ruin. Use its "
        "DiLoCo with the outer optimizer torch.optim.SGD(parameters, lr=1): that is the same "
        "method, and sends differences"
    )
