"""What a run costs, measured in a process of its own."""

from __future__ import annotations

import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

Answer = TypeVar("Answer")


def alone(function: Callable[..., Answer], *arguments: Any) -> Answer:
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:  # Which makes it spawn, not fork.
        return pool.submit(function, *arguments).result()


def gigabytes() -> float:
    """This process's peak memory. `getrusage` would count that of its parent too."""
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) / 2**20
