"""What is timed: the backward pass of one real bucket, and whole steps of a model."""

import time

import torch
import torch.distributed as dist
from torch import nn

from benchmarks.gradients import BUCKET_VALUES, CACHE, MODELS
from examples import gpt

from .rivals import ONE_BUCKET_MB, wrap

CONTEXT = 128
BATCHES = 3  # for each rank; they take turns, so that the cached λ is never this batch's own


def real_gradients(rank: int) -> list[list[torch.Tensor]]:
    """For each batch of this rank's text, distilgpt2's last 25 MiB of gradients."""
    path = CACHE / f"link-{rank}.pt"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        torch.save(_backpropagate(rank), path)
    return torch.load(path, weights_only=True)


def _backpropagate(rank: int) -> list[list[torch.Tensor]]:
    from transformers import AutoModelForCausalLM, AutoTokenizer

    repository = MODELS["distilgpt2"][0]
    torch.manual_seed(rank)
    model = AutoModelForCausalLM.from_pretrained(repository).float().train()
    text = gpt.read_text()[:400_000].decode(errors="ignore")
    tokens = torch.tensor(AutoTokenizer.from_pretrained(repository)(text, verbose=False).input_ids)
    batches, result = gpt.batches(tokens, 4, 127, seed=rank), []
    for _ in range(BATCHES):
        model.zero_grad()
        batch = next(batches)
        model(input_ids=batch, labels=batch).loss.backward()
        gradients, room = [], BUCKET_VALUES
        for parameter in reversed(list(model.parameters())):
            fits = parameter.grad[: room // parameter.grad[0].numel()]
            gradients.append(fits.clone())
            room -= fits.numel()
            if len(fits) < len(parameter):
                break
        result.append(gradients)
    return result


class _Replay(torch.autograd.Function):
    @staticmethod
    def forward(context, gradients, *parameters):
        context.gradients = gradients
        return torch.zeros(())

    @staticmethod
    def backward(context, _):
        return None, *context.gradients


class _Replayer(nn.Module):
    """Its backward pass does nothing but hand DDP the gradients that it was called with."""

    def __init__(self, like: list[torch.Tensor]) -> None:
        super().__init__()
        self.weights = nn.ParameterList(map(torch.zeros_like, like))

    def forward(self, gradients: list[torch.Tensor]) -> torch.Tensor:
        return _Replay.apply(gradients, *self.weights)


class Bucket:
    """The backward pass of a model that is one bucket of real gradients."""

    def __init__(self, rival: str, gradients: list[list[torch.Tensor]]) -> None:
        self._gradients, self._steps = gradients, 0
        self._ddp = wrap(rival, _Replayer(gradients[0]), ONE_BUCKET_MB)

    def step(self) -> float:
        self._steps += 1
        self._ddp.zero_grad(set_to_none=False)  # fresh pages would only add noise
        loss = self._ddp(self._gradients[self._steps % BATCHES])
        dist.barrier()
        start = time.perf_counter()
        loss.backward()
        return time.perf_counter() - start

    def given(self) -> torch.Tensor:
        """This rank's gradients of the latest step."""
        return nn.utils.parameters_to_vector(self._gradients[self._steps % BATCHES])

    def result(self) -> torch.Tensor:
        return nn.utils.parameters_to_vector(p.grad for p in self._ddp.parameters())


class Training:
    """Forward, backward and AdamW for a GPT of 10.8M parameters, on `tokens` a rank."""

    def __init__(self, rival: str, tokens: int) -> None:
        torch.manual_seed(0)
        self._ddp = wrap(rival, gpt.GPT(layers=6, width=384, heads=6), None)
        self._optimizer = torch.optim.AdamW(self._ddp.parameters(), 3e-4, fused=True)
        self._batches = gpt.batches(
            gpt.load_text()[0], tokens // CONTEXT, CONTEXT, seed=dist.get_rank()
        )

    def step(self) -> float:
        batch = next(self._batches)
        dist.barrier()
        start = time.perf_counter()
        self._optimizer.zero_grad()
        self._ddp(batch).backward()
        self._optimizer.step()
        return time.perf_counter() - start
