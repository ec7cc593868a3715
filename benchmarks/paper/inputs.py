"""The evaluation's vectors: four synthetic distributions, and samples of a small language model."""

from collections.abc import Callable, Iterator
from pydoc_data.topics import topics

import numpy as np
import torch

LENGTH = 16_384
SEEDS = range(5)
MODEL = "distilbert/distilgpt2"

# The paper names the distributions but gives no parameters, so these are ours.
DISTRIBUTIONS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "student_t": lambda rng, n: rng.standard_t(3, n),
    "sparse_outlier": lambda rng, n: rng.standard_normal(n) * (1 + 9 * (rng.random(n) < 0.01)),
}


def synthetic(
    distribution: str, seed: int, length: int = LENGTH, dtype: torch.dtype = torch.bfloat16
) -> torch.Tensor:
    values = DISTRIBUTIONS[distribution](np.random.default_rng(seed), length)
    return torch.from_numpy(values).to(dtype)


def synthetic_cases() -> list[tuple[str, torch.Tensor]]:
    return [(name, synthetic(name, seed)) for name in DISTRIBUTIONS for seed in SEEDS]


def model_cases() -> list[tuple[str, torch.Tensor]]:
    """Fixed random samples of 5 weight matrices, 9 activations and 6 KV-cache tensors."""
    generator = torch.Generator().manual_seed(0)
    return [
        (kind, t.flatten()[torch.randperm(t.numel(), generator=generator)[:LENGTH]].bfloat16())
        for kind, t in _model_tensors()
    ]


def _model_tensors() -> Iterator[tuple[str, torch.Tensor]]:
    from transformers import AutoModel, AutoTokenizer

    model = AutoModel.from_pretrained(MODEL).float().eval().requires_grad_(False)
    blocks = [model.h[0], model.h[len(model.h) // 2], model.h[-1]]
    attention, mlp = blocks[1].attn, blocks[1].mlp
    for layer in model.wte, attention.c_attn, attention.c_proj, mlp.c_fc, mlp.c_proj:
        yield "weights", layer.weight

    outputs: dict[torch.nn.Module, torch.Tensor] = {}
    for block in blocks:
        for layer in block.ln_1, block.attn.c_proj, block.mlp.act, block.attn.c_attn:
            layer.register_forward_hook(lambda layer, _, out: outputs.__setitem__(layer, out))
    prose = " ".join((topics["execmodel"] + topics["objects"]).split())
    tokens = AutoTokenizer.from_pretrained(MODEL)(prose, verbose=False, return_tensors="pt")
    model(tokens.input_ids[0, :512].view(4, 128))
    for block in blocks:
        for layer in block.ln_1, block.attn.c_proj, block.mlp.act:
            yield "activations", outputs[layer]
    for block in blocks:
        _, keys, values = outputs[block.attn.c_attn].chunk(3, dim=-1)
        yield "kv_cache", keys
        yield "kv_cache", values
