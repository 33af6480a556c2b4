"""Whether a cluster can run what this process would send it. Dask only warns, and then workers crash."""

from collections.abc import Iterable
from typing import Any

from distributed import Client

from ..errors import ClusterError

#: How many parts of each version must agree. Of the model's own packages only the first must.
MUST_AGREE = {"Python": 2, "lipquant_dask": 3, "distributed": 2, "numpy": 1, "scipy": 1, "cloudpickle": 1}
PROBE_SECONDS = 10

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
    _compare({"the scheduler": client.run_on_scheduler(eval, PROBE, {"names": names})}, eval(PROBE, {"names": names}))


def here(packages: Iterable[str]) -> dict[str, str | None]:
    """The versions in this process of all that a worker needs."""
    return eval(PROBE, {"names": [*MUST_AGREE, *sorted(set(packages) - MUST_AGREE.keys())]})


def check_workers(client: Client, packages: Iterable[str], workers: list[str]) -> None:
    """Workers that die while they are asked are passed over, and so are all if one is too busy to answer."""
    if workers:
        ours = here(packages)
        try:
            names = {"names": list(ours)}
            found = client.run(eval, PROBE, names, workers=workers, on_error="ignore", callback_timeout=PROBE_SECONDS)
        except TimeoutError:
            return  # Each checks itself before its first call.
        _compare({f"worker {address}": versions for address, versions in found.items()}, ours)


def check_this_worker(address: str, drivers: dict[str, str | None]) -> None:
    """A worker that joins late is given calls before the driver has heard of it, so it checks itself."""
    _compare({f"worker {address}": here(drivers)}, drivers)


def _compare(places: dict[str, Any], ours: dict[str, Any]) -> None:
    for place, theirs in places.items():
        faults = []
        for name in ours:
            parts = MUST_AGREE.get(name, 1)
            if theirs[name] is None:
                faults.append(f"{name} is missing")
            elif ours[name] and theirs[name] and ours[name].split(".")[:parts] != theirs[name].split(".")[:parts]:
                faults.append(f"{name} is {theirs[name]} there and {ours[name]} here")
        if faults:
            raise ClusterError(f"On {place}, {'; '.join(faults)}. Install the same versions on both sides.")
