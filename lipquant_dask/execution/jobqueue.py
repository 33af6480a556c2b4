"""Workers as batch jobs, through dask-jobqueue."""

from __future__ import annotations

import contextlib
import importlib
import logging
import shlex
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..errors import ClusterError

log = logging.getLogger("lipquant_dask")

KINDS = {
    "slurm": "SLURM",
    "pbs": "PBS",
    "sge": "SGE",
    "lsf": "LSF",
    "oar": "OAR",
    "moab": "Moab",
    "htcondor": "HTCondor",
}


@dataclass(frozen=True)
class BatchCluster:
    """The ``[cluster]`` table of a study."""

    kind: str
    jobs: int = 1
    cores: int = 1
    #: Calls at once in each job. By default, one for each core.
    calls: int | None = None
    memory: str = "2GB"
    walltime: str = "01:00:00"
    queue: str | None = None
    account: str | None = None
    #: Shell lines to run before each worker, and further directives for the batch system.
    setup: tuple[str, ...] = ()
    directives: tuple[str, ...] = ()
    #: Where the scheduler listens. With neither, it is loopback, which serves only jobs on this machine.
    interface: str | None = None
    host: str | None = None
    logs: str | None = None

    @property
    def slots(self) -> int:
        return self.jobs * (self.calls or self.cores)

    @property
    def warning(self) -> str | None:
        if self.interface or self.host:
            return None
        return 'The scheduler listens on loopback. For jobs on other nodes, set interface (say "ib0") in [cluster].'

    def job_script(self, resources: dict[str, float] | None) -> str:
        return self._job_class()("tcp://SCHEDULER", name="WORKER", **self._job_options(resources)).job_script()

    @contextlib.contextmanager
    def running(self, resources: dict[str, float] | None) -> Iterator[Any]:
        """A Dask cluster that keeps `jobs` jobs alive, and cancels them all on leaving."""
        from dask_jobqueue import JobQueueCluster

        job_class = self._job_class()
        if not shutil.which(program := job_class.submit_command.split()[0]):
            raise ClusterError(f"There is no {program} here to submit {self.kind} jobs. Try --workers N instead.")
        if self.warning:
            log.warning(self.warning)
        listen = {"interface": self.interface} if self.interface else {"host": self.host or "127.0.0.1"}
        scheduler = listen | {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        options = self._job_options(resources)
        refusals: list[str] = []
        with JobQueueCluster(
            self.jobs, job_cls=_noting_refusals(job_class, refusals), scheduler_options=scheduler, **options
        ) as cluster:
            cluster.sync(cluster._correct_state)
            if len(refusals) == self.jobs:
                raise ClusterError(f"{program} refused the job: {refusals[0]}\nSee its script with: lipquant check")
            # Unlike `scale`, this replaces a job that has ended.
            cluster.adapt(minimum_jobs=self.jobs, maximum_jobs=self.jobs)
            yield cluster

    def _job_class(self) -> Any:
        try:
            return getattr(importlib.import_module(f"dask_jobqueue.{self.kind}"), f"{KINDS[self.kind]}Job")
        except ImportError:
            raise ClusterError("[cluster] needs dask-jobqueue: pip install dask-jobqueue") from None

    def _job_options(self, resources: dict[str, float] | None) -> dict[str, Any]:
        # One worker of many threads for each job: the calls have processes of their own, and Dask replaces
        # only jobs of one worker.
        calls = self.calls or self.cores
        arguments = ["--nthreads", str(calls), "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        if self.warning:
            arguments += ["--host", "127.0.0.1"]
        if resources:
            arguments += ["--resources", shlex.quote(",".join(f"{k}={v * calls:g}" for k, v in resources.items()))]
        options = {
            "cores": self.cores,
            "processes": 1,
            "memory": self.memory,
            "job_name": "lipquant",
            "interface": self.interface,
            "job_script_prologue": list(self.setup),
            "job_extra_directives": list(self.directives),
            "worker_extra_args": arguments,
            "log_directory": self.logs,
            "queue": self.queue,
            "account" if self.kind in ("slurm", "pbs", "moab") else "project": self.account,
        }
        options |= {"disk": self.memory} if self.kind == "htcondor" else {"walltime": self.walltime}
        return {key: value for key, value in options.items() if value is not None}


def _noting_refusals(job_class: Any, refusals: list[str]) -> Any:
    """A job that cannot be submitted would leave the cluster waiting for it, and unable to close."""
    from distributed.deploy.spec import ProcessInterface

    class Job(job_class):  # type: ignore[misc]
        async def start(self) -> None:
            try:
                await super().start()
            except RuntimeError as error:
                refusals.append(" ".join(str(error).rpartition("stderr:")[2].split()))
                log.warning("A job was refused: %s", refusals[-1])
                await ProcessInterface.start(self)

    return Job
