"""What batch systems print, from stand-ins for the commands of those that cannot be run here."""

import asyncio
import os

import pytest

from lipquant_dask.cluster.batch import BatchCluster
from lipquant_dask.cluster.batch_job import BatchJob
from lipquant_dask.cluster.systems import KINDS

from ..conftest import lines_of


@pytest.fixture
def job_of(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    def job_of(kind, options=(), **commands):
        for name, script in commands.items():
            (tmp_path / name).write_text(f'#!/bin/sh\necho {name} "$@" >> {tmp_path}/log\n{script}\n')
            (tmp_path / name).chmod(0o755)
        cluster = BatchCluster(kind)
        job = cluster._job_class()("tcp://127.0.0.1:1", name="w", **cluster._job_options(None), **dict(options))
        return BatchJob(job, KINDS[kind])

    return job_of


async def life_of(job):
    assert await job.submit() is None
    state = await job.state()
    await job.cancel()
    return state


def test_a_job_on_another_cluster_is_followed_there(job_of, tmp_path):
    squeue = 'case "$*" in *--clusters=other*) echo CLUSTER: other; echo PENDING:Priority;; esac'
    job = job_of("slurm", sbatch="echo Submitted batch job 42 on cluster other", squeue=squeue, scancel="")
    assert asyncio.run(life_of(job)) == (False, "PENDING:Priority", False)
    assert lines_of(tmp_path / "log")[-1] == "scancel 42 --clusters=other"


@pytest.mark.parametrize(
    ("said", "has_ended", "is_stuck"),
    [
        *((f"{end}:None", True, False) for end in ("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "BOOT_FAIL", "DEADLINE")),
        ("CLUSTER: other", True, False),
        ("RUNNING:None", False, False),
        ("PENDING:PartitionTimeLimit", False, True),
        ("slurm_load_jobs error: Socket timed out", False, False),
    ],
)
def test_slurms_states(job_of, said, has_ended, is_stuck):
    state = asyncio.run(life_of(job_of("slurm", sbatch="echo 42", squeue=f"echo '{said}'", scancel="")))
    assert (state.has_ended, state.is_stuck) == (has_ended, is_stuck)


@pytest.mark.parametrize(
    ("said", "state"),
    [
        (
            "Hold_Types = s\n comment = job held, too many failed attempts",
            (True, "job held, too many failed attempts", True),
        ),
        ("Hold_Types = s\n depend = afterok:6.far", (False, "Hold_Types = s", True)),
        ("Hold_Types = u", (False, "Hold_Types = u", True)),
        ("Hold_Types = n", (False, "", False)),
    ],
)
def test_pbs_holds(job_of, tmp_path, said, state):
    job = job_of("pbs", qsub="echo 7.far", qstat=f"echo 'job_state = H\n {said}'", qdel="")
    assert asyncio.run(life_of(job)) == state and lines_of(tmp_path / "log")[-1] == "qdel 7.far"


@pytest.mark.parametrize("stream", ["1", "2"])
def test_lsfs_reason_for_a_refusal_is_kept(job_of, stream):
    job = job_of("lsf", {"use_stdin": True}, bsub=f"echo 'long: No such queue.' >&{stream}; exit 255")
    assert asyncio.run(job.submit()) == "long: No such queue."
