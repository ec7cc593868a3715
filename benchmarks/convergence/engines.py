"""A model under DDP, DeepSpeed or local steps with one method of sending, behind one interface."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel

from benchmarks.link.rivals import bf16_hook
from ecasq_comm.hooks import register
from ecasq_comm.hooks.deepspeed import install
from ecasq_comm.hooks.local_sgd import ECASQAverager

from .experiment import Method, Recipe
from .qsgd import QSGDState, qsgd_hook
from .rounds import rival

_HALF_HOOKS = {"fp16": default_hooks.fp16_compress_hook, "bf16": bf16_hook}
_EXACT_POWERSGD_STEPS = 2  # the fewest it allows: it must wait for DDP to rebuild its buckets


def _optimizer(model: nn.Module, recipe: Recipe) -> torch.optim.Optimizer:
    shared = {"lr": recipe.learning_rate, "weight_decay": recipe.weight_decay}
    if recipe.optimizer == "sgd":
        return torch.optim.SGD(model.parameters(), momentum=0.9, **shared)
    return torch.optim.AdamW(model.parameters(), betas=(0.9, 0.95), fused=True, **shared)


def _powersgd_in_turn(
    state: powerSGD_hook.PowerSGDState, bucket: dist.GradBucket
) -> torch.futures.Future[Tensor]:
    """On gloo, PowerSGD hangs if two buckets are under way at once."""
    future = powerSGD_hook.powerSGD_hook(state, bucket)
    future.wait()
    return future


class Engine(ABC):
    """What all engines share. Counts start at zero with each engine, also on resuming."""

    def __init__(self, model: nn.Module, recipe: Recipe, method: Method, seed: int) -> None:
        self.recipe, self._local = recipe, method.local
        self.steps = 0
        self.optimizer = _optimizer(model, recipe)
        self._values = sum(parameter.numel() for parameter in model.parameters())
        self._ecasq: Any = None
        self._count_bytes: Callable[[], float] = lambda: self._ecasq.stats().bytes_sent
        options = method.options
        if method.kind == "ecasq":
            options = options | {"seed": options["seed"] + seed}
        self._wrap(model, method.kind, options)

    @abstractmethod
    def _wrap(self, model: nn.Module, kind: str, options: dict[str, Any]) -> None:
        """Hand the model to the framework, and set the method up."""

    @abstractmethod
    def loss(self, batch: list[Tensor], training: bool) -> Tensor:
        """The mean loss on this rank's batch."""

    @abstractmethod
    def update(self, loss: Tensor) -> None:
        """Average the gradients and take an optimizer step."""

    @abstractmethod
    def save(self, folder: Path) -> None:
        """Write a checkpoint. Every rank calls it."""

    @abstractmethod
    def load(self, folder: Path) -> None:
        """Resume from a checkpoint."""

    def settle(self) -> None:  # noqa: B027  (most engines keep the replicas equal at every step)
        """Make the replicas equal, before the loss that counts is taken."""

    def compute_seconds(self) -> float:
        """Processor time of the training thread, without what it spent on exchanging."""
        return time.thread_time()

    def bytes_sent(self) -> float:
        """Gradient bytes sent by this rank, taking an all-reduce to be a ring."""
        return self._count_bytes()

    def codec_stats(self) -> dict[str, float]:
        if self._ecasq is None:
            return {}
        stats = self._ecasq.stats()
        return {"vnmse": stats.vnmse, "solves": stats.solves}

    def _ring(self, values: float, width: int) -> float:
        return 2 * (1 - 1 / dist.get_world_size()) * values * width


class DDPEngine(Engine):
    def _wrap(self, model: nn.Module, kind: str, options: dict[str, Any]) -> None:
        self._module = model
        self._model = DistributedDataParallel(model, gradient_as_bucket_view=True)
        if kind == "ecasq":
            self._ecasq = register(self._model, **options)
        elif kind == "qsgd":
            qsgd = QSGDState(int(options["bits"]))
            self._model.register_comm_hook(qsgd, qsgd_hook)
            self._count_bytes = lambda: qsgd.bytes_sent
        elif kind == "powersgd":
            self._add_powersgd(options["rank"])
        else:
            if kind in _HALF_HOOKS:
                self._model.register_comm_hook(None, _HALF_HOOKS[kind])
            width = 2 if kind in _HALF_HOOKS else 4
            self._count_bytes = lambda: self._ring(self.steps * self._values, width)

    def _add_powersgd(self, rank: int) -> None:
        state = powerSGD_hook.PowerSGDState(
            None, rank, start_powerSGD_iter=_EXACT_POWERSGD_STEPS, orthogonalization_epsilon=1e-8
        )
        on_gloo = dist.get_backend() == "gloo"
        self._model.register_comm_hook(
            state, _powersgd_in_turn if on_gloo else powerSGD_hook.powerSGD_hook
        )
        self._count_bytes = lambda: self._ring(
            min(self.steps, _EXACT_POWERSGD_STEPS) * self._values
            + state.total_numel_after_compression,
            width=4,
        )

    def loss(self, batch: list[Tensor], training: bool) -> Tensor:
        self._model.train(training)
        mixed = self.recipe.precision == "bf16"
        with torch.autocast(batch[0].device.type, torch.bfloat16, enabled=mixed):
            return (self._model if training else self._module)(*batch)

    def update(self, loss: Tensor) -> None:
        loss.backward()
        if self.recipe.clip:
            nn.utils.clip_grad_norm_(self._model.parameters(), self.recipe.clip)
        self.optimizer.step()
        self.optimizer.zero_grad()
        self.steps += 1

    def save(self, folder: Path) -> None:
        if dist.get_rank() == self._saver():
            folder.mkdir(parents=True, exist_ok=True)
            states = {name: part.state_dict() for name, part in self._parts().items()}
            torch.save(states, self._file(folder))

    def load(self, folder: Path) -> None:
        states = torch.load(self._file(folder), map_location="cpu", weights_only=True)
        for name, part in self._parts().items():
            part.load_state_dict(states[name])

    def _saver(self) -> int:
        """The rank whose checkpoint this one resumes from."""
        return 0

    def _file(self, folder: Path) -> Path:
        return folder / f"state{self._saver() or ''}.pt"

    def _parts(self) -> dict[str, Any]:
        parts = {"model": self._model, "optimizer": self.optimizer, "ecasq": self._ecasq}
        return {name: part for name, part in parts.items() if part is not None}


class LocalEngine(DDPEngine):
    """Each rank is a replica, with weights and an optimizer of its own between the rounds."""

    def _wrap(self, model: nn.Module, kind: str, options: dict[str, Any]) -> None:
        self._model = self._module = model
        self._averaging_seconds = 0.0
        if kind == "ecasq":
            self._averager = self._ecasq = ECASQAverager(model, **self._local, **options)
        elif kind == "qsgd":
            qsgd = QSGDState(int(options["bits"]))
            self._averager = rival(model, self._local, qsgd)
            self._count_bytes = lambda: qsgd.bytes_sent
        else:
            self._averager = rival(model, self._local, kind)
            self._count_bytes = lambda: self._averager.stats().bytes_sent

    def update(self, loss: Tensor) -> None:
        super().update(loss)
        self._average(self._averager.average_parameters, self.optimizer.param_groups)

    def settle(self) -> None:
        self._average(self._averager.synchronize)

    def compute_seconds(self) -> float:
        return super().compute_seconds() - self._averaging_seconds

    def _average(self, call: Callable[..., None], *arguments: Any) -> None:
        start = time.thread_time()
        call(*arguments)
        self._averaging_seconds += time.thread_time() - start

    def _saver(self) -> int:
        return dist.get_rank()

    def _parts(self) -> dict[str, Any]:
        return {"model": self._model, "optimizer": self.optimizer, "averager": self._averager}


class DeepSpeedEngine(Engine):
    def _wrap(self, model: nn.Module, kind: str, options: dict[str, Any]) -> None:
        import deepspeed

        # A shared-memory all-reduce for CPU ranks: slow to build, and it would bypass the link.
        deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
        install()
        recipe = self.recipe
        config = {
            "train_batch_size": recipe.batch,
            "gradient_accumulation_steps": 1,
            "gradient_clipping": recipe.clip,
            "zero_optimization": {"stage": recipe.zero_stage},
            "bf16": {"enabled": recipe.precision == "bf16"},
            "communication_data_type": kind if kind in _HALF_HOOKS else "fp32",
        }
        if kind == "ecasq":
            config["ecasq"] = options
        else:
            # Stage 3 scatters the sum, and leaves out the ring's second half.
            values = self._values / (2 if recipe.zero_stage == 3 else 1)
            self._count_bytes = lambda: self._ring(
                self.steps * values, 2 if kind in _HALF_HOOKS else 4
            )
        self._engine, self.optimizer, _, _ = deepspeed.initialize(
            model=model, optimizer=self.optimizer, config=config
        )
        self._ecasq = getattr(self._engine, "ecasq", None)

    def loss(self, batch: list[Tensor], training: bool) -> Tensor:
        self._engine.train(training)
        return self._engine(*batch)

    def update(self, loss: Tensor) -> None:
        self._engine.backward(loss)
        self._engine.step()
        self.steps += 1

    def save(self, folder: Path) -> None:
        self._engine.save_checkpoint(folder, tag="state")

    def load(self, folder: Path) -> None:
        if self._engine.load_checkpoint(folder, tag="state")[0] is None:
            raise FileNotFoundError(f"{folder} holds no checkpoint")


def new_engine(model: nn.Module, recipe: Recipe, method: Method, seed: int) -> Engine:
    every_step = DeepSpeedEngine if recipe.framework == "deepspeed" else DDPEngine
    return (every_step if method.local is None else LocalEngine)(model, recipe, method, seed)
