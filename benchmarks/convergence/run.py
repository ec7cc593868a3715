"""One training run: a method and a seed on a task, from its start or from its last checkpoint."""

import shutil
import time
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import DataLoader

from examples.gpt import schedule

from . import records
from .engines import Engine, new_engine
from .experiment import Experiment, Method
from .language import LanguageTask
from .vision import VisionTask

_EVALUATION_BATCH = 16  # at least; a training batch may be too small to be efficient


def say(line: str) -> None:
    if dist.get_rank() == 0:
        print(line, flush=True)


def _my_rows(count: int) -> range:
    share = count // dist.get_world_size()
    return range(dist.get_rank() * share, (dist.get_rank() + 1) * share)


class Run:
    def __init__(self, experiment: Experiment, method: Method, seed: int, folder: Path) -> None:
        self._experiment, self._recipe = experiment, experiment.recipe
        self._method, self._seed = method, seed
        self._path = folder / f"{method.slug}.seed{seed}.json"
        self._checkpoints = self._path.with_suffix(".checkpoints")
        self._label = f"{folder.name}: {method.name}, seed {seed}"
        self._record = self._open_record()

    @property
    def finished(self) -> bool:
        return self._record["finished"]

    def _open_record(self) -> dict[str, Any]:
        setup = {
            "recipe": asdict(self._recipe),
            "method": {k: v for k, v in asdict(self._method).items() if v is not None},
            "seed": self._seed,
            "ranks": dist.get_world_size(),
        }
        # Only rank 0 reads and writes records, so nodes need not share a disk for them.
        found = [records.read(self._path) if dist.get_rank() == 0 and self._path.exists() else None]
        dist.broadcast_object_list(found)
        if found[0] is None:
            return records.new(setup)
        if found[0]["setup"] != setup:
            raise ValueError(f"{self._path} has other settings; remove it, or change --output")
        return found[0]

    def train(self, task: LanguageTask | VisionTask, device: torch.device) -> None:
        recipe, curve = self._recipe, self._record["curve"]
        torch.manual_seed(self._seed)
        engine = new_engine(task.model().to(device), recipe, self._method, self._seed)
        if curve:
            engine.load(self._checkpoints / str(curve[-1]["step"]))
            say(f"{self._label}: resumed at step {curve[-1]['step']}")
        else:
            loss = self._evaluate(engine, task, device)
            curve.append(
                {"step": 0, "loss": loss} | dict.fromkeys(self._counters(engine, device), 0)
            )

        last, every = recipe.steps + recipe.extra_steps, self._experiment.checkpoint_every
        batches = self._batches(task, range(curve[-1]["step"], last))
        counters = self._counters(engine, device)
        for step, batch in enumerate(batches, curve[-1]["step"] + 1):
            # Dropout and QSGD draw from here, alike whether or not the run was resumed.
            torch.manual_seed(hash((self._seed, step, dist.get_rank())))
            factor = max(schedule(step - 1, recipe.steps), recipe.rate_floor)
            for group in engine.optimizer.param_groups:
                group["lr"] = factor * recipe.learning_rate
            engine.update(engine.loss([part.to(device) for part in batch], training=True))
            if step in (recipe.steps, last):
                engine.settle()

            save = every and step % every == 0 and step < last
            if save or step % recipe.evaluate_every == 0 or step in (recipe.steps, last):
                now = self._counters(engine, device)
                point = {
                    key: curve[-1][key] + now[key] - counters[key]
                    for key in now
                    if key in curve[-1]
                }
                curve.append({"step": step, "loss": self._evaluate(engine, task, device)} | point)
                say(
                    f"{self._label}: step {step}/{last}, held-out loss {curve[-1]['loss']:.4f}, "
                    f"{point['bytes'] / 1e6:,.1f} MB, {point['seconds']:.1f} s"
                )
                if save:
                    engine.save(self._checkpoints / str(step))
                    self._commit(keep=str(step))
                counters = self._counters(engine, device)
        self._record |= {"finished": True, "codec": engine.codec_stats()}
        self._commit(keep=None)

    def _batches(self, task: LanguageTask | VisionTask, steps: range) -> Iterator[list[Tensor]]:
        rows = _my_rows(self._recipe.batch)
        load = partial(task.batch, self._seed, rows=slice(rows.start, rows.stop))
        workers = self._experiment.loader_workers
        return iter(DataLoader(steps, batch_size=None, collate_fn=load, num_workers=workers))

    @staticmethod
    def _counters(engine: Engine, device: torch.device) -> dict[str, float]:
        """Read on both sides of each stretch of training, to leave evaluation and saving out."""
        if device.type == "cuda":
            torch.cuda.synchronize()
        return {
            "bytes": engine.bytes_sent(),
            "seconds": time.perf_counter(),
            "cpu_seconds": time.process_time(),
            "compute_seconds": engine.compute_seconds(),
        }

    @torch.no_grad()
    def _evaluate(
        self, engine: Engine, task: LanguageTask | VisionTask, device: torch.device
    ) -> float:
        rows = _my_rows(self._recipe.held_out)
        size = max(_EVALUATION_BATCH, len(_my_rows(self._recipe.batch)))
        total = torch.zeros((), dtype=torch.float64, device=device)
        for start in rows[::size]:
            batch = task.held_out(slice(start, min(start + size, rows.stop)))
            total += engine.loss([part.to(device) for part in batch], training=False) * len(
                batch[0]
            )
        dist.all_reduce(total)
        return total.item() / self._recipe.held_out

    def _commit(self, keep: str | None) -> None:
        """Write the record once its checkpoint is whole, and only then drop the older ones."""
        dist.barrier()
        if dist.get_rank() == 0:
            records.write(self._path, self._record)
            for folder in self._checkpoints.glob("*") if keep else [self._checkpoints]:
                if folder.name != keep:
                    shutil.rmtree(folder, ignore_errors=True)
        dist.barrier()
