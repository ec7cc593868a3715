"""The error of the Triton encoder over that of `cpu`, on one of 64 shards of real 25 MiB buckets.

Without a GPU it needs TRITON_INTERPRET=1, and takes some seconds a frame.
"""

import argparse

import torch

from benchmarks.gradients import buckets
from ecasq_comm.codec import Codec, LambdaCache, Layout, RandomKey

SHARDS = 64


def error(backend: str, values: torch.Tensor, sizes: list[int], bits: float) -> float:
    on_gpu = backend == "triton" and torch.cuda.is_available()
    x = values.to("cuda" if on_gpu else "cpu")
    codec, shard = Codec(bits, backend), Layout.of(sizes, x.device).interleave(SHARDS)[0]
    frame, out = x.new_empty(codec.frame_size(shard), dtype=torch.uint8), x.clone()
    codec.encode(x, shard, RandomKey(0, 0), LambdaCache.new(x.device), frame)
    Codec(bits, "cpu").decode(frame[None], shard, out)
    return float((out - x).double().square().sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["distilgpt2", "resnet50", "vit"])
    parser.add_argument("--bits", type=float, nargs="+", default=[1.0, 2.0, 4.0])
    options = parser.parse_args()
    for model in options.models:
        bucket = buckets(model)[1]
        for bits in options.bits:
            ours, host = (error(b, bucket.values, bucket.sizes, bits) for b in ("triton", "cpu"))
            print(f"{model}, {bits:g} bits: {ours / host:.3f}", flush=True)


if __name__ == "__main__":
    main()
