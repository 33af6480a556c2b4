"""One job of a batch system. dask-jobqueue writes and submits it, and this follows it from there."""

import asyncio
import contextlib
import re
import shlex
from typing import Any, NamedTuple

from .systems import System

COMMAND_SECONDS = 60


class State(NamedTuple):
    has_ended: bool
    #: In the batch system's words, if it gives any; and whether that is one for which a user must act.
    reason: str
    is_stuck: bool


class BatchJob:
    """`job` is dask-jobqueue's."""

    def __init__(self, job: Any, system: System) -> None:
        self._job, self._system, self.worker_name = job, system, job.name
        self._printed, self._call = "", job._call
        job._call = self._call_and_keep

    @property
    def id(self) -> str:
        return self._job.job_id

    async def submit(self) -> str | None:
        """Returns the batch system's words if it refuses."""
        try:
            await self._job.start()
        except (RuntimeError, ValueError, OSError) as error:
            said = re.sub(r"(?m)^std(?:out|err):$", "", str(error).partition("stdout:")[2]) or str(error)
            return " ".join(said.split()) or "no reason was given"
        return None

    async def state(self) -> State:
        """If the batch system does not answer, the job is taken to live on."""
        system, (before, after) = self._system, self._system.query.split("{}")
        if (said := await _output_of([*before.split(), *self._name, *after.split()])) is None:
            return State(False, "", False)
        reason = found[1].strip() if (found := re.search(system.reason, said)) else ""
        return State(bool(re.search(system.ended, said)), reason, bool(re.search(system.stuck, reason)))

    async def cancel(self) -> None:
        await _output_of([*shlex.split(self._job.cancel_command), *self._name])

    @property
    def _name(self) -> list[str]:
        return self._system.name(self.id, self._printed)

    async def _call_and_keep(self, command: list[str], **options: Any) -> str:
        """dask-jobqueue keeps only the job's number from what is printed, and throws away LSF's errors."""
        self._printed = await self._call([word.removesuffix(" 2> /dev/null") for word in command], **options)
        return self._printed


async def _output_of(command: list[str]) -> str | None:
    with contextlib.suppress(OSError):
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(*command, stdout=pipe, stderr=asyncio.subprocess.STDOUT)
        try:
            return (await asyncio.wait_for(process.communicate(), COMMAND_SECONDS))[0].decode(errors="replace")
        except TimeoutError:
            process.kill()
    return None
