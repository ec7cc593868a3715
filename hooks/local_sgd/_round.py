"""A round: the mean of (shared weights - own weights), and the outer optimizer's step with it."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.futures import Future

from ecasq_comm.exchange import Reducer

from ._exact import local
from ._groups import Holders
from ._schedule import Schedule


class Weights:
    """A parameter, with the outer optimizer's state for it, which is the same in all replicas."""

    def __init__(self, parameter: nn.Parameter, holders: Holders, with_momentum: bool) -> None:
        self.parameter, self.holders = parameter, holders
        # In 16 bits, the outer optimizer's small steps would be lost.
        dtype = torch.promote_types(parameter.dtype, torch.float32)
        self.shared = parameter.detach().to(dtype, copy=True)
        self.momentum = torch.zeros_like(self.shared) if with_momentum else None

    def state(self) -> dict[str, Tensor]:
        momentum = {} if self.momentum is None else {"momentum": self.momentum}
        return {"shared": self.shared, **momentum}

    def difference(self, out: Tensor) -> None:
        """Taken from the shared weights as the model got them, so that rest gives exact zeros."""
        own = local(self.parameter)
        out.view_as(own).copy_(local(self.shared).to(own.dtype)).sub_(own)

    def outer_step(self, mean: Tensor, schedule: Schedule | None) -> None:
        """`SGD(nesterov=True)`, or a plain mean without `schedule`. `mean` is overwritten.

        torch's SGD fuses multiply and add on some processors, and unlike machines would part.
        """
        shared = local(self.shared)
        mean = mean.view_as(shared)
        if schedule is not None and self.parameter.requires_grad:
            if self.momentum is not None:
                momentum = local(self.momentum).mul_(schedule.outer_momentum).add_(mean)
                mean.add_(momentum * schedule.outer_momentum)
            mean.mul_(schedule.outer_lr)
        shared.sub_(mean)


class Round:
    """One exchange, of parameters with the same holders, dtype and device."""

    def __init__(self, members: Sequence[Weights]) -> None:
        self._members, self._holders = members, members[0].holders
        self._sizes = [local(member.shared).numel() for member in members]
        inside = self._holders.inside
        shares, self._share = (1, 0) if inside is None else (inside.size(), inside.rank())
        self._rows = local(members[0].shared).new_zeros(shares, -(-sum(self._sizes) // shares))
        self._sent: list[Tensor] = []  # own weights at the start, if steps go on meanwhile
        self._future: Future[Tensor] | None = None

    def start(self, reducer: Reducer, overlapped: bool) -> None:
        for member, part in zip(self._members, self._parts(), strict=True):
            member.difference(part)
        if overlapped:
            self._sent = [local(member.parameter).clone() for member in self._members]
        length = self._rows.shape[1]
        ends = (min(max(end - self._share * length, 0), length) for end in accumulate(self._sizes))
        sizes = [end - start for start, end in pairwise([0, *ends, length])]
        across = self._holders.across
        # Other groups may hold copies of these values that we cannot see, and must get our bits.
        replicated = across.size() < dist.get_world_size()
        mine = self._rows[self._share]
        self._future = reducer.mean(mine, sizes, group=across, replicated=replicated)

    def finish(self, schedule: Schedule | None) -> None:
        """Take the outer step. The steps made since the start are kept on top of its result."""
        self._wait()
        if self._holders.inside is not None:
            dist.all_gather(list(self._rows), self._rows[self._share].clone(), self._holders.inside)
        for index, (member, mean) in enumerate(zip(self._members, self._parts(), strict=True)):
            member.outer_step(mean, schedule)
            own, result = local(member.parameter), local(member.shared)
            own.copy_((own - self._sent[index]) + result if self._sent else result)

    def state_dict(self) -> dict[str, Any]:
        self._wait()
        return {"share": self._share, "mean": self._rows[self._share].clone(), "sent": self._sent}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        if saved["share"] != self._share or saved["mean"].shape != self._rows.shape[1:]:
            raise ValueError(
                "this state_dict was saved during a round, by a rank at another place in its "
                "replica: each rank must load its own"
            )
        self._rows[self._share] = saved["mean"]
        self._sent = [sent.to(self._rows.device) for sent in saved["sent"]]

    def _wait(self) -> None:
        if self._future is not None:
            self._future.wait()

    def _parts(self) -> Sequence[Tensor]:
        return self._rows.view(-1)[: sum(self._sizes)].split_with_sizes(self._sizes)


def rounds(members: Sequence[Weights]) -> list[Round]:
    """The fewest rounds that cover `members`."""
    alike: dict[object, list[Weights]] = {}
    for member in members:
        shared = local(member.shared)
        alike.setdefault((member.holders, shared.dtype, shared.device), []).append(member)
    return [Round(each) for each in alike.values()]
