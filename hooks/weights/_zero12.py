"""The gather of ZeRO 1 and 2, which sends the change of the weights.

All ranks compute with one copy of the weights. After a step, an owner sends what stock DeepSpeed
would gather less that copy, and everyone adds it. The copy so stays behind the masters by the
rounding error of one update, which the next difference takes back.
"""

import inspect
import sys
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ecasq_comm.exchange import Reducer
from ecasq_comm.exchange.plans import digest

from ._checksum import checksums
from ._partitions import Partitions
from ._patch import wrap, wrapped

# In each rank's optimizer state, which stock DeepSpeed loads without a look at this entry.
ENTRY, VERSION = "ecasq_weights", 1


class Zero12Weights:
    def __init__(self, engine: Any, reducer: Reducer) -> None:
        self._engine, self._reducer = engine, reducer
        optimizer = engine.optimizer
        self._module = sys.modules[inspect.unwrap(type(optimizer).step).__module__]
        if not callable(getattr(self._module, "all_gather_dp_groups", None)):
            raise RuntimeError("'weight_bits' does not know how this DeepSpeed gathers weights")
        self._groups = [Partitions(optimizer, i) for i in range(len(optimizer.param_groups))]
        exact = self._unaligned_copies()
        for group in self._groups:
            group.coded = [each for each in group.coded if id(each) not in exact]
        self._homes = {each: group for group in self._groups for each in group.coded}
        self._behind = False  # whether the copy may differ from the masters
        self._note_checksums()

        wrap(optimizer, "step", self._step)
        wrap(optimizer, "_restore_from_bit16_weights", self._refresh_masters)
        wrap(engine, "save_checkpoint", self._save)
        wrap(engine, "load_checkpoint", self._load)

    def remove(self) -> None:
        """Nothing of ours is on the model."""

    def is_rounded(self, parameter: Tensor) -> bool:
        return self._behind and parameter in self._homes

    def exact(self, parameter: Tensor) -> Tensor:
        group = self._homes[parameter]
        exact = group.collect(parameter, group.masters).view_as(parameter)
        return exact if self._untouched([parameter]) else parameter.detach()

    def _unaligned_copies(self) -> set[int]:
        """The ids of the weights that sibling groups hold too, and would round in another way."""
        from ..deepspeed._copies import copy_names

        names = copy_names(self._engine)
        # Siblings round alike if they cut their buffers alike, and have the copies in like places.
        layout = [
            (group.shards(group.coded), [names.get(id(each)) for each in group.starts])
            for group in self._groups
        ]
        layouts: list[Any] = [None] * dist.get_world_size()
        dist.all_gather_object(layouts, digest(layout))
        return set() if len(set(layouts)) == 1 else set(names)

    def _note_checksums(self, gathers: Sequence[torch.futures.Future[Tensor]] = ()) -> None:
        """Waits for `gathers`, and reads the masters meanwhile."""
        self._master_sums = checksums([group.masters for group in self._groups])
        for future in gathers:
            future.wait()
        self._sums = dict(zip(self._homes, self._checksums(list(self._homes)), strict=True))

    def _checksums(self, parameters: Sequence[Tensor]) -> list[int]:
        return checksums([self._homes[each].values(each) for each in parameters])

    def _untouched(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        """Those that nobody has loaded or edited on this rank since we wrote them."""
        now = zip(parameters, self._checksums(parameters), strict=True)
        return [parameter for parameter, checksum in now if checksum == self._sums[parameter]]

    def _anywhere(self, flag: bool) -> bool:
        """Whether `flag` is true on any rank. Sibling groups too must act alike."""
        votes = torch.tensor([flag], dtype=torch.int32, device=self._engine.device)
        dist.all_reduce(votes, dist.ReduceOp.MAX)
        return bool(votes.item())

    def _step(self, stock: Any, *args: Any, **kwargs: Any) -> Any:
        # After an edit the copies may differ between ranks, or be far from the masters.
        edited = self._anywhere(
            len(self._untouched(list(self._homes))) < len(self._homes)
            or checksums([group.masters for group in self._groups]) != self._master_sums
        )
        # The owner overwrites its partition before the gather. A skipped step does neither.
        copies = [group.own.clone() if group.coded else None for group in self._groups]

        def gather(*_: Any, **__: Any) -> None:
            futures = [
                self._gather(group, None if edited else copy)
                for group, copy in zip(self._groups, copies, strict=True)
            ]
            self._note_checksums(futures)
            self._behind = not (edited or self._reducer.warming_up())

        with wrapped(self._module, "all_gather_dp_groups", gather):
            return stock(*args, **kwargs)

    def _gather(self, group: Partitions, copy: Tensor | None) -> torch.futures.Future[Tensor]:
        """Send the difference from `copy`, or without one the exact weights."""
        shards = group.shards(() if copy is None else group.coded)
        if copy is not None:
            own = shards[group.group.rank()]
            end = own[-1].start + own[-1].length if own else 0
            copy = group.part(copy, own[0].start, end - own[0].start) if own else copy[:0]
        return self._reducer.all_gather(group.flat, shards, group=group.group, previous=copy)

    def _refresh_masters(self, stock: Any) -> None:
        """DeepSpeed copies the weights to the masters. Only the user's changes may get there."""
        kept = [
            (part, part.clone())
            for parameter in self._untouched(list(filter(self.is_rounded, self._homes)))
            for group in [self._homes[parameter]]
            for part in (group.part(group.masters, *span) for span in group.own_spans(parameter))
        ]
        stock()
        for part, values in kept:
            part.copy_(values)

    def _fill(self, partitions: Sequence[Tensor], parameters: Sequence[Tensor]) -> None:
        """Set `parameters` from the owners' partitions. Each rank may want other ones."""
        wanted = set(parameters)
        for group, partition in zip(self._groups, partitions, strict=True):
            for parameter in group.coded:
                values = group.collect(parameter, partition)
                if parameter in wanted:
                    group.values(parameter).copy_(values)

    def _save(self, stock: Any, *args: Any, **kwargs: Any) -> Any:
        """The module is saved exact. The copy goes beside it, for a resumed run to go on with."""
        if not self._behind:
            return stock(*args, **kwargs)
        copies = [group.own.clone() for group in self._groups]
        untouched = self._untouched(list(self._homes))
        self._fill([group.masters for group in self._groups], untouched)
        self._behind = False
        # This engine reads the weights after it has returned, so they must stay exact.
        if getattr(self._engine.checkpoint_engine, "is_decoupled", bool)():
            self._sums.update(zip(untouched, self._checksums(untouched), strict=True))
            return stock(*args, **kwargs)
        entry = {ENTRY: {"version": VERSION, "copies": copies}}
        try:
            with wrapped(self._engine.optimizer, "state_dict", lambda stock: stock() | entry):
                result = stock(*args, **kwargs)
        except BaseException:  # other ranks may not come to another collective
            self._sums.update(zip(untouched, self._checksums(untouched), strict=True))
            raise
        self._fill(copies, untouched)
        self._behind = True
        return result

    def _load(self, stock: Any, *args: Any, **kwargs: Any) -> Any:
        optimizer, entries = self._engine.optimizer, []

        def note_entry(load: Any, *args: Any, **kwargs: Any) -> Any:
            given = inspect.signature(load).bind(*args, **kwargs).arguments
            states, group = given["state_dict_list"] or (), optimizer.dp_process_group
            if given.get("load_optimizer_states", True) and len(states) == group.size():
                entries.append(states[group.rank()].get(ENTRY))
            return load(*args, **kwargs)

        with wrapped(optimizer, "load_state_dict", note_entry):
            path, client_state = stock(*args, **kwargs)
        if self._anywhere(not entries):  # no resumption: at most an edit, as any other
            return path, client_state
        copies = self._copies_in(entries[0])
        self._behind = not self._anywhere(not copies)
        if self._behind:
            self._fill(copies, list(self._homes))
        self._note_checksums()
        return path, client_state

    def _copies_in(self, entry: Any) -> list[Tensor]:
        """Nothing if the checkpoint has no copy that fits. The run then starts from the masters."""
        if entry is None:
            return []
        if entry["version"] != VERSION:
            raise ValueError(
                f"the checkpoint's {ENTRY!r} has version {entry['version']!r}, "
                f"and this release reads version {VERSION}"
            )
        saved = [(copy.shape, copy.dtype) for copy in entry["copies"]]
        fits = saved == [(group.own.shape, group.own.dtype) for group in self._groups]
        return entry["copies"] if fits else []
