"""A model under FSDP2 or ZeRO, stock or compressed, behind one interface."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import MethodType
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

from ecasq_comm.hooks import register
from ecasq_comm.hooks.deepspeed import install

# ZeRO 3 as it runs a large model. By default it would keep a small one whole for the entire step.
RELEASING = {
    "stage3_param_persistence_threshold": 4096,
    "stage3_max_reuse_distance": 0,
    "stage3_prefetch_bucket_size": 0,
}


@contextmanager
def process_group(name: str) -> Iterator[None]:
    """The default group, under a name, so that a launch can make one after another."""
    store, rank, size = next(dist.rendezvous("env://"))
    dist.init_process_group("gloo", store=dist.PrefixStore(name, store), rank=rank, world_size=size)
    yield
    dist.barrier()
    dist.destroy_process_group()


class _Bf16Linear(torch.autograd.Function):
    """bf16 in and out with fp32 sums, as on a GPU. A CPU without bf16 units is far slower at it."""

    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor) -> Tensor:
        context.save_for_backward(x, weight)
        return (x.float() @ weight.float().T).bfloat16()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        gradient, x, weight = (each.float() for each in (gradient, *context.saved_tensors))
        of_weight = gradient.flatten(0, -2).T @ x.flatten(0, -2)
        return (gradient @ weight).bfloat16(), of_weight.bfloat16()


def _bf16_forward(layer: nn.Linear, x: Tensor) -> Tensor:
    product = _Bf16Linear.apply(x, layer.weight)
    return product if layer.bias is None else product + layer.bias


@dataclass(frozen=True)
class Setup:
    framework: str  # "FSDP2", or "ZeRO 1" to "ZeRO 3"
    bits: float | None = None
    weight_bits: float | None = None
    precision: str = "fp32"  # "bf16" for weights and gradients, or "bf16 gradients"

    def __str__(self) -> str:
        weights = f", weight_bits={self.weight_bits}" if self.weight_bits else ""
        method = f"bits={self.bits}{weights}" if self.bits else "stock"
        return f"{self.framework}, {self.precision}, {method}"

    def start(self, model: nn.Module, rate: float, seed: int = 0) -> "FSDP2 | ZeRO":
        options = self.bits and {"bits": self.bits, "weight_bits": self.weight_bits, "seed": seed}
        for layer in model.modules():
            if self.precision == "bf16" and isinstance(layer, nn.Linear):
                layer.forward = MethodType(_bf16_forward, layer)
        return (FSDP2 if self.framework == "FSDP2" else ZeRO)(self, model, rate, options)


def _adam(model: nn.Module, rate: float) -> torch.optim.Optimizer:
    return torch.optim.AdamW(model.parameters(), rate, betas=(0.9, 0.95), fused=True)


class FSDP2:
    """Each entry of a `ModuleList` is sharded apart."""

    def __init__(self, setup: Setup, model: nn.Module, rate: float, options: Any) -> None:
        policy = MixedPrecisionPolicy(
            torch.bfloat16 if setup.precision == "bf16" else None,
            None if setup.precision == "fp32" else torch.bfloat16,
        )
        mesh = init_device_mesh("cpu", (dist.get_world_size(),))
        lists = [each for each in model.modules() if isinstance(each, nn.ModuleList)]
        for module in (*(layer for layers in lists for layer in layers), model):
            fully_shard(module, mesh=mesh, mp_policy=policy)
        if options:
            register(model, **options)
        self.model, self.optimizer = model, _adam(model, rate)

    def step(self, batch: Tensor) -> None:
        self.model(batch).backward()
        self.optimizer.step()
        self.optimizer.zero_grad()

    def export(self) -> dict[str, Tensor]:
        return {name: value.full_tensor() for name, value in self.model.state_dict().items()}

    def close(self) -> None:
        """FSDP2 holds nothing that must be given back."""


class ZeRO:
    def __init__(self, setup: Setup, model: nn.Module, rate: float, options: Any) -> None:
        import deepspeed

        # A shared-memory all-reduce for CPU ranks: slow to build, and it would bypass the link.
        deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
        install()
        stage = int(setup.framework[-1])
        # The default buckets are larger than these models, and would hide what we add to memory.
        zero = {"stage": stage, "reduce_bucket_size": 2**22} | (RELEASING if stage == 3 else {})
        config = {
            "train_micro_batch_size_per_gpu": 1,
            "gradient_clipping": 0.0,
            "zero_optimization": zero,
            "bf16": {"enabled": setup.precision == "bf16"},
            "communication_data_type": "fp32" if setup.precision == "fp32" else "bf16",
        }
        self.model, self.optimizer, _, _ = deepspeed.initialize(
            model=model,
            optimizer=_adam(model, rate),
            config=config | ({"ecasq": options} if options else {}),
        )

    def step(self, batch: Tensor) -> None:
        self.model.backward(self.model(batch))
        self.model.step()

    def export(self) -> dict[str, Tensor]:
        from deepspeed.utils import safe_get_full_fp32_param

        named = self.model.module.named_parameters(remove_duplicate=False)
        return {name: safe_get_full_fp32_param(parameter) for name, parameter in named}

    def close(self) -> None:
        self.model.destroy()
