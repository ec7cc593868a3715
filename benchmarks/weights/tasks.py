"""The models whose loss is compared. All learn the text of Python's own library."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from examples import gpt

PRETRAINED = "EleutherAI/pythia-14m"
_CHARACTERS = 1_000_000


@dataclass(frozen=True)
class Task:
    model: Callable[[], nn.Module]
    tokens: Callable[[], tuple[Tensor, Tensor]]  # for training, and held out
    steps: int
    rate: float
    batch: int  # on each rank
    context: int
    held_out: int  # windows


@functools.cache
def _tokenized() -> tuple[Tensor, Tensor]:
    """The pretrained model's tokens that occur in the text, and the text as indices into those."""
    from transformers import AutoTokenizer

    text = gpt.read_text()[:_CHARACTERS].decode(errors="ignore")
    ids = AutoTokenizer.from_pretrained(PRETRAINED)(text, verbose=False).input_ids
    return torch.tensor(ids).unique(return_inverse=True)


class Pretrained(nn.Module):
    """Its vocabulary is cut down to the text's, as the rest would be most of the work."""

    def __init__(self) -> None:
        from transformers import AutoModelForCausalLM, logging

        super().__init__()
        logging.disable_progress_bar()
        whole = AutoModelForCausalLM.from_pretrained(PRETRAINED).float()
        inputs, outputs = (
            layer.weight.detach()[_tokenized()[0]]
            for layer in (whole.get_input_embeddings(), whole.get_output_embeddings())
        )
        self.network = whole.base_model
        self.network.set_input_embeddings(nn.Embedding.from_pretrained(inputs, freeze=False))
        self.head = nn.Linear(outputs.shape[1], len(outputs), bias=False)
        self.head.weight = nn.Parameter(outputs)

    def forward(self, windows: Tensor) -> Tensor:
        logits = self.head(self.network(windows[:, :-1], use_cache=False)[0])
        return functional.cross_entropy(logits.float().flatten(0, 1), windows[:, 1:].flatten())


TASKS = {
    "gpt": Task(lambda: gpt.GPT(layers=2, width=96), gpt.load_text, 300, 3e-3, 4, 64, 256),
    "pythia": Task(Pretrained, lambda: gpt.split(_tokenized()[1]), 100, 2e-4, 4, 32, 128),
}
