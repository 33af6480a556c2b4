#!/bin/bash
# A lasting scheduler for laptops to submit to, with a worker for each task of the job:
#
#     sbatch --ntasks=16 scheduler.sbatch
#
# It writes its address to scheduler.json and listens on loopback, which confines it to one node. For more,
# add --nodes and set LIPQUANT_INTERFACE (say ib0). Whoever reaches that network can then run code as you,
# unless Dask's TLS settings are in the environment.
#SBATCH --job-name=lipquant-scheduler
#SBATCH --nodes=1
#SBATCH --time=72:00:00

listen=(--host 127.0.0.1)
if [ -n "${LIPQUANT_INTERFACE:-}" ]; then
    listen=(--interface "$LIPQUANT_INTERFACE")
fi
common=("${listen[@]}" --scheduler-file scheduler.json --no-dashboard --dashboard-address 127.0.0.1:0)

rm -f scheduler.json
dask scheduler "${common[@]}" --port "${LIPQUANT_PORT:-8786}" &
scheduler=$!
srun --overlap dask worker "${common[@]}" --nthreads 1 --memory-limit 0 &
wait "$scheduler"
