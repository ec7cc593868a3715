"""Seeded inputs and measures that the codec's and the back ends' tests share."""

import torch

from ecasq_comm.codec import Codec, LambdaCache, Layout, RandomKey

DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64]
CODERS = ["rice", "rans"]
KINDS = ["gaussian", "heavy", "positive", "sparse", "scales", "constant", "signs", "outliers"]


def sample(kind, n, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x, other = torch.randn(2, n, generator=generator)
    place = torch.arange(n)
    return {
        "gaussian": lambda: x,
        "heavy": lambda: x / other.abs().clamp(min=1e-4).sqrt(),
        "positive": lambda: (1.5 * x).exp(),
        "sparse": lambda: x * (other > 1.5) * (place // 700 % 3 > 0),
        "scales": lambda: x * 10.0 ** -(place * 5 // n).float(),
        "constant": lambda: torch.full((n,), -0.3),
        "signs": lambda: x.sign(),
        "outliers": lambda: x * (1 + 300 * (place % 384 == 7)),
    }[kind]()


def vnmse(estimate, x):
    x, peak = x.double(), x.double().abs().max()
    return float((estimate.double() / peak - x / peak).square().sum() / (x / peak).square().sum())


def same_bits(a, b):
    return a.dtype == b.dtype and torch.equal(a.view(torch.uint8), b.view(torch.uint8))


def encode(x, bits=4.0, layout=None, key=None, cache=None, codec=None, coder="auto"):
    codec, layout = codec or Codec(bits, coder=coder), layout or Layout.of([len(x)])
    frame = torch.empty(codec.frame_size(layout), dtype=torch.uint8)
    codec.encode(x, layout, key or RandomKey(0, 0), cache or LambdaCache.new(), frame)
    return frame


def decode(frames, like, layout=None, weight=1.0, backend="auto"):
    out = torch.full_like(like, 7.0)
    Codec(4, backend).decode(torch.stack(frames), layout or Layout.of([len(like)]), out, weight)
    return out
