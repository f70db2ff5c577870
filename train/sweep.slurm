#!/bin/bash
# A sweep over several machines: sbatch train/sweep.slurm my_sweep.yaml --count 1000000
# The output folder must be on a file system that all of them share. A requeued job resumes.
#SBATCH --job-name=torchia-sweep
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=4
#SBATCH --time=02:00:00
#SBATCH --requeue

source .venv/bin/activate
srun --kill-on-bad-exit torchia sweep "$@" --chunk_size 65536
