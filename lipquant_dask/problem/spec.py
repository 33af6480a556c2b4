"""Laws as plain data, so that a saved result can be bounded again with nothing unpickled."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from .distribution import is_distribution
from .laws import MULTIVARIATE_NORMAL


def named_family(name: str) -> Any:
    """SciPy's distribution of one input with this name, or None."""
    family = vars(stats).get(name)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def to_spec(law: Any) -> dict[str, Any] | None:
    """None for a law that is code: a caller's own, or one of SciPy's newer kind."""
    if law is None or hasattr(law, "mass"):
        return None
    if isinstance(law, MULTIVARIATE_NORMAL):
        return {"mean": law.mean.tolist(), "covariance": law.cov.tolist()}
    parts = [law] if is_distribution(law) else law
    if not isinstance(parts, list | tuple) or not is_distribution(parts[0]):
        return {"samples": np.asarray(law, dtype=float).tolist()}
    inputs = []
    for part in parts:
        family = getattr(part, "dist", None)
        if family is None or type(family) is not type(named_family(family.name)):
            return None
        args, kwds = [np.asarray(x).tolist() for x in part.args], part.kwds.items()
        inputs.append({"name": family.name, "args": args, "kwds": {k: np.asarray(x).tolist() for k, x in kwds}})
    return {"inputs": inputs}


def from_spec(spec: dict[str, Any] | None) -> Any:
    if spec is None:
        return None
    if "samples" in spec:
        return np.array(spec["samples"], dtype=float)
    if "mean" in spec:
        return stats.multivariate_normal(spec["mean"], spec["covariance"], allow_singular=True)
    return [named_family(part["name"])(*part["args"], **part["kwds"]) for part in spec["inputs"]]
