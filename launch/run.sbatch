#!/bin/bash
# One campaign as one Slurm job that requeues itself until it is done:
#   sbatch --ntasks=16 launch/run.sbatch campaign.toml --out DIR
# SANNBF names the program, if `sannbf` is not on the PATH.
#SBATCH --job-name=sannbf
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

srun --kill-on-bad-exit=1 "${SANNBF:-sannbf}" run "$@"
status=$?
# 75 means "stopped with the work saved". A scancel ends this script too, so it never gets here.
if [ "$status" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
