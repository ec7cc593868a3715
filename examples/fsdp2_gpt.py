"""Train a small GPT with FSDP2 and compressed gradients.

torchrun --standalone --nproc-per-node 2 examples/fsdp2_gpt.py [--config FILE]
"""

import argparse
from itertools import islice
from pathlib import Path

import torch
import torch.distributed as dist
from gpt import GPT, batches, load_text
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from ecasq_comm.hooks.fsdp import register

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--config", default=Path(__file__).parents[1] / "configs/fsdp2.yaml")
parser.add_argument("--steps", type=int, default=50)
args = parser.parse_args()

device = "cuda" if torch.cuda.is_available() else "cpu"
dist.init_process_group("nccl" if device == "cuda" else "gloo")
mesh = init_device_mesh(device, (dist.get_world_size(),))

torch.manual_seed(0)
model = GPT()
for module in (*model.blocks, model):
    fully_shard(module, mesh=mesh)
state = register(model, args.config)  # the one line that turns compression on

optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3)
data = batches(load_text()[0], 16, 64, dist.get_rank())
for step, batch in enumerate(islice(data, args.steps), 1):
    loss = model(batch.to(device))
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
    if dist.get_rank() == 0 and step % 10 == 0:
        print(f"step {step}  loss {loss.item():.3f}")

if dist.get_rank() == 0:
    print(state.stats())
dist.destroy_process_group()
