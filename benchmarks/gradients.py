"""Real gradient buckets: one backward pass of a pretrained model, cut as DDP would cut it."""

import argparse
import inspect
from dataclasses import dataclass
from pathlib import Path

import torch

MODELS = {
    "distilgpt2": ("distilbert/distilgpt2", "AutoModelForCausalLM"),
    "bert": ("google-bert/bert-base-uncased", "AutoModelForMaskedLM"),
    "resnet50": ("microsoft/resnet-50", "AutoModelForImageClassification"),
    "vit": ("google/vit-base-patch16-224", "AutoModelForImageClassification"),
    "t5": ("google-t5/t5-small", "AutoModelForSeq2SeqLM"),
}
BUCKET_VALUES = 25 * 2**20 // 4
CACHE = Path(__file__).resolve().parent.parent / "results" / "gradients"


@dataclass(frozen=True)
class Bucket:
    values: torch.Tensor
    sizes: list[int]  # of the parameters in it


def buckets(model: str, rank: int = 0) -> list[Bucket]:
    """The gradients of rank 0's or 1's batch in backward order, in buckets of exactly 25 MiB."""
    path = CACHE / f"{model}-{rank}.pt"
    if not path.exists():
        gradients = _gradients(model, rank)
        saved = {"flat": torch.cat(gradients), "sizes": [g.numel() for g in gradients]}
        CACHE.mkdir(parents=True, exist_ok=True)
        torch.save(saved, path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    saved = torch.load(path, mmap=True, weights_only=True)
    flat, ends = saved["flat"], torch.tensor([0, *saved["sizes"]]).cumsum(0)
    cut = []
    for start in range(0, len(flat) - BUCKET_VALUES + 1, BUCKET_VALUES):
        sizes = ends.clamp(start, start + BUCKET_VALUES).diff()
        cut.append(Bucket(flat[start : start + BUCKET_VALUES], sizes[sizes > 0].tolist()))
    return cut


def _gradients(name: str, rank: int) -> list[torch.Tensor]:
    import transformers

    repository, kind = MODELS[name]
    torch.manual_seed(rank)
    model = getattr(transformers, kind).from_pretrained(repository).float().train()
    batch = _images(rank) if "Image" in kind else _text(repository, rank, "Masked" in kind)
    model(**batch).loss.backward()
    return [p.grad.flatten() for p in reversed(list(model.parameters())) if p.grad is not None]


def _text(repository: str, rank: int, masked: bool) -> dict[str, torch.Tensor]:
    from pydoc_data.topics import topics

    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(repository)
    prose = " ".join(inspect.cleandoc(topics["execmodel"] + topics["objects"]).split())
    tokens = tokenizer(prose, verbose=False, return_tensors="pt").input_ids
    tokens = tokens[0, :1024].view(2, 4, 128)[rank]
    if not masked:
        return {"input_ids": tokens, "labels": tokens}
    hidden = torch.rand(tokens.shape) < 0.15
    return {
        "input_ids": tokens.masked_fill(hidden, tokenizer.mask_token_id),
        "labels": tokens.masked_fill(~hidden, -100),
    }


def _images(rank: int) -> dict[str, torch.Tensor]:
    """Four crops of two photographs, with random labels."""
    from sklearn.datasets import load_sample_images

    photos = [torch.tensor(p).permute(2, 0, 1) / 127.5 - 1 for p in load_sample_images().images]
    corners = [((0, 50), (200, 300)), ((200, 0), (0, 400))][rank]
    crops = [p[:, y : y + 224, x : x + 224] for p in photos for y, x in corners]
    return {"pixel_values": torch.stack(crops), "labels": torch.randint(1000, (len(crops),))}


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    for model in MODELS:
        print(f"{model}: {len(buckets(model))} buckets", flush=True)
