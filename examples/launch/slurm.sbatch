#!/usr/bin/env bash
# Trains until the time limit is near, saves, and puts itself back in the queue. The same command then resumes.
#   sbatch examples/launch/slurm.sbatch 770m --output_dir /shared/runs/770m --fsdp --fsdp_group_size 8
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

MASTER_ADDR=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
export MASTER_ADDR MASTER_PORT=${MASTER_PORT:-29500}
export WORLD_SIZE=$SLURM_NTASKS LOCAL_WORLD_SIZE=$SLURM_NTASKS_PER_NODE

# One task for each GPU, and no launcher in between: it would die of the signal, or kill its child before the save.
# With --wait=0 the first task may upload for as long as it needs after the others have left.
srun --kill-on-bad-exit --wait=0 bash -c \
    'RANK=$SLURM_PROCID LOCAL_RANK=$SLURM_LOCALID exec python -m attractor_training --save_minutes 30 "$@"' train "$@"
status=$?

# A run that has saved on a signal exits with 128 plus its number.
if ((status == 128 + $(kill -l USR1))); then
    scontrol requeue "$SLURM_JOB_ID"
else
    exit "$status"
fi
