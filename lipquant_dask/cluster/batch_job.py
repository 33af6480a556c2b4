"""One job of a batch system. dask-jobqueue writes and submits it, and this follows it from there."""

import asyncio
import contextlib
import re
import shlex
from typing import Any, NamedTuple

from ..errors import ClusterError
from .systems import System

COMMAND_SECONDS = 60


class UnknownJob(ClusterError):
    """A job may have been submitted, but can be neither followed nor cancelled."""


class State(NamedTuple):
    has_ended: bool
    #: In the batch system's words, if it gives any; and whether that is one for which a user must act.
    reason: str
    is_stuck: bool


class BatchJob:
    """`job` is dask-jobqueue's."""

    def __init__(self, job: Any, system: System) -> None:
        self._job, self._system, self.worker_name = job, system, job.name
        #: Once it is submitted: its number, and the words that name it in a command.
        self.id, self._name = "", list[str]()
        self._call, job._call, job._job_id_from_submit_output = job._call, self._call_with_errors, self._read_id

    async def submit(self) -> str | None:
        """Returns the batch system's words if it refuses. Raises `UnknownJob` if it may have taken the job."""
        try:
            await self._job.start()
        except UnknownJob:
            raise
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

    def _read_id(self, printed: str) -> str:
        """dask-jobqueue would take the first digits, which may be those of a banner."""
        if (line := self._system.line_of_the_id(printed)) is None:
            raise UnknownJob(
                f"{self._job.submit_command.split()[0]} reported no error, but its output does not give one job's id: "
                f"{printed.strip()[-500:]!r}. So no more jobs are submitted. If this one is in the queue, cancel it "
                "yourself. Remove any directive or wrapper that hides the id."
            )
        self.id, self._name = line["id"], self._system.name(line)
        return self.id

    async def _call_with_errors(self, command: list[str], **options: Any) -> str:
        """dask-jobqueue throws away LSF's."""
        return await self._call([word.removesuffix(" 2> /dev/null") for word in command], **options)


async def _output_of(command: list[str]) -> str | None:
    with contextlib.suppress(OSError):
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(*command, stdout=pipe, stderr=asyncio.subprocess.STDOUT)
        try:
            return (await asyncio.wait_for(process.communicate(), COMMAND_SECONDS))[0].decode(errors="replace")
        except TimeoutError:
            process.kill()
    return None
