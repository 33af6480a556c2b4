"""The records that methods keep of their choices, once the values that they served have taken a response's name."""

from collections.abc import Sequence
from typing import Any


def with_the_name(plans: Sequence[dict[str, Any]], response: str) -> list[dict[str, Any]]:
    """Those made while f returned one number become this response's."""
    return [_named(plan, response) for plan in plans]


def _named(plan: dict[str, Any], response: str) -> dict[str, Any]:
    if "draws" in plan and plan.get("response") is None:
        return plan | {"response": response}
    if None in plan.get("repeated", ()):
        return plan | {"repeated": tuple(response if name is None else name for name in plan["repeated"])}
    if plan.get("stream") == "kriging":
        return plan | {"stream": f"kriging {response}"}
    return plan
