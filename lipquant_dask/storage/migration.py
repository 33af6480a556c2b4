"""The conversion of journals and saved results of earlier releases. No other module knows their formats.

A file is converted as it is read, and is never rewritten. docs/reference/file-formats.md lists the differences.

A *record* is a stored fact about a run other than a call, and older formats call every record a *plan*. A *block* is a
batch of the sampling method's random draws, and its *stream* identifies their distribution and seed. A *failure* is a
call that gave no finite value.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from ..bounds.betting import stream
from ..bounds.betting.block import GIVEN_INDEX, Block
from ..bounds.betting.interval import latest
from ..bounds.betting.source import Source
from ..common.arrays import Floats
from ..common.text import digest
from ..errors import INFINITIES, MISSING, SYSTEM, UNREADABLE, Failure, Fault
from ..laws.scipy_adapter import Unshuffled
from ..methods.sampling.stratification import Stratification
from ..methods.sampling.surrogate import Surrogate
from ..models.files import LINKED, LITTER
from ..problem.evaluations import Evaluations
from ..problem.formulas.formula import THE_NUMBER
from .record import Record

#: Results up to version 4 gave a failure's cause only in its message. This maps each cause to a pattern that matches
#: its messages.
CAUSES = {
    "+inf": r"^f returned inf,",
    "-inf": r"^f returned -inf,",
    SYSTEM: r"whole worker died|killed by signal (1|2|9|15) |exit code (-1|-2|-9|-15|137|143)\b|cannot be started"
    r"|connection to \S+ broke|MemoryError|No space left on device|Disk quota exceeded",
    MISSING: r"known has no value|^f gave no finite number",
    UNREADABLE: r"deck would round|^f returned (?!None,|nan,)",
}
CONFIRMED = "by an earlier release"
OLD_DRAWS_NOTE = (
    "An earlier release recorded some draws, and knew their distribution only by a sample. They are taken to be of "
    "this distribution: if they are not, use another seed."
)


def responses(stored: dict[str, Any]) -> dict[str, Any]:
    """Return a call's stored responses. Up to format version 3, a response with no value had only a message."""
    return {name: {"cause": "value", "message": x} if isinstance(x, str) else x for name, x in stored.items()}


def records_in_line(line: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the record that a line holds, if any. Up to format version 3, all kinds of record were `plan` lines."""
    if "kind" in line:
        return [line]
    plan = dict(line["plan"])
    name = str(plan.get("stream"))
    if name.startswith("known"):  # A note meant that the check was not made.
        return [] if plan["note"] else [{"kind": "check", "stream": name}]
    if name.startswith("kriging"):
        del plan["stream"]
        return [{"kind": "predictions", "response": name[len("kriging ") :] or None} | _with_all_predictions(plan)]
    if "repeated" in plan:
        return [{"kind": "repeats", "responses": tuple(each or THE_NUMBER for each in plan["repeated"])}]
    return [
        {"kind": "plan of 0.2.0" if "digest" in plan else "given" if plan["index"] == GIVEN_INDEX else "block"} | plan
    ]


def _with_all_predictions(plan: dict[str, Any]) -> dict[str, Any]:
    """Return a record of kriging's predictions, with the fields that release 0.3.0 did not store filled in.

    That release stored only the points, the predictions, and the threshold or estimated quantile ("level").
    """
    low, guess, high = np.reshape(plan["likely"], (3, -1))
    above, never = special.ndtr(2 * (guess - plan["level"]) / (high - low).clip(1e-50)), (False,) * len(guess)
    added = {"far": never, "may_fail": never, "search": ("", 0.0), "state": {}}
    return {"above": tuple(above.tolist())} | added | plan


def upgrade_blocks(evaluations: Evaluations, seed: int) -> list[str]:
    """Convert the table's old blocks of draws for this distribution and seed, and return any note for the result.

    Only this step needs the problem, since releases up to 0.4.0 identified a distribution by a sample of its draws.
    """
    problem, table = evaluations.problem, evaluations.table
    law, converted = Source(problem).law, list[dict[str, Any]]()
    name, by_draws = stream.stream_name(law, seed), stream.name_by_draws(law, seed)
    slopes = stream.digest_of(problem.constant, problem.domain)  # Up to 0.3.0, every bit of the domain counted.
    for record in table.records:
        if record.get("strata", {}).get("slopes") == slopes:
            record = record | {"strata": record["strata"] | {"slopes": stream.slopes_name(problem)}}
        converted.append(record | {"stream": name} if record.get("stream") == by_draws else record)
    blocks = [] if problem.formula else list(_blocks_of_release_0_2(evaluations, seed, name))
    is_old = bool(blocks) or any(record.get("stream") == by_draws for record in table.records)
    table.records = [*blocks, *converted]
    return [OLD_DRAWS_NOTE] if is_old and stream.is_defined(law) else []


def _blocks_of_release_0_2(evaluations: Evaluations, seed: int, name: str) -> Iterator[dict[str, Any]]:
    """Yield records of blocks that are rebuilt from the plans of release 0.2.0. That release did not store its draws.

    That release called f at a draw if a uniform random number was below the call probability of the draw's stratum. The
    draws whose numbers are below the smallest such probability are therefore an equal-probability sample, and they form
    the rebuilt block. A plan is skipped if the Lipschitz bound decided some draws without a call (its entry "settled"),
    since the smallest probability is then 0.
    """
    problem, table, fit = evaluations.problem, evaluations.table, None
    plans = [record for record in table.records if record["kind"] == "plan of 0.2.0" and "lots" in record]
    taken = {record["index"] for record in table.records_of("block") if record["stream"] == name}
    old_name = stream.name_by_draws(problem.law, seed, Unshuffled(np.random.PCG64(0))) if plans else ""
    for plan in (plan for plan in latest(plans, old_name) if plan["settled"] is None and plan["index"] not in taken):
        index, least, (points, values) = plan["index"], min(plan["chances"]), _calls_before(plan, evaluations)
        rng, trial_rng = (
            Unshuffled(stream.generator(old_name, index, plan["digest"], use).bit_generator)
            for use in ("stream", "rehearsal")
        )
        response = table.wanted if isinstance(table.wanted, str) else None
        horizon = max(plan["horizon"] // 2, plan["size"]) if least < 1 else plan["horizon"]
        block, lots = (
            Block(name, index, horizon, least == 1, points[:0], response, index),
            (plan["draws"], plan["lots"], plan["draws"], rng),
        )
        if least == 1 or len(values) < problem.d + 5:
            drawn = stream.draw_in_strata(problem.law, lambda x: np.zeros(len(x), np.intp), np.array([least]), *lots)
            yield replace(block, draws=drawn.draws).as_plain_data()
            continue
        surrogate = Surrogate(evaluations, points, values, problem.question.level_among(values), fit, trial_rng)
        design, fit = (
            Stratification(problem, surrogate, plan["seen"] + plan["horizon"], False, trial_rng),
            surrogate.fit,
        )
        design.set_chances(design.strata.edges, np.full(len(design.strata.chances), least))
        drawn = stream.draw_in_strata(problem.law, design.stratum_of, design.strata.chances, *lots)
        yield replace(block, strata=design.strata, **drawn._asdict()).as_plain_data()


def _calls_before(plan: Any, evaluations: Evaluations) -> tuple[Floats, Floats]:
    """Return the calls that preceded a plan of release 0.2.0, or empty arrays if they cannot be found.

    They are the first successful calls of f, with or without the rows of `known`, whichever matches the plan's digest.
    """
    table = evaluations.table
    own = [key for key in table.values_of(table.wanted) if key not in table.known][: plan["seen"]]
    for points, values in (table.arrays([*table.known, *own]), table.arrays(own)):
        if stream.digest_of(points[order := np.lexsort(points.T)]) == plan["digest"]:
            return points[order], values[order]
    return table.arrays([])


def comparable_keys(stored: dict[str, Any], model: dict[str, Any]) -> set[str]:
    """Return the keys on which a journal's `stored` description of a model can be compared with the current `model`.

    Releases up to 0.3.0 listed files such as .DS_Store, and release 0.1.0 did not follow links to folders.
    """
    old = {key for key in stored if key in model or not any(map(LITTER.fullmatch, key.split("/")[1:]))}
    return old | {key for key in model if "reach" in stored or not key.startswith(LINKED)}


def edited_file(model: dict[str, Any], folder: Path) -> str | None:
    """Return the name of an edited file among those that a journal of version 2 or 3 lists for its model, or None."""
    for name, stored in model.get("reach", {}).get("files", {}).items():
        path = folder / name
        was_digested = stored != "written by f" and path.is_file() and path.stat().st_size <= 2**25
        if was_digested and digest(path.read_bytes()) != stored:
            return name
    return None


def result_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the stored fields of a result up to version 4, with its records and its copula in the current format.

    Those versions applied rank correlations to the copula with no allowance for ties, which is the kind "untied".
    """
    law, plans = stored["law"], stored.get("plans", ())
    is_by_ranks = law and "correlation" in law and law.get("kind", "spearman") == "spearman"
    records = [record for plan in plans for record in records_in_line({"plan": plan})]
    return stored | {"law": law | {"kind": "untied"} if is_by_ranks else law, "plans": records}


def with_causes_of_failures(result: Record) -> Record:
    """Return a result up to version 4, with each failure's cause and with the tail, if any, in which it was counted."""
    return replace(result, failures=tuple(_with_its_cause_and_side(failure, result) for failure in result.failures))


def _with_its_cause_and_side(failure: Failure, result: Record) -> Failure:
    def with_its_cause(fault: Fault) -> Fault:
        cause = next((cause for cause, words in CAUSES.items() if re.search(words, fault.message)), fault.cause)
        return fault._replace(cause=cause, confirmed=CONFIRMED if result.counted else "")

    fault, side = with_its_cause(failure.fault), result.question.failing_side
    responses = failure.responses and {
        name: with_its_cause(entry) if isinstance(entry, Fault) else entry for name, entry in failure.responses.items()
    }
    counts = fault.cause in result.counted or bool(result.counted and INFINITIES.get(fault.cause) == side)
    return Failure(failure.point, *fault, responses=responses, side=side * counts)
