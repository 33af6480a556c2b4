"""How each batch system is told of a job's needs, and asked whether the job has ended."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple


class Needs(NamedTuple):
    cores: int
    #: None where the study is silent.
    memory: str | None
    walltime: str
    queue: str | None
    account: str | None
    directives: tuple[str, ...]
    logs: str | None

    @property
    def amount(self) -> str:
        return self.memory or "2GB"

    @property
    def megabytes(self) -> float:
        from dask.utils import parse_bytes  # Reading a study does not need Dask.

        return parse_bytes(self.amount) / 2**20

    @property
    def seconds(self) -> int | None:
        """Of [days-]hours:minutes:seconds. Each system reads a shorter form in its own way, so that is passed on."""
        found = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+):(\d+)", self.walltime)
        if found is None:
            return None
        days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
        return ((24 * days + hours) * 60 + minutes) * 60 + seconds

    @property
    def clock(self) -> str:
        total = self.seconds
        return self.walltime if total is None else f"{total // 3600:02}:{total // 60 % 60:02}:{total % 60:02}"


def _usual(needs: Needs, account: str, *directives: str, **others: Any) -> dict[str, Any]:
    common = {"queue": needs.queue, account: needs.account, "walltime": needs.clock}
    return common | {"job_extra_directives": [*directives, *needs.directives]} | others


def _lsf(needs: Needs) -> dict[str, Any]:
    """It takes [hours:]minutes."""
    if needs.seconds is None:
        return _usual(needs, "project")
    hours, minutes = divmod(math.ceil(needs.seconds / 60), 60)
    return _usual(needs, "project", walltime=f"{hours}:{minutes:02}")


def _sge(needs: Needs) -> dict[str, Any]:
    """Memory is for each slot. The parallel environment's name is the site's, so a directive may give another."""
    directives = ["-S /bin/bash"]
    if needs.cores > 1 and not any(each.split()[:1] == ["-pe"] for each in needs.directives):
        directives.append(f"-pe smp {needs.cores}")
    each_slot = math.ceil(needs.megabytes / needs.cores)
    return _usual(needs, "project", *directives, resource_spec=f"mem_free={each_slot}M")


def _moab(needs: Needs) -> dict[str, Any]:
    """It takes Torque's resources, not PBS Pro's select."""
    megabytes = math.ceil(needs.megabytes)
    return _usual(needs, "account", resource_spec=f"nodes=1:ppn={needs.cores},mem={megabytes}mb")


def _oar(needs: Needs) -> dict[str, Any]:
    """Memory is a property that a site may define, most often as memcore. So it is asked for only if stated."""
    logs = [f"{flag} {needs.logs}/lipquant-%jobid%.{end}" for flag, end in (("-O", "out"), ("-E", "err"))]
    memory = "memcore" if needs.memory else "not_applicable"
    return _usual(needs, "project", *(logs if needs.logs else ()), memory_per_core_property_name=memory)


def _htcondor(needs: Needs) -> dict[str, Any]:
    if needs.queue:
        raise ValueError('HTCondor has no queues. Choose machines with directives = ["requirements = ..."].')
    if needs.seconds is None:
        raise ValueError(f"For HTCondor, walltime must read hours:minutes:seconds, not {needs.walltime!r}.")
    commands = {"periodic_remove": f"(JobStatus == 2) && (time() - EnteredCurrentStatus > {needs.seconds})"}
    if needs.account:
        commands["accounting_group"] = needs.account
    for directive in needs.directives:
        name, equals, value = directive.partition("=")
        if not equals or not name.strip():
            raise ValueError(f'An HTCondor directive must read "name = value", not {directive!r}.')
        commands[name.strip()] = value.strip()
    return {"job_extra_directives": commands, "disk": needs.amount}


class System(NamedTuple):
    #: How dask-jobqueue's classes are named, and the arguments for them.
    title: str
    options: Callable[[Needs], dict[str, Any]]
    #: A command, with {} for a job, and what it prints, on either stream, once that job has ended or can never run.
    query: str
    ended: str
    #: Its group is the reason that the query gives for a job's state. And the reasons for which a user must act.
    reason: str = "(?!)"
    stuck: str = "(?!)"
    #: The words that name a job in a command, from its id and from what its submission printed.
    name: Callable[[str, str], list[str]] = lambda number, printed: [number]


def _slurm_name(number: str, printed: str) -> list[str]:
    """On another cluster, the same number may be someone else's job."""
    found = re.search(rf"\b{number}(?: on cluster |;)(\S+)", printed)
    return [number, f"--clusters={found[1]}"] if found else [number]


def _pbs_name(number: str, printed: str) -> list[str]:
    """With its server, which may not be the usual one."""
    found = re.search(rf"(?m)^{number}\.\S+", printed)
    return [found[0] if found else number]


SLURM_ENDS = "COMPLETED|FAILED|CANCELLED|TIMEOUT|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|BOOT_FAIL|DEADLINE|REVOKED"
KINDS = {
    "slurm": System(
        "SLURM",
        lambda needs: _usual(needs, "account"),
        "squeue -h -o %T:%r -j {}",
        rf"\A(?:CLUSTER: \S+)?\s*\Z|Invalid job id|(?m:^(?:{SLURM_ENDS})\b)",
        r"(?m)^(?!CLUSTER)([A-Z_]+:.*)",
        "Held|held|Partition|BadConstraints|NeverSatisfied|Invalid|PerJob",
        _slurm_name,
    ),
    "pbs": System(
        "PBS",
        lambda needs: _usual(needs, "account"),
        "qstat -f {}",
        # A system hold follows repeated failures to start, but it is also how a job waits for another.
        r"Unknown Job|has finished|job_state = [CF]|(?s:\A(?!.*\bdepend = after).*Hold_Types = \w*s)",
        r"(?s)\A(?:.*comment = |.*(?=Hold_Types = [^n]))([^\n]*)",
        "Hold_Types|held|Can Never Run",
        _pbs_name,
    ),
    "sge": System("SGE", _sge, "qstat -j {}", r"do not exist|error reason", r"error reason +\d+: +(.*)"),
    "lsf": System("LSF", _lsf, "bjobs {}", r"\b(?:DONE|EXIT)\b|is not found", r"\b(PSUSP)\b", "PSUSP"),
    "oar": System("OAR", _oar, "oarstat -s -j {}", r"Terminated|Error", r"\b(Hold)\b", "Hold"),
    "moab": System(
        "Moab", _moab, "checkjob {}", r"State: +(?:Completed|Removed|Vacated)|(?:invalid|cannot locate) job"
    ),
    "htcondor": System("HTCondor", _htcondor, "condor_q {} -af JobStatus", r"\A\s*[345]?\s*\Z"),
}
