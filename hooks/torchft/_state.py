"""One reducer that follows the quorum, on connections of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor
from torch.futures import Future
from torchft import ProcessGroupGloo

from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer, Stats

# Each quorum numbers its calls from a new multiple of this. A replica that died may have been some
# calls ahead of the others, so counting on from their last would use its draws again.
_CALLS_IN_A_QUORUM = 2**32


@dataclass(frozen=True)
class Quorum:
    """The replicas that exchange until the next change, healing ones and spares among them."""

    id: int
    store_address: str
    rank: int
    size: int


class QuorumState:
    """What `register` returns."""

    def __init__(self, config: Config, timeout: timedelta) -> None:
        self.config = config
        self._reducer = Reducer(config)
        # Not the manager's group: our thread's collectives would interleave with torchft's own.
        self._group = ProcessGroupGloo(timeout)
        self._next: Quorum | None = None

    def stats(self) -> Stats:
        """This process's figures. `steps` is the manager's count of committed steps."""
        return self._reducer.stats()

    def state_dict(self) -> dict[str, Any]:
        """For a restart of the whole job. A replica that heals needs none."""
        return self._reducer.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume the seed, the counts and the statistics. Other options stay as they are."""
        agreed = self._reducer.state_dict()
        self._reducer.load_state_dict(state_dict)
        if self._reducer.group is not None:  # one replica must not change what its quorum agreed
            kept = {key: agreed[key] for key in ("calls", "steps", "seed")}
            self._reducer.load_state_dict({**state_dict, **kept})

    def _follow(self, quorum: Quorum) -> None:
        """Called on torchft's quorum thread, so the training thread does the rest."""
        self._next = quorum

    def _connect(self, step: int) -> None:
        quorum, self._next = self._next, None
        if quorum is None:
            return
        self._close()
        saved = self._reducer.state_dict()
        # The handshake then takes the largest count of all replicas.
        calls = max(saved["calls"] // _CALLS_IN_A_QUORUM + 1, quorum.id) * _CALLS_IN_A_QUORUM
        self._reducer.load_state_dict(saved | {"calls": calls, "steps": step})
        self._group.configure(f"{quorum.store_address}/ecasq", "ecasq", quorum.rank, quorum.size)
        self._reducer.group = self._group.parent

    def _reduce(
        self, flat: Tensor, sizes: Sequence[int] | None, divisor: int, step: int
    ) -> Future[Tensor]:
        self._connect(step)
        if self._reducer.group is None:
            raise RuntimeError("the ECASQ exchange is closed until the next quorum")
        if not flat.numel():  # an empty shard must use up a draw too, like the replica's others
            flat, sizes = flat.new_zeros(1), None
        with torch.no_grad():
            return self._reducer.mean(flat, sizes, divisor=divisor)

    def _end_step(self, committed: bool) -> None:
        if committed:
            self._reducer.step()
        else:
            self._close()  # torchft now makes a new quorum, and peers need not wait for us

    def _close(self) -> None:
        self._reducer.close()
        self._reducer.group = None
        self._group.shutdown()
