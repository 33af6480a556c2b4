#!/bin/bash
# The whole study as one job, so that nothing depends on a login:
#
#     sbatch --cpus-per-task=16 study.sbatch study.toml [options of lipquant run]
#
# With several CPUs it starts a worker on each. With one, it only drives, and the study's [cluster] table
# supplies the workers. Submit it from a shell in which lipquant is on the PATH.
#SBATCH --job-name=lipquant-study
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120

workers=()
if [ "${SLURM_CPUS_PER_TASK:-1}" -gt 1 ]; then
    workers=(--workers "$SLURM_CPUS_PER_TASK")
fi
lipquant run "${workers[@]}" "$@" &
driver=$!

# Near the wall time, stop cleanly and queue again. The journal makes the next start a resumption.
trap 'kill -TERM "$driver"; wait "$driver"; scontrol requeue "$SLURM_JOB_ID"' USR1
trap 'kill -TERM "$driver"; wait "$driver"' TERM
wait "$driver"
