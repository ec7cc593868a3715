"""Train a small GPT twice under DDP, without and with compressed gradients, and compare.

torchrun --standalone --nproc-per-node 2 examples/train_gpt.py [--bits 2] [--text book.txt]
"""

import argparse
import os
import time
from dataclasses import asdict, replace

import torch
import torch.distributed as dist
from gpt import GPT, batches, load_text, schedule, spread
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ecasq_comm.backends import describe
from ecasq_comm.config import Config, load_config
from ecasq_comm.hooks import register

CONTEXT = 64
BATCH = 8  # windows on each rank
LEARNING_RATE = 3e-3
HELD_OUT_WINDOWS = 1024


def say(line: str = "") -> None:
    if dist.get_rank() == 0:
        print(line, flush=True)


def new_model(seed: int, device: torch.device) -> DistributedDataParallel:
    torch.manual_seed(seed)
    return DistributedDataParallel(GPT().to(device))


def train(model: DistributedDataParallel, tokens: Tensor, steps: int, seed: int) -> None:
    optimizer = torch.optim.AdamW(model.parameters(), LEARNING_RATE, (0.9, 0.95), fused=True)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: schedule(step, steps))
    data = batches(tokens, BATCH, CONTEXT, (seed * dist.get_world_size() + dist.get_rank()) % 2**63)
    start = time.perf_counter()
    for step in range(1, steps + 1):
        loss = model(next(data).to(model.device))
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        scheduler.step()
        optimizer.zero_grad()
        if step % max(1, steps // 10) == 0:
            seconds = time.perf_counter() - start
            say(f"  step {step:4}/{steps}  loss {loss.item():.3f}  {seconds:5.1f} s")


@torch.no_grad()
def held_out_loss(model: DistributedDataParallel, tokens: Tensor) -> float:
    ranks = dist.get_world_size()
    mine = spread(tokens, HELD_OUT_WINDOWS, CONTEXT)[dist.get_rank() :: ranks].to(model.device)
    total = sum(model.module(part) * len(part) for part in mine.split(32))
    dist.all_reduce(total)
    return total.item() / HELD_OUT_WINDOWS


def compare(config: Config, text: tuple[Tensor, Tensor], steps: int, device: torch.device) -> None:
    tokens, held_out = text
    ranks = dist.get_world_size()
    model = new_model(config.seed, device)
    values = sum(parameter.numel() for parameter in model.parameters())
    say(f"{values:,} parameters, {len(tokens):,} bytes of text, {ranks} ranks on {device.type}")
    for name, status in describe().items():
        say(f"  back end {name}: {status}")

    say("\nUncompressed")
    train(model, tokens, steps, config.seed)
    plain_loss = held_out_loss(model, held_out)

    say(f"\nECASQ at {config.bits:g} bits a value")
    model = new_model(config.seed, device)
    state = register(model, **asdict(config))  # the one line that turns compression on
    train(model, tokens, steps, config.seed)
    loss = held_out_loss(model, held_out)

    stats = state.stats()
    plain_bytes = steps * values * 4 * 2 * (ranks - 1) / ranks  # a ring all-reduce of fp32
    say(f"\n{'':12}  held-out loss  bits a value  MB sent by a rank")
    say(f"uncompressed  {plain_loss:13.4f}  {32:12.2f}  {plain_bytes / 1e6:17.1f}")
    say(f"ECASQ         {loss:13.4f}  {stats.bits_per_value:12.2f}  {stats.bytes_sent / 1e6:17.1f}")
    saved = plain_bytes - stats.bytes_sent
    say(f"\nHeld-out loss differs by {loss / plain_loss - 1:+.2%}; vNMSE {stats.vnmse:.4f}.")
    say(f"Bytes saved on each rank: {saved / 1e6:.1f} MB ({saved / max(plain_bytes, 1):.1%}).")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--text", metavar="FILE", help="default: Python's own library sources")
    parser.add_argument("--config", metavar="FILE", help="options, as in configs/ddp.yaml")
    parser.add_argument("--bits", type=float, help="bits a value, from 0.5 to 8 (default: 4)")
    parser.add_argument("--seed", type=int, help="of the model, the data and the rounding")
    parser.add_argument("--steps", type=int, default=400, help="of each run (default: %(default)s)")
    args = parser.parse_args()
    try:
        config = load_config(args.config) if args.config else Config()
        given = {key: vars(args)[key] for key in ("bits", "seed") if vars(args)[key] is not None}
        config = replace(config, **given)
        text = load_text(args.text)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if len(text[1]) <= CONTEXT:
        parser.error(f"{args.text} is too short: it needs {10 * (CONTEXT + 1)} bytes or more")
    if args.steps < 1:
        parser.error("--steps must be 1 or more")
    if "RANK" not in os.environ:
        parser.error(f"start it with: torchrun --standalone --nproc-per-node 2 {__file__}")

    device = torch.device("cpu")
    if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]):
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    compare(config, text, args.steps, device)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
