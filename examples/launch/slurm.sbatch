#!/usr/bin/env bash
# This Slurm job trains on eight nodes of eight GPUs each. Its arguments are those of `attractor train`:
#
#   sbatch examples/launch/slurm.sbatch 770m --output_dir /shared/runs/770m --fsdp --fsdp_group_size 8
#
# Ten minutes before the time limit, Slurm sends the signal USR1. The run then saves a checkpoint, and the job puts
# itself back in the queue. When it starts again, the same command resumes from that checkpoint.
#
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# These variables tell torch.distributed where the processes meet, and how many there are.
MASTER_ADDR=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
export MASTER_ADDR MASTER_PORT=${MASTER_PORT:-29500}
export WORLD_SIZE=$SLURM_NTASKS LOCAL_WORLD_SIZE=$SLURM_NTASKS_PER_NODE

# Slurm starts one task for each GPU itself. A launcher in between would die of the signal, or it would kill its child
# before the checkpoint is saved. With --wait=0, the first task may upload the model after the others have exited.
srun --kill-on-bad-exit --wait=0 bash -c \
    'RANK=$SLURM_PROCID LOCAL_RANK=$SLURM_LOCALID exec python -m attractor_training --save_minutes 30 "$@"' train "$@"
status=$?

# A run that has saved a checkpoint because of a signal exits with 128 plus the number of that signal.
if ((status == 128 + $(kill -l USR1))); then
    scontrol requeue "$SLURM_JOB_ID"
else
    exit "$status"
fi
