"""Run convergence experiments. Start it on every rank, with torchrun or deepspeed."""

import argparse
import gc
from pathlib import Path

import torch
import torch.distributed as dist

from ecasq_comm.cli.launch import join_job

from . import records
from .experiment import Experiment, load_experiment
from .language import LanguageTask, TransformersTask
from .report import report
from .run import Run, say
from .vision import VisionTask

_TASKS = {
    "gpt": LanguageTask,
    "lstm": LanguageTask,
    "language_model": TransformersTask,
    "mlp": VisionTask,
    "cnn": VisionTask,
    "resnet50": VisionTask,
}


def run_experiment(
    experiment: Experiment, folder: Path, device: torch.device, only: list[str] | None = None
) -> None:
    """Train with each seed and method that `folder` has no finished record of."""
    recipe, ranks = experiment.recipe, dist.get_world_size()
    if recipe.batch % ranks or recipe.held_out % ranks:
        raise ValueError(f"'batch' and 'held_out' must be multiples of the {ranks} ranks")
    methods = [method for method in experiment.methods if not only or method.kind in only]
    runs = [Run(experiment, each, seed, folder) for seed in experiment.seeds for each in methods]
    pending = [run for run in runs if not run.finished]
    say(f"{folder.name}: {len(pending)} of {len(runs)} runs to do")
    if pending:
        task = _TASKS[recipe.task](recipe)
        for run in pending:
            run.train(task, device)
            gc.collect()
    if dist.get_rank() == 0:
        report(experiment, folder)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.convergence", description=__doc__)
    parser.add_argument("files", nargs="+", metavar="FILE", help="from configs/experiments/")
    parser.add_argument("--output", type=Path, default=records.FOLDER)
    parser.add_argument("--only", nargs="+", metavar="KIND", help="such as: uncompressed ecasq")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="recipe.steps=10")
    parser.add_argument("--device", choices=("cpu", "cuda"), help="default: cuda if there is one")
    parser.add_argument("--local_rank", help=argparse.SUPPRESS)  # from the deepspeed launcher
    args = parser.parse_args()
    try:
        experiments = [(Path(file).stem, load_experiment(file, args.set)) for file in args.files]
        kinds = {method.kind for _, each in experiments for method in each.methods}
        if unknown := sorted(set(args.only or ()) - kinds):
            raise ValueError(f"--only names {unknown}, but the kinds are {sorted(kinds)}")
        device = join_job(args.device)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    for name, experiment in experiments:
        run_experiment(experiment, args.output / name, device, args.only)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
