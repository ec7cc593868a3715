"""Train a small GPT with DeepSpeed. The config's "ecasq" entry compresses its gradients.

torchrun --standalone --nproc-per-node 2 examples/deepspeed_gpt.py [--config FILE]
"""

import argparse
from itertools import islice
from pathlib import Path

import deepspeed
import torch
from gpt import GPT, batches, load_text

from ecasq_comm.hooks.deepspeed import install

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--config", default=str(Path(__file__).parents[1] / "configs/deepspeed.json"))
parser.add_argument("--steps", type=int, default=50)
parser.add_argument("--local_rank", type=int, help="set by the deepspeed launcher")
args = parser.parse_args()

# On a CPU, DeepSpeed would compile for a minute to all-reduce through shared memory.
deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False

install()  # or leave this out, and start the script with `ecasq run`
torch.manual_seed(0)
engine, *_ = deepspeed.initialize(model=GPT(), config=args.config)

data = batches(load_text()[0], engine.train_micro_batch_size_per_gpu(), 64, engine.global_rank)
for step, batch in enumerate(islice(data, args.steps), 1):
    loss = engine(batch.to(engine.device))
    engine.backward(loss)
    engine.step()
    if engine.global_rank == 0 and step % 10 == 0:
        print(f"step {step}  loss {loss.item():.3f}")

if engine.global_rank == 0:
    print(engine.ecasq.stats())
torch.distributed.destroy_process_group()
