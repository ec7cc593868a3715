"""The averager: its start, the steps at which it has rounds, and its checkpoints."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from hashlib import sha256
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.model_averaging.averagers import ModelAverager
from torch.nn.parallel import DistributedDataParallel

from ecasq_comm.exchange import Reducer, Stats

from .._common import ConfigSource, tell
from .._slow_links import resolve_for_slow_link
from ..fsdp import sharded_modules
from . import _exact
from ._exact import local
from ._groups import Groups, Holders
from ._loading import LoadWatcher
from ._round import Round, Weights, rounds
from ._schedule import Schedule

VERSION = 1  # of the state_dict


@dataclass(frozen=True)
class _Pending:
    """The rounds of one fragment, while local steps go on."""

    names: list[str]
    rounds: list[Round]
    due: int  # the step after which they end


class ECASQAverager(ModelAverager):
    """DiLoCo: after every `period`-th step, an outer SGD steps by the compressed mean change.

    `model` may be plain, or wrapped in DDP or FSDP2 over the ranks of its replica. With
    `fragments`, the parts of the model take turns over the period; with `delay`, each round
    overlaps that many local steps. `config` is a file of options, which keywords override.
    All ranks of `process_group` must make it together, and get the first rank's weights.
    """

    def __init__(
        self,
        model: nn.Module,
        period: int = 50,
        outer_lr: float = 0.7,
        outer_momentum: float = 0.9,
        *,
        fragments: int = 1,
        delay: int = 0,
        process_group: dist.ProcessGroup | None = None,
        config: ConfigSource = None,
        **options: Any,
    ) -> None:
        self._schedule = Schedule(period, outer_lr, outer_momentum, fragments, delay)
        self.config = resolve_for_slow_link(config, options, "local SGD")
        _check_model(model)
        if not dist.is_initialized():
            raise RuntimeError("call torch.distributed.init_process_group before ECASQAverager")
        super().__init__(process_group)
        self._model = model
        self._reducer = Reducer(self.config, self.process_group)
        self._groups = Groups(model, self.process_group)
        self._reshard()
        self._parameters = dict(_unwrapped(model).named_parameters())
        self._known = set(map(id, self._parameters.values()))
        self._weights: dict[str, Weights] = {}  # of the parameters that have been trainable
        self._pending: _Pending | None = None
        self._started = False  # whether a step has followed the construction or the last load

        self._compare_settings()
        self._equalize([*self._parameters.values(), *self._buffers()], _exact.broadcast)
        self._weights = self._track(self._newly_trainable())
        self._watcher = LoadWatcher(model, self._weights.values())
        tell(
            f"compressing a round of local SGD to {self.config.bits:g} bits a value "
            f"every {self.period} steps"
        )

    @property
    def period(self) -> int:
        return self._schedule.period

    def average_parameters(self, params: Iterable[nn.Parameter | Mapping[str, Any]]) -> None:
        """Count an optimizer step, and start or end the rounds that are due after it."""
        for entry in params:
            held = entry["params"] if isinstance(entry, Mapping) else [entry]
            if not self._known.issuperset(map(id, held)):
                raise ValueError(
                    "the optimizer has a parameter that the averager's model did not have, and "
                    "that would never be averaged: make ECASQAverager last, with the whole model"
                )
        self._prepare()
        self.step += 1
        if self._pending is not None and self.step >= self._pending.due:
            self._finish(self._schedule)
        if self.step % self.period == 0:
            self._equalize(self._buffers(), _exact.average)  # or they would queue behind frames
        fragment = self._schedule.fragment_after(self.step)
        if fragment is not None:
            sizes = [weights.parameter.numel() for weights in self._weights.values()]
            places = zip(self._weights, self._schedule.assign(sizes), strict=True)
            self._start([name for name, place in places if place == fragment], self._schedule.delay)
            if not self._schedule.delay:
                self._finish(self._schedule)
        self._reducer.step()

    def synchronize(self) -> None:
        """Make all replicas equal now, by a compressed plain mean. Every rank must call it."""
        self._reshard()
        self._prepare()
        if self._pending is not None:
            self._finish(self._schedule)
        self._equalize(self._buffers(), _exact.average)
        if self._apart((each.parameter, each.parameter) for each in self._weights.values()):
            self._start(list(self._weights), delay=0)
            self._finish(None)

    def stats(self) -> Stats:
        """This rank's figures for the rounds. `steps` counts the optimizer's steps."""
        return self._reducer.stats()

    def state_dict(self) -> dict[str, Any]:
        """What a resumed run needs beside its model and optimizer. Waits for a round under way."""
        pending = self._pending
        return {
            "version": VERSION,
            "step": self.step,
            "exchange": self._reducer.state_dict(),
            "parameters": {
                name: {key: tensor.clone() for key, tensor in weights.state().items()}
                for name, weights in self._weights.items()
            },
            "pending": pending
            and {
                "names": pending.names,
                "rounds": [each.state_dict() for each in pending.rounds],
                "due": pending.due,
            },
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume, on every rank. The options stay as they are, and so do the model's weights."""
        version = state_dict.get("version") if isinstance(state_dict, Mapping) else None
        if version is None or not {"step", "exchange", "parameters", "pending"} <= {*state_dict}:
            raise ValueError("this is not the state_dict of an ECASQAverager")
        if version != VERSION:
            raise ValueError(
                f"the averager's state_dict has version {version!r}, "
                f"and this release reads version {VERSION}"
            )
        weights = self._read_weights(state_dict["parameters"])
        pending = None
        if saved := state_dict["pending"]:
            members = [weights[name] for name in saved["names"]]
            pending = _Pending(saved["names"], rounds(members), saved["due"])
            for each, state in zip(pending.rounds, saved["rounds"], strict=True):
                each.load_state_dict(state)
        self._reducer.load_state_dict(state_dict["exchange"])
        self._watcher.stop()
        self._weights, self._pending, self.step = weights, pending, state_dict["step"]
        self._started = False

    def _start(self, names: list[str], delay: int) -> None:
        members = [self._weights[name] for name in names]
        self._pending = _Pending(names, rounds(members), self.step + delay)
        for each in self._pending.rounds:
            each.start(self._reducer, overlapped=delay > 0)

    def _finish(self, schedule: Schedule | None) -> None:
        assert self._pending is not None
        for each in self._pending.rounds:
            each.finish(schedule)
        self._pending = None

    def _prepare(self) -> None:
        if not self._started:
            self._watcher.stop()
            self._compare_states()
            self._started = True
        # A parameter that was just unfrozen has had one step, from weights that nobody kept.
        if names := self._newly_trainable():
            self._equalize([self._parameters[name] for name in names], _exact.average)
            self._weights |= self._track(names)

    def _newly_trainable(self) -> list[str]:
        named = self._parameters.items()
        return [name for name, each in named if each.requires_grad and name not in self._weights]

    def _track(self, names: Iterable[str]) -> dict[str, Weights]:
        with_momentum = self._schedule.outer_momentum > 0
        named = ((name, self._parameters[name]) for name in names)
        return {n: Weights(each, self._groups.holders(each), with_momentum) for n, each in named}

    def _read_weights(self, saved: Mapping[str, Mapping[str, Tensor]]) -> dict[str, Weights]:
        for name, state in saved.items():
            parameter = self._parameters.get(name)
            if parameter is None or local(parameter).shape != local(state["shared"]).shape:
                raise ValueError(f"the state_dict is of another model: {name!r} does not fit")
        weights = self._track(saved)
        for name, each in weights.items():
            for key, tensor in each.state().items():
                if key in saved[name]:  # a run that had no momentum saved none
                    local(tensor).copy_(local(saved[name][key]))
        return weights

    def _buffers(self) -> list[Tensor]:
        """Those of the model's state_dict. The others are caches, of any shape on any rank."""
        return [
            buffer
            for module in self._model.modules()
            for name, buffer in module.named_buffers(recurse=False)
            if name not in module._non_persistent_buffers_set
        ]

    def _equalize(
        self, tensors: Sequence[Tensor], how: Callable[[list[Tensor], dist.ProcessGroup], None]
    ) -> None:
        for holders, alike in self._by_holders((each, each) for each in tensors).items():
            how(_exact.differing(alike, holders.across), holders.across)
            if holders.inside is not None:  # its ranks may have met the replicas in unlike orders
                _exact.broadcast(_exact.differing(alike, holders.inside), holders.inside)

    def _apart(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> bool:
        """Whether the replicas differ in any of these tensors. The same answer on every rank."""
        by_holders = self._by_holders(pairs).items()
        found = [bool(_exact.differing(alike, holders.across)) for holders, alike in by_holders]
        return any(_exact.gather(any(found), self.process_group))

    def _by_holders(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> dict[Holders, list[Tensor]]:
        """Sorts the second of each pair by the holders of the first."""
        by_holders: dict[Holders, list[Tensor]] = {}
        for held, tensor in pairs:
            by_holders.setdefault(self._groups.holders(held), []).append(local(tensor))
        return by_holders

    def _reshard(self) -> None:
        """After a forward pass alone, FSDP2 keeps gathered weights, which it would go on using."""
        for module in sharded_modules(self._model):
            module.reshard()

    def _compare_settings(self) -> None:
        tensors = [*self._parameters.values(), *self._buffers()]
        shapes = [(tuple(each.shape), each.dtype, each.requires_grad) for each in tensors]
        settings = asdict(self._schedule) | asdict(self.config)
        del settings["backend"]  # all back ends read each other's frames
        digest = sha256(repr(shapes).encode()).hexdigest()[:8]
        self._compare(settings | {"the digest of shapes, dtypes and frozen parameters": digest})

    def _compare_states(self) -> None:
        self._compare({"the step": self.step, "the number of parameters": len(self._weights)})
        members = self._weights.values()
        if self._apart(
            (each.parameter, part) for each in members for part in each.state().values()
        ):
            raise ValueError(
                "the replicas have loaded different weights: load the averager's state_dict of "
                "the same step on every rank, or make ECASQAverager after loading the model"
            )
        if self.step != self._reducer.stats().steps:
            warnings.warn(
                "PostLocalSGDOptimizer's state_dict lacks the outer momentum and the shared "
                "weights: save and load the averager's state_dict too",
                stacklevel=5,
            )

    def _compare(self, mine: dict[str, Any]) -> None:
        everyone = _exact.gather(mine, self.process_group)
        ranks = dist.get_process_group_ranks(self.process_group)
        for rank, theirs in zip(ranks, everyone, strict=True):
            for key, value in everyone[0].items():
                if theirs.get(key) != value:
                    raise ValueError(
                        f"ECASQ ranks disagree: {key} is {value!r} on rank {ranks[0]} "
                        f"but {theirs.get(key)!r} on rank {rank}"
                    )


def _unwrapped(model: nn.Module) -> nn.Module:
    """The model without torch.compile and DDP, which would rename its parameters."""
    while hasattr(model, "_orig_mod") or isinstance(model, DistributedDataParallel):
        model = model.get_submodule("_orig_mod" if hasattr(model, "_orig_mod") else "module")
    return model


def _check_model(model: nn.Module) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"ECASQAverager takes the model, not a {type(model).__name__}")
    if any(type(module).__name__ == "FullyShardedDataParallel" for module in model.modules()):
        raise TypeError("ECASQAverager cannot tell FSDP1's shards apart: use fully_shard (FSDP2)")
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("the model has no trainable parameter")
