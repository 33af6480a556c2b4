"""Markdown tables on standard output."""

from __future__ import annotations

import sys
from collections.abc import Callable


def row(*cells: object) -> None:
    texts = (
        f"{cell:,}" if isinstance(cell, int) else f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else cell
        for cell in cells
    )
    print(f"| {' | '.join(map(str, texts))} |", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def main(*parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all."""
    known = {part.__name__.replace("_", "-"): part for part in parts}
    if not known.keys() >= set(sys.argv[1:]):
        sys.exit(f"The parts are: {', '.join(known)}")
    for name in sys.argv[1:] or known:
        print(f"\n{known[name].__doc__}")
        known[name]()
