"""Whether a cluster can run what this process would send it. Dask only warns, and then workers crash."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from distributed import Client

from ..errors import ClusterError

#: How many parts of each version must agree. Of the model's own packages only the first must.
MUST_AGREE = {"Python": 2, "lipquant_dask": 3, "distributed": 2, "numpy": 1, "scipy": 1, "cloudpickle": 1}

# Source text, because a function could not be sent to a Python of another version, nor named in a package
# that is missing. It gives None for a missing package, and "" for one of unknown version.
PROBE = """(exec('''
import importlib.metadata, importlib.util, platform
def version(name):
    if name == "Python":
        return platform.python_version()
    if importlib.util.find_spec(name) is None:
        return None
    if name == "lipquant_dask":
        return __import__(name).__version__
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return ""
''', globals()), {name: version(name) for name in names})[1]"""


def check_scheduler(client: Client) -> None:
    names = [name for name in MUST_AGREE if name != "scipy"]
    _compare({"the scheduler": client.run_on_scheduler(eval, PROBE, {"names": names})}, names)


def check_workers(client: Client, packages: Iterable[str], workers: list[str]) -> None:
    """Workers that die while they are asked are passed over."""
    names = [*MUST_AGREE, *sorted(set(packages) - MUST_AGREE.keys())]
    if workers:
        found = client.run(eval, PROBE, {"names": names}, workers=workers, on_error="ignore")
        _compare({f"worker {address}": versions for address, versions in found.items()}, names)


def _compare(places: dict[str, Any], names: list[str]) -> None:
    ours = eval(PROBE, {"names": names})
    for place, theirs in places.items():
        faults = []
        for name in names:
            parts = MUST_AGREE.get(name, 1)
            if theirs[name] is None:
                faults.append(f"{name} is missing")
            elif ours[name] and theirs[name] and ours[name].split(".")[:parts] != theirs[name].split(".")[:parts]:
                faults.append(f"{name} is {theirs[name]} there and {ours[name]} here")
        if faults:
            raise ClusterError(f"On {place}, {'; '.join(faults)}. Install the same versions on both sides.")
