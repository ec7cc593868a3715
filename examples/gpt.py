"""A small byte-level GPT, and real text for it that needs no download."""

import math
import sysconfig
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

VOCABULARY = 256
_STRIPE = 4096  # tokens; the last of every ten stripes is held out


class Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.attention_norm = nn.LayerNorm(width)
        self.qkv = nn.Linear(width, 3 * width, bias=False)
        self.projection = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor, bias: Tensor) -> Tensor:
        qkv = self.qkv(self.attention_norm(x)).unflatten(-1, (3, self.heads, -1))
        query, key, value = qkv.permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(query, key, value, attn_mask=bias)
        x = x + self.projection(attended.transpose(1, 2).flatten(2))
        return x + self.mlp(x)


class GPT(nn.Module):
    """Maps token windows of shape (batch, context + 1) to the mean loss on each next token."""

    def __init__(self, layers: int = 3, width: int = 128, heads: int = 4) -> None:
        super().__init__()
        self.heads = heads
        self.embedding = nn.Embedding(VOCABULARY, width)
        self.blocks = nn.ModuleList(Block(width, heads) for _ in range(layers))
        self.norm = nn.LayerNorm(width)
        self.head = nn.Linear(width, VOCABULARY)

    def forward(self, windows: Tensor) -> Tensor:
        x = self.embedding(windows[:, :-1])
        bias = self._position_bias(x.shape[1], x.device).to(x.dtype)
        for block in self.blocks:
            x = block(x, bias)
        logits = self.head(self.norm(x)).float()
        return functional.cross_entropy(logits.flatten(0, 1), windows[:, 1:].flatten())

    def _position_bias(self, length: int, device: torch.device) -> Tensor:
        """A causal mask with ALiBi, which spares a short run the plateau of learning positions."""
        positions = torch.arange(length, device=device)
        distance = positions[:, None] - positions
        slopes = 2 * torch.logspace(0, -2, self.heads, device=device)
        return (-slopes[:, None, None] * distance).masked_fill(distance < 0, -math.inf)[None]


def read_text(path: str | Path | None = None) -> bytes:
    """The file at `path`, or else the top-level modules of Python's own library (about 4 MB)."""
    if path is not None:
        return Path(path).read_bytes()
    library = Path(sysconfig.get_paths()["stdlib"])
    return b"".join(module.read_bytes() for module in sorted(library.glob("*.py")))


def load_text(path: str | Path | None = None) -> tuple[Tensor, Tensor]:
    """The bytes of `read_text(path)` as tokens for training and held-out tokens."""
    return split(torch.from_numpy(np.frombuffer(read_text(path), np.uint8).copy()))


def split(tokens: Tensor) -> tuple[Tensor, Tensor]:
    """Hold out a tenth of `tokens`, in stripes spread over the whole text."""
    stripe = max(1, min(_STRIPE, len(tokens) // 10))
    groups = len(tokens) // (10 * stripe)
    stripes = tokens[: groups * 10 * stripe].view(groups, 10, stripe)
    return stripes[:, :-1].flatten(), stripes[:, -1].flatten()


def windows(tokens: Tensor, starts: Tensor, context: int) -> Tensor:
    """One row of `context` + 1 tokens for each start."""
    return tokens[starts[:, None] + torch.arange(context + 1)].long()


def batches(tokens: Tensor, batch: int, context: int, seed: int) -> Iterator[Tensor]:
    """Random windows without end. Give each rank its own seed."""
    generator = torch.Generator().manual_seed(seed)
    while True:
        starts = torch.randint(len(tokens) - context, (batch,), generator=generator)
        yield windows(tokens, starts, context)


def spread(tokens: Tensor, count: int, context: int) -> Tensor:
    """`count` evenly spaced windows, for evaluation."""
    return windows(tokens, torch.arange(count) * (len(tokens) - context) // count, context)


def schedule(step: int, steps: int) -> float:
    """The learning rate's factor: up over the first tenth of the steps, then down to zero."""
    warmup = max(1, steps // 10)
    return min((step + 1) / warmup, (steps - step) / max(1, steps - warmup))
