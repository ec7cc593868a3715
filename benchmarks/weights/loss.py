"""Held-out loss against stock. A run leaves a line in a file, and is not made again."""

import gc
import json
import re
import statistics
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn

from examples import gpt

from .jobs import Setup
from .tasks import TASKS, Task

THREE, ONE = (0, 1, 2), (0,)
# In fp32 the stock frameworks do the same arithmetic, so that one of them stands for all.
_CHIEF = {
    Setup("ZeRO 2"): THREE,
    Setup("ZeRO 2", 4, 4): THREE,
    Setup("FSDP2", 4, 6): THREE,
    Setup("ZeRO 3", 4, 6): THREE,
}
# For each task, the seeds of each setup. A stock setup comes before those compared with it.
RUNS = {
    "gpt": _CHIEF
    | {Setup("ZeRO 2", 4, bits): ONE for bits in (None, 2, 1)}
    | {Setup("FSDP2", 4, bits): ONE for bits in (8, 5, 4, 3)}
    | {Setup("ZeRO 2", *bits, "bf16"): ONE for bits in [(None, None), (4, 4)]}
    | {Setup("FSDP2", 4, 6, "bf16"): ONE},
    "pythia": _CHIEF | {Setup("ZeRO 2", 4): THREE},
}


@torch.no_grad()
def evaluate(model: nn.Module, task: Task, tokens: Tensor) -> float:
    own = gpt.spread(tokens, task.held_out, task.context).chunk(dist.get_world_size())
    loss = torch.stack([model(batch) for batch in own[dist.get_rank()].split(32)]).mean()
    dist.all_reduce(loss)
    return loss.item() / dist.get_world_size()


def train(task: Task, setup: Setup, seed: int) -> dict[str, float]:
    """The loss of the model as it runs, with rounded weights, and that of its exported masters."""
    training, held_out = task.tokens()
    torch.manual_seed(seed)
    job = setup.start(task.model(), task.rate, seed)
    batches = gpt.batches(training, task.batch, task.context, 1000 * seed + dist.get_rank())
    for step in range(task.steps):
        for group in job.optimizer.param_groups:
            group["lr"] = task.rate * gpt.schedule(step, task.steps)
        job.step(next(batches))
    running, exported = evaluate(job.model, task, held_out), task.model()
    exported.load_state_dict(job.export())
    job.close()
    return {"running": running, "exported": evaluate(exported, task, held_out)}


def measure(name: str, folder: Path, only: str) -> str:
    """Make the missing runs that match the pattern `only`. Returns a table of all so far."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    done = {(run["setup"], run["seed"]): run for run in map(json.loads, lines)}
    dist.barrier()  # all have read it
    # ZeRO 3 goes last: it leaves a slower `linear` in torch for the rest of the process.
    for setup in sorted(RUNS[name], key=lambda setup: setup.framework == "ZeRO 3"):
        for seed in RUNS[name][setup]:
            if re.search(only, str(setup)) and (str(setup), seed) not in done:
                run = {"setup": str(setup), "seed": seed, **train(TASKS[name], setup, seed)}
                done[str(setup), seed] = run
                if dist.get_rank() == 0:
                    with path.open("a") as file:
                        print(json.dumps(run), file=file)
                gc.collect()

    table = [f"| {name} | Seeds | Exported | Over stock | Worst seed | As it runs, over stock |"]
    for setup, seeds in RUNS[name].items():
        stock = Setup("ZeRO 2", precision=setup.precision)
        pairs = [(done.get((str(setup), seed)), done.get((str(stock), seed))) for seed in seeds]
        if pairs := [pair for pair in pairs if all(pair)]:
            exported, running = (
                [ours[kind] / theirs[kind] - 1 for ours, theirs in pairs]
                for kind in ("exported", "running")
            )
            loss = statistics.mean(ours["exported"] for ours, _ in pairs)
            table.append(
                f"| {setup} | {len(pairs)} | {loss:.4f} "
                f"| {statistics.mean(exported):+.2%} | {max(exported):+.2%} "
                f"| {statistics.mean(running):+.2%} |"
            )
    return "\n".join(table)
