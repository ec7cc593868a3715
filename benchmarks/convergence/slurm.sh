#!/bin/bash
# From the checkout: sbatch benchmarks/convergence/slurm.sh configs/experiments/gpt2_8gpu.yaml
# It has not been run under Slurm. A requeued job resumes from its last checkpoint.
#SBATCH --job-name=ecasq-convergence
#SBATCH --nodes=2
#SBATCH --gpus-per-node=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --requeue
set -euo pipefail

head=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
srun torchrun --nnodes "$SLURM_JOB_NUM_NODES" --nproc-per-node gpu \
    --rdzv-backend c10d --rdzv-id "$SLURM_JOB_ID" --rdzv-endpoint "$head:29500" \
    -m benchmarks.convergence "$@"
