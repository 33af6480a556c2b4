"""Reads what a study asks of its design parameters: a curve, the cheapest design, or its limits at one design.

A *study* is the TOML file that describes a run, and `top` is its top level.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...campaign.designs import limits_in
from ...common.options import LIMITS
from ...errors import suggestion
from ...problem.questions import ASKING
from .parameters import Parameters
from .section import Section


class DesignKeys(NamedTuple):
    """What a study, with the flags of the command line, asks of its parameters."""

    #: These parameters vary: one for a curve, all that have a range for an optimum, and none for one design.
    varied: tuple[str, ...]
    cost: str | None
    #: This maps each event of the table [limits] to the greatest probability that it may have.
    limits: dict[str, float]
    #: These are the events of that table, even if a flag has replaced them by another question.
    events: list[str]
    #: This says whether the file asks for a curve or an optimum, even if a flag has replaced that by one design.
    is_about_designs: bool


def design_keys(top: Section, parameters: Parameters, flags: Mapping[str, Any]) -> DesignKeys:
    """Read the keys `curve`, `cost` and [limits]. The flag --curve replaces the first two, and --set fixes a design."""
    limits, curve, cost = {}, top.typed("curve", str), top.typed("cost", str)
    if "limits" in top.entries:
        with top.blame("limits"):
            limits = limits_in(top.child("limits").names)
        for key in top.entries.keys() & {*ASKING, *LIMITS, "response"}:
            raise top.error(f"The table [limits] gives the study's events and their limits. Leave {key} out.", key)
    if cost is not None and (curve is not None or not limits):
        advice = 'a table [limits], with entries such as "stress > 300" = 1e-4' if curve is None else "no curve"
        raise top.error(f"A study that has a cost seeks the cheapest design, and needs {advice}.", "cost")
    is_about_designs = "curve" in flags or curve is not None or cost is not None
    if "curve" in flags:
        curve, cost = flags["curve"], None
    elif "set" in flags or (cost is not None and flags.keys() & ASKING):
        curve = cost = None
    if curve is not None and curve not in parameters.ranges:
        hint = "Give it a range." if curve in parameters.values else suggestion(curve, parameters.ranges)
        raise top.error(f"A curve needs a table [parameters.{curve}] with a range. {hint}", "curve")
    if curve in flags.get("set", ()):
        raise ValueError(f"--curve varies {curve}, and --set fixes it. Leave one out.")
    if cost is not None and not parameters.ranges:
        raise top.error("To seek the cheapest design, give a range to at least one table [parameters.NAME].", "cost")
    varied = (curve,) if curve is not None else () if cost is None else tuple(parameters.ranges)
    return DesignKeys(varied, cost, {} if flags.keys() & ASKING else limits, list(limits), is_about_designs)
