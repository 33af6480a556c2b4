"""Advice in the terms of Python, or of the command line."""

import json
from typing import Any

from ..methods.table import METHODS, not_taken_by
from ..options import DECLARED
from ..record import Record


class Python:
    def option(self, name: str, value: Any) -> str:
        return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"

    def method(self, result: Record, name: str) -> str:
        """The options that choose it, and those of this result that it would refuse."""
        chosen = " with ".join(self.option(*each) for each in ({"method": name} | METHODS[name].needs).items())
        refused = [x for x in not_taken_by(name) if getattr(result, x, None) not in (None, DECLARED[x].default)]
        return f"{chosen} in place of {' and '.join(refused)}" if refused else chosen

    def from_these_calls(self, result: Record, with_slopes: bool) -> str:
        """How to have the envelope method's bounds, and repeat no call."""
        return "use rebound(lipschitz=...)" if with_slopes else "use rebound()"


class CommandLine(Python):
    def option(self, name: str, value: Any) -> str:
        if not DECLARED[name].metadata["flag"]:
            return f"{name} = {json.dumps(value)} in the study"
        return f"--{name.replace('_', '-')}" if value is True else f"--{name.replace('_', '-')} {value}"

    def from_these_calls(self, result: Record, with_slopes: bool) -> str:
        run = f"run with {self.method(result, 'envelope')}"
        return f"state lipschitz in the study, and {run}" if with_slopes else run


PYTHON, COMMAND_LINE = Python(), CommandLine()
