"""Find the best outer rate and momentum for exact DiLoCo. Start it on every rank, with torchrun."""

import argparse
from pathlib import Path

import torch.distributed as dist

from ecasq_comm.cli.launch import join_job

from . import records
from .__main__ import run_experiment
from .experiment import load_experiment

SEED = 9  # none of those that the methods are compared on
# The rates to try with each momentum.
RATES = {0.9: (0.2, 0.4, 0.7), 0.5: (0.5, 0.7, 1.0, 1.4), 0: (0.7, 1.0, 1.3, 1.6)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", metavar="FILE", help="from configs/experiments/")
    parser.add_argument("--output", type=Path, default=records.FOLDER)
    args = parser.parse_args()
    methods = ", ".join(
        f"rate {rate} momentum {momentum}: "
        f"{{kind: uncompressed, local: {{outer_lr: {rate}, outer_momentum: {momentum}}}}}"
        for momentum, rates in RATES.items()
        for rate in rates
    )
    changes = [f"seeds={SEED}", f"methods={{{methods}}}"]
    try:
        experiments = {Path(file).stem: load_experiment(file, changes) for file in args.files}
        device = join_job(None)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    for name, experiment in experiments.items():
        run_experiment(experiment, args.output / f"{name}_tuning", device)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
