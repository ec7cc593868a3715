"""The way in for every adapter: compressed means, reduce-scatters and gathers of flat tensors."""

import copy
import math
import weakref
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.distributed as dist
from torch.futures import Future

from ..config import Config
from ..format.base import DTYPES
from . import checkpoint
from .call import Call, Encoding
from .channel import Channel
from .gather import Piece, plan_gather
from .gloo import GlooTransport, is_gloo
from .handshake import Progress, handshake
from .nccl import NcclTransport, is_nccl
from .payload import FrameCodec
from .plain import Span
from .plans import Plan, Planner, digest
from .stats import Stats, Tallies
from .stream import SideStreams, future_on, refuse_capture
from .subgroup import GroupTransport
from .worker import Worker


class Reducer:
    """Compressed collectives on flat tensors, for a training loop or a framework of your own.

    Make one for each model, call `mean` in place of an all-reduce, and `step` after each step's
    last call. `group` is the default for calls, and None means all ranks. `codec` is for tests.

    As with any collective, the ranks of a group must make the same calls in the same order, and
    must leave the tensors alone until the future is done. The first call on a group waits for all
    of its ranks. On a GPU a future's `wait` holds up the current stream, and not the host.

    `exact=True` sends a call uncompressed, and adds every value in the order of the ranks.

    `replicated=True` is for values that other groups reduce too, as under tensor parallelism.
    Groups of one size that give the same values then get the same bits. They must agree on the
    step, and on the order of those replicated calls of a step that have the same sizes. Pass the
    weight's name in place of True, and only the calls with that name need be in one order.
    """

    def __init__(
        self,
        config: Config,
        group: dist.ProcessGroup | None = None,
        *,
        codec: FrameCodec | None = None,
    ) -> None:
        self.config = config
        self.group = group
        self._codec = codec
        self._progress = Progress(seed=config.seed)
        self._tally = Tallies()
        self._channels: dict[Hashable, Channel] = {}
        weakref.finalize(self, _close, self._channels)
        self._lost_group = False
        # This step's replicated calls, by group, layout and name.
        self._replicated: Counter[tuple[Channel, Hashable]] = Counter()

    def mean(
        self,
        flat: torch.Tensor,
        sizes: Sequence[int] | None = None,
        *,
        group: dist.ProcessGroup | None = None,
        divisor: float | None = None,
        replicated: bool | str = False,
        exact: bool = False,
    ) -> Future[torch.Tensor]:
        """Replace `flat` by its sum over the ranks, over `divisor` (default: their number).

        `sizes` are the lengths of the parameters in `flat`. Sparse tensors are sent as they are.
        """
        group = self._resolve(group)
        by = _divisor(divisor, group)
        if not flat.is_sparse:
            _check_flat("flat", flat)
        if group.size() == 1 or not flat.numel():
            return _completed(flat if by == 1 else flat.div_(by))
        channel = self._channel(group, flat.device)
        if flat.is_sparse:
            numel = flat._values().numel()
            plan = channel.planner(flat.dtype).sparse_mean(numel, by)
            self._tally.gradients.count(plan.traffic, numel, self.warming_up())
            return channel.submit(plan, self._call(channel, plan, flat, flat))
        key = (flat.numel(),) if sizes is None else tuple(sizes)
        stock = self.warming_up()

        def build(planner: Planner) -> Plan:
            if min(key, default=0) < 0 or sum(key) != flat.numel():
                raise ValueError(f"sizes {key} do not add up to the {flat.numel()} values")
            method = planner.exact_mean if exact else planner.stock_mean if stock else planner.mean
            return method([int(size) for size in key if size], by)

        name = key, flat.numel(), by, exact, stock
        return self._run(channel, name, build, flat, flat, replicated)

    def reduce_scatter(
        self,
        flat: torch.Tensor,
        shards: Sequence[Sequence[Span]],
        out: torch.Tensor,
        *,
        group: dist.ProcessGroup | None = None,
        divisor: float | None = None,
        replicated: bool | str = False,
        exact: bool = False,
    ) -> Future[torch.Tensor]:
        """Fill `out` with this rank's spans of the mean, one after another.

        `shards[r]` lists the (start, length) spans of `flat` that group rank r owns, and no value
        has two owners. `flat` may be overwritten.
        """
        group = self._resolve(group)
        by = _divisor(divisor, group)
        _check_flat("flat", flat)
        _check_flat("out", out)
        if (out.dtype, out.device) != (flat.dtype, flat.device):
            raise ValueError("out must have the dtype and the device of flat")
        key: tuple[Any, ...] = tuple(tuple(map(tuple, shard)) for shard in shards)
        if group.size() == 1:
            _check_shards(key, flat, out, group)
            parts = [flat.narrow(0, *span) for span in key[0] if span[1]]
            return _completed(torch.div(torch.cat([flat[:0], *parts]), by, out=out))
        channel = self._channel(group, flat.device)
        exact = exact or self.warming_up()

        def build(planner: Planner) -> Plan:
            _check_shards(key, flat, out, group)
            return planner.reduce_scatter(key, by, exact)

        name = key, flat.numel(), out.numel(), by, exact
        return self._run(channel, name, build, flat, out, replicated)

    def all_gather(
        self,
        flat: torch.Tensor,
        shards: Sequence[Sequence[Piece]],
        *,
        group: dist.ProcessGroup | None = None,
        previous: torch.Tensor | None = None,
        encodings: Sequence[Encoding | None] | None = None,
    ) -> Future[torch.Tensor]:
        """Fill in every rank's pieces of `flat`, at `weight_bits`. This rank's own are rounded too.

        `shards[r]` lists the pieces that group rank r owns, in ascending order. All ranks end with
        the same bits, and so do sibling groups, as under `replicated`.

        With `previous`, differences are sent. All ranks must then hold the same old values in the
        pieces of others, and `previous` has this rank's: from the start of its first piece to the
        end of its last. Else `encodings` may have an entry for each of this rank's pieces.
        """
        group = self._resolve(group)
        _check_flat("flat", flat)
        if self.config.weight_bits is None:
            raise ValueError("all_gather needs the option 'weight_bits'")
        key = tuple(map(tuple, shards))
        if group.size() == 1:
            return _completed(flat)
        channel = self._channel(group, flat.device, weights=True)
        exact, difference = self.warming_up(), previous is not None

        def build() -> Plan:
            _check_spans([[piece[:2] for piece in shard] for shard in key], flat, group)
            pieces = [[Piece(int(a), int(n), bool(e or exact)) for a, n, e in each] for each in key]
            where = channel.topology, channel.exchange, channel.transport
            return plan_gather(*where, channel.coding(flat.dtype, weights=True), pieces, difference)

        plan, _ = channel.plan(("gather", key, flat.numel(), flat.dtype, exact, difference), build)
        _check_sources(key[group.rank()], flat, previous, encodings)
        self._tally.weights.count(plan.traffic, flat.numel(), exact)
        call = self._call(channel, plan, flat, flat, replicated=True)
        return channel.submit(plan, call._replace(previous=previous, encodings=encodings))

    def step(self) -> None:
        """Note the end of an optimizer step. Calls are exact for the first `warmup_steps`."""
        self._progress.steps += 1
        self._replicated.clear()
        for channel in self._channels.values():
            channel.step()

    def warming_up(self) -> bool:
        """Whether calls are still exact."""
        return self._progress.steps < self.config.warmup_steps

    def stats(self) -> Stats:
        """This rank's figures. On a GPU this waits for the exchanges under way."""
        return self._total().stats(self._progress.steps)

    def state_dict(self) -> dict[str, Any]:
        """What a resumed run needs. Any rank's copy serves all ranks, however many."""
        return checkpoint.save(self._progress, self._total())

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume the seed, the counts and the statistics. Other options stay as they are."""
        self._progress, self._tally = checkpoint.load(state_dict)
        self._replicated.clear()
        for channel in self._channels.values():
            channel.clear_tally()

    def close(self) -> None:
        """End the threads and connections. What is under way fails; a later call meets anew."""
        _close(self._channels, at_once=True)
        self._tally = self._total()
        self._channels.clear()
        self._replicated.clear()

    def __getstate__(self) -> dict[str, Any]:
        # Groups do not pickle. The default group can stand in only for one with all the ranks.
        lost = self._lost_group
        if self.group is not None:
            lost = dist.is_initialized() and self.group.size() != dist.get_world_size()
        return {
            "options": vars(self.config),
            "codec": self._codec,
            "lost_group": lost,
            "state_dict": self.state_dict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Reducer.__init__(self, Config.from_options(state["options"]), codec=state["codec"])
        self.load_state_dict(state["state_dict"])
        self._lost_group = state["lost_group"]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Reducer":
        twin = copy.copy(self)
        twin.group = self.group
        return twin

    def _resolve(self, group: dist.ProcessGroup | None) -> dist.ProcessGroup:
        if group is None:
            group = self.group
        if group is None and self._lost_group:
            raise RuntimeError(
                "this state was pickled with a subgroup, and groups do not pickle: "
                "set its process_group again"
            )
        if group is None:
            return dist.distributed_c10d._get_default_group()
        if not isinstance(group, dist.ProcessGroup):
            raise ValueError(f"expected a process group with this rank in it, not {group!r}")
        return group

    def _channel(
        self, group: dist.ProcessGroup, device: torch.device, weights: bool = False
    ) -> Channel:
        """On a GPU weights have their own, so that a prefetched gather waits for no gradient."""
        if device.type != "cpu":
            refuse_capture(device)
        key = group, device, weights and device.type != "cpu"
        if key not in self._channels:
            agreement = handshake(group, device, self.config, self._progress)
            if not self._channels:
                self._progress = agreement.progress
            name, terms = agreement.name, (agreement.topology, self.config, self._codec)
            if is_gloo(group, device):
                self._channels[key] = Worker(GlooTransport(group, name), *terms)
            elif is_nccl(group, device):
                transport = NcclTransport(group, device, name, weights)
                self._channels[key] = SideStreams(transport, device, *terms)
            else:
                self._channels[key] = SideStreams(GroupTransport(group, device), device, *terms)
        return self._channels[key]

    def _run(
        self,
        channel: Channel,
        key: Hashable,
        build: Callable[[Planner], Plan],
        flat: torch.Tensor,
        out: torch.Tensor,
        replicated: bool | str,
    ) -> Future[torch.Tensor]:
        anywhere = bool(replicated)
        plan, slot = channel.plan(
            (key, flat.dtype, anywhere), lambda: build(channel.planner(flat.dtype, anywhere))
        )
        self._tally.gradients.count(plan.traffic, flat.numel(), self.warming_up())
        return channel.submit(plan, self._call(channel, plan, flat, out, slot, replicated))

    def _call(
        self,
        channel: Channel,
        plan: Plan,
        flat: torch.Tensor,
        out: torch.Tensor,
        slot: int = 0,
        replicated: bool | str = False,
    ) -> Call:
        progress = self._progress
        if replicated:
            name = plan.fingerprint, replicated
            self._replicated[channel, name] += 1
            index = digest((progress.steps, name, self._replicated[channel, name]))
        else:
            index = progress.calls
            progress.calls += 1
        return Call(flat, out, progress.seed, index, slot, {})

    def _total(self) -> Tallies:
        return sum((channel.tally() for channel in self._channels.values()), self._tally)


def _close(channels: dict[Hashable, Channel], at_once: bool = False) -> None:
    for channel in channels.values():
        channel.close(at_once)


def _completed(result: torch.Tensor) -> Future[torch.Tensor]:
    future = future_on(result.device)
    future.set_result(result)
    return future


def _divisor(divisor: float | None, group: dist.ProcessGroup) -> float:
    if divisor is None:
        return group.size()
    if not 0 < divisor < math.inf:
        raise ValueError(f"divisor must be a positive number, not {divisor!r}")
    return divisor


def _check_flat(name: str, tensor: torch.Tensor) -> None:
    if tensor.dtype not in DTYPES:
        raise TypeError(f"{name} must be fp16, bf16, fp32 or fp64, not {tensor.dtype}")
    if tensor.dim() != 1 or not tensor.is_contiguous():
        raise ValueError(f"{name} must be one-dimensional and contiguous")


def _check_spans(
    shards: Sequence[Sequence[Span]], flat: torch.Tensor, group: dist.ProcessGroup
) -> None:
    if len(shards) != group.size():
        raise ValueError(f"{len(shards)} shards were given for {group.size()} ranks")
    spans = sorted(span for shard in shards for span in shard if span[1])
    edges = [0, *(edge for start, n in spans for edge in (start, start + n)), flat.numel()]
    if any(a > b for a, b in pairwise(edges)):
        raise ValueError(f"shards must not overlap, and must lie within {flat.numel()} values")


def _check_shards(
    shards: Sequence[Sequence[Span]],
    flat: torch.Tensor,
    out: torch.Tensor,
    group: dist.ProcessGroup,
) -> None:
    _check_spans(shards, flat, group)
    owned = sum(length for _, length in shards[group.rank()])
    if owned != out.numel():
        raise ValueError(f"out has {out.numel()} values, but this rank's shard has {owned}")


def _check_sources(
    own: Sequence[Piece],
    flat: torch.Tensor,
    previous: torch.Tensor | None,
    encodings: Sequence[Encoding | None] | None,
) -> None:
    if encodings is not None and (previous is not None or len(encodings) != len(own)):
        raise ValueError("encodings must have an entry for each own piece, and exclude previous")
    if previous is None or not own:
        return
    if any(a.start > b.start for a, b in pairwise(own)):
        raise ValueError("the pieces of a shard must be in ascending order")
    extent = own[-1].start + own[-1].length - own[0].start
    if (previous.shape, previous.dtype, previous.device) != ((extent,), flat.dtype, flat.device):
        raise ValueError(f"previous must have {extent} values, and the dtype and device of flat")
