"""Train a small GPT-2 from scratch with the Hugging Face Trainer and compressed gradients.

torchrun --standalone --nproc-per-node 2 examples/trainer_gpt2.py [--config FILE]
"""

import argparse
from pathlib import Path

import torch
from gpt import VOCABULARY, load_text
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

from ecasq_comm.hooks.transformers import register

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--config", default=Path(__file__).parents[1] / "configs/trainer.yaml")
parser.add_argument("--steps", type=int, default=50)
parser.add_argument("--output", default="results/trainer", help="default: %(default)s")
args = parser.parse_args()

arguments = TrainingArguments(
    args.output,
    max_steps=args.steps,
    per_device_train_batch_size=16,
    learning_rate=3e-3,
    logging_steps=10,
    use_cpu=not torch.cuda.is_available(),
    ddp_find_unused_parameters=False,
    disable_tqdm=True,
)
torch.manual_seed(0)
shape = GPT2Config(vocab_size=VOCABULARY, n_positions=64, n_embd=128, n_layer=3, n_head=4)
shape.bos_token_id = shape.eos_token_id = None
rows = load_text()[0].unfold(0, 64, 64).long()
data = [{"input_ids": row, "labels": row} for row in rows]

trainer = Trainer(GPT2LMHeadModel(shape), arguments, train_dataset=data)
state = register(trainer, args.config)  # the one line that turns compression on
trainer.train()

if trainer.is_world_process_zero():
    print(state.stats())
trainer.accelerator.end_training()
