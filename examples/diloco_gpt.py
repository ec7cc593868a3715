"""Train a small GPT with DiLoCo across machines. Run this on each, with --node-rank 0, 1, ...:

torchrun --nnodes 2 --node-rank 0 --master-addr FIRST_MACHINE examples/diloco_gpt.py [--bits 1]
"""

import argparse
import os
import time

import torch
import torch.distributed as dist
from gpt import GPT, batches, load_text, schedule, spread
from torch.distributed.optim import PostLocalSGDOptimizer

from ecasq_comm.hooks.local_sgd import ECASQAverager

CONTEXT = 64


def train(model: GPT, averager: ECASQAverager, tokens: torch.Tensor, steps: int) -> None:
    inner = torch.optim.AdamW(model.parameters(), 3e-3, (0.9, 0.95))
    scheduler = torch.optim.lr_scheduler.LambdaLR(inner, lambda step: schedule(step, steps))
    optimizer = PostLocalSGDOptimizer(inner, averager)
    data = batches(tokens, 8, CONTEXT, seed=dist.get_rank())
    start = time.perf_counter()
    for step in range(1, steps + 1):
        loss = model(next(data))
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        scheduler.step()
        if step % averager.period == 0:
            seconds = time.perf_counter() - start
            print(f"step {step:4}/{steps}  loss {loss.item():.3f}  {seconds:5.1f} s", flush=True)
    averager.synchronize()  # the last steps need not end on a round


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--period", type=int, default=20, help="local steps between rounds")
    parser.add_argument("--bits", type=float, default=2, help="bits a value, from 0.5 to 8")
    parser.add_argument("--delay", type=int, default=0, help="local steps that overlap a round")
    args = parser.parse_args()
    if "RANK" not in os.environ:
        parser.error("start it with torchrun, as the top of this file shows")

    dist.init_process_group("gloo")
    model, (tokens, held_out) = GPT(), load_text()
    try:
        averager = ECASQAverager(
            model, args.period, outer_lr=0.7, outer_momentum=0.5, delay=args.delay, bits=args.bits
        )
    except ValueError as error:
        parser.error(str(error))
    train(model, averager, tokens, args.steps)
    with torch.no_grad():
        loss = model(spread(held_out, 128, CONTEXT)).item()
    stats = averager.stats()
    print(
        f"held-out loss {loss:.6f}; sent {stats.bytes_sent / 1e6:.2f} MB "
        f"at {stats.bits_per_value:.2f} bits a value"
    )
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
