"""This module words advice for the interface in use, which is either Python or the command line."""

import json
from typing import Any

from ...common.options import DECLARED
from ...methods.registry import METHODS, options_not_accepted_by
from ...storage.record import Record


class Python:
    """This interface words advice as keyword arguments and method calls."""

    def option(self, name: str, value: Any) -> str:
        """Return the text with which a user sets the option `name` to `value`."""
        return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"

    def method(self, result: Record, name: str) -> str:
        """Return the options that select the method `name`, as text, with any of the result's that must be dropped."""
        chosen = " with ".join(self.option(*each) for each in {"method": name, **METHODS[name].needs}.items())
        refused = [
            x for x in options_not_accepted_by(name) if getattr(result, x, None) not in (None, DECLARED[x].default)
        ]
        return f"{chosen} in place of {' and '.join(refused)}" if refused else chosen

    def from_these_calls(self, result: Record, with_slopes: bool) -> str:
        """Return advice on how to get the envelope method's bounds without repeating any call.

        If `with_slopes` is true, the advice includes stating `lipschitz`.
        """
        return "use rebound(lipschitz=...)" if with_slopes else "use rebound()"

    def suggest_the_envelope_method(self, result: Record) -> list[str]:
        """Return the advice to run the envelope method, unless `from_these_calls` already gives it."""
        return [
            f"The level method's whole grids keep them wide: {self.method(result, 'envelope')} needs far fewer calls."
        ]


class CommandLine(Python):
    """This interface words advice as command-line flags and keys of the study file."""

    def option(self, name: str, value: Any) -> str:
        if not DECLARED[name].metadata["flag"]:
            return f"{name} = {json.dumps(value)} in the study"
        return f"--{name.replace('_', '-')}" if value is True else f"--{name.replace('_', '-')} {value}"

    def from_these_calls(self, result: Record, with_slopes: bool) -> str:
        run = f"run with {self.method(result, 'envelope')}"
        return f"state lipschitz in the study, and {run}" if with_slopes else run

    def suggest_the_envelope_method(self, result: Record) -> list[str]:
        return []


PYTHON, COMMAND_LINE = Python(), CommandLine()
