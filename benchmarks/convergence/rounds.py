"""DiLoCo's rivals: the same averager, with its rounds sent exactly, in 16 bits or by QSGD."""

import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.futures import Future

from ecasq_comm.config import Config
from ecasq_comm.exchange import Reducer
from ecasq_comm.hooks.local_sgd import ECASQAverager

from .qsgd import QSGDState, qsgd_mean

_DTYPES = {"uncompressed": torch.float32, "fp16": torch.float16, "bf16": torch.bfloat16}
_NEVER_CODED = Config(warmup_steps=2**63 - 1)


class _AllReduce(Reducer):
    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__(_NEVER_CODED)
        self._dtype = dtype

    def mean(self, flat: Tensor, sizes: Sequence[int], **options: Any) -> Future[Tensor]:
        future = super().mean(flat.to(self._dtype), sizes, **options)
        return future.then(lambda done: flat.copy_(done.value()))


class _QSGD(Reducer):
    def __init__(self, state: QSGDState) -> None:
        super().__init__(_NEVER_CODED)
        self._state = state

    def mean(self, flat: Tensor, sizes: Sequence[int], **_: Any) -> Future[Tensor]:
        return qsgd_mean(self._state, flat)


def rival(model: nn.Module, local: dict[str, Any], how: str | QSGDState) -> ECASQAverager:
    logging.getLogger("ecasq_comm").setLevel(logging.WARNING)  # or it would announce compression
    averager = ECASQAverager(model, **local)
    logging.getLogger("ecasq_comm").setLevel(logging.NOTSET)
    averager._reducer = _QSGD(how) if isinstance(how, QSGDState) else _AllReduce(_DTYPES[how])
    return averager
