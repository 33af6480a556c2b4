"""This module renders the Jinja2 templates in `templates/`, which hold all of the package's HTML."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from jinja2 import Environment


class Table(NamedTuple):
    """A table holds the plain text or numbers of its cells. The templates escape them."""

    rows: Sequence[Sequence[Any]]
    header: Sequence[str] = ()

    def as_text(self) -> str:
        """Return the table as aligned plain text."""
        rows = [list(map(str, row)) for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def render(template: str, **variables: Any) -> str:
    """Return the HTML of the named template. Every variable is escaped, so a user's text cannot become markup."""
    return _environment().get_template(template).render(variables)


@cache
def _environment() -> "Environment":
    import jinja2  # Most runs write no HTML, so they should not wait for this import.

    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
