"""The tasks that predict the next token of a text."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from examples import gpt

from .experiment import Recipe

_PIECE = 1 << 16  # characters tokenized at a time


class LanguageTask:
    """A small byte-level model: the GPT of the example, or an LSTM."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self._training, self._held_out = self._tokens()
        if len(self._held_out) <= recipe.context:
            raise ValueError(f"{recipe.data} is too short for a context of {recipe.context}")

    def _tokens(self) -> tuple[Tensor, Tensor]:
        return gpt.load_text(self.recipe.data)

    def model(self) -> nn.Module:
        build = {"gpt": gpt.GPT, "lstm": _LSTM}[self.recipe.task]
        return build(**self.recipe.architecture)

    def batch(self, seed: int, step: int, rows: slice) -> tuple[Tensor, ...]:
        last = len(self._training) - self.recipe.context
        starts = np.random.default_rng([seed, step]).integers(last, size=self.recipe.batch)
        return (gpt.windows(self._training, torch.from_numpy(starts[rows]), self.recipe.context),)

    def held_out(self, rows: slice) -> tuple[Tensor, ...]:
        return (gpt.spread(self._held_out, self.recipe.held_out, self.recipe.context)[rows],)


class TransformersTask(LanguageTask):
    """A causal language model of Hugging Face, pretrained or from scratch."""

    def _tokens(self) -> tuple[Tensor, Tensor]:
        from transformers import AutoTokenizer, logging

        logging.disable_progress_bar()
        if self.recipe.model is None:
            raise ValueError("the task 'language_model' needs the name of a 'model'")
        tokenizer = AutoTokenizer.from_pretrained(self.recipe.model)
        text = gpt.read_text(self.recipe.data).decode(errors="replace")
        pieces = (text[start : start + _PIECE] for start in range(0, len(text) + 1, _PIECE))
        encoded = (tokenizer.encode(piece, verbose=False) for piece in pieces)
        return gpt.split(torch.cat([torch.tensor(ids, dtype=torch.int32) for ids in encoded]))

    def model(self) -> nn.Module:
        from transformers import AutoConfig, AutoModelForCausalLM

        config = AutoConfig.from_pretrained(self.recipe.model, **self.recipe.architecture)
        if self.recipe.pretrained:
            return _NextToken(
                AutoModelForCausalLM.from_pretrained(self.recipe.model, config=config)
            )
        return _NextToken(AutoModelForCausalLM.from_config(config))


class _NextToken(nn.Module):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, windows: Tensor) -> Tensor:
        return _loss(self.network(windows[:, :-1], use_cache=False).logits, windows)


class _LSTM(nn.Module):
    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.embedding = nn.Embedding(gpt.VOCABULARY, width // 2)
        self.lstm = nn.LSTM(width // 2, width, batch_first=True)
        self.head = nn.Linear(width, gpt.VOCABULARY)

    def forward(self, windows: Tensor) -> Tensor:
        return _loss(self.head(self.lstm(self.embedding(windows[:, :-1]))[0]), windows)


def _loss(logits: Tensor, windows: Tensor) -> Tensor:
    return functional.cross_entropy(logits.float().flatten(0, 1), windows[:, 1:].flatten())
