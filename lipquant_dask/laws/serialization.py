"""Conversion of distributions to and from plain data, so that a saved result can be reused without unpickling."""

from typing import Any

import numpy as np
from scipy import stats

from .base import Law
from .choice import Choice
from .conversion import MULTIVARIATE_NORMAL
from .copula import Joint
from .definition import scipy_family
from .sampler_only import can_be_drawn_from
from .scenarios import Scenarios
from .scipy_adapter import is_distribution, is_number
from .seed import Seed
from .truncated import Truncated


def to_spec(law: Any) -> dict[str, Any] | None:
    """Return the distribution as JSON-compatible data, or None if it cannot be stored as data.

    The result is None for a user-defined distribution, for one from OpenTURNS, and for SciPy's newer kind, such as
    ``stats.Normal``.
    """
    if isinstance(law, Joint):
        inputs = to_spec(law.marginals)
        return inputs and inputs | {"correlation": law.correlation.tolist(), "kind": law.kind, "df": law.df}
    if isinstance(law, Scenarios):
        extras = {
            "weights": law.weights is not None and law.weights.tolist(),
            "labels": law.labels,
            "rows": law.row_numbers,
        }
        return {"samples": law.table.tolist()} | {key: x for key, x in extras.items() if x}
    if law is None or isinstance(law, Law) or hasattr(law, "mass"):
        return None
    if isinstance(law, MULTIVARIATE_NORMAL):
        return {"mean": law.mean.tolist(), "covariance": law.cov.tolist()}
    parts = law if isinstance(law, list | tuple) else [law]
    if any(hasattr(part, "computeCDF") for part in parts):
        return None
    if not any(is_distribution(part) or can_be_drawn_from(part) for part in parts):
        return {"samples": np.asarray(law, dtype=float).tolist()}
    entries = list(map(_marginal_to_spec, parts))
    return None if None in entries else {"inputs": entries}


def _marginal_to_spec(part: Any) -> dict[str, Any] | None:
    """Return the JSON-compatible description of one input's distribution, or None if it has none."""
    if is_number(part):
        return {"name": "constant", "value": float(part)}
    if isinstance(part, Seed):
        return {"name": "seed"}
    if isinstance(part, Choice):
        return {"name": "choice", "values": list(part.values), "weights": list(part.weights)}
    if isinstance(part, Truncated):
        whole = _marginal_to_spec(part.whole)
        return whole and {
            "name": "truncated",
            "whole": whole,
            "args": [_encode_parameter(part.a), _encode_parameter(part.b)],
        }
    family = getattr(part, "dist", None)
    if family is None or type(family) is not type(scipy_family(family.name)):
        return None
    args, kwds = list(map(_encode_parameter, part.args)), {key: _encode_parameter(x) for key, x in part.kwds.items()}
    entry = {"name": family.name, "args": args, "kwds": kwds}
    if hasattr(family, "parameterization"):
        entry["parameterization"] = family.parameterization
    # A SciPy family may have been instantiated with another support, which its name would not restore.
    return entry if np.array_equal(_marginal_from_spec(entry).support(), part.support()) else None


def _encode_parameter(parameter: Any) -> Any:
    """Return a parameter as JSON-compatible data. JSON has no infinity, so an infinite one is written as text."""
    plain = np.asarray(parameter).tolist()
    return str(plain) if plain in (-np.inf, np.inf) else plain


def _decode_parameter(parameter: Any) -> Any:
    return float(parameter) if isinstance(parameter, str) else parameter


def from_spec(spec: dict[str, Any] | None) -> Any:
    """Rebuild a distribution from the data that `to_spec` gave, or return None if it cannot be rebuilt."""
    if spec is None:
        return None
    if "samples" in spec:
        rows = np.array(spec["samples"], dtype=float)
        table = Scenarios(rows, missing=(), labels=spec.get("labels"))
        table.row_numbers = spec.get("rows")
        return table.resolved(rows, spec.get("weights"), table.labels) if len(spec) > 1 else rows
    if "mean" in spec:
        return stats.multivariate_normal(spec["mean"], spec["covariance"], allow_singular=True)
    if any(map(_is_ambiguous, spec["inputs"])):
        return None
    inputs = [_marginal_from_spec(part) for part in spec["inputs"]]
    if "correlation" not in spec:
        return inputs
    try:
        return Joint(
            inputs,
            spec["correlation"],
            spec.get("kind", "spearman"),
            copula="t" if spec.get("df") else "gaussian",
            df=spec.get("df"),
        )
    except ValueError:  # Release 0.3.0 accepted some correlations that cannot be attained.
        return None


def _is_ambiguous(entry: dict[str, Any]) -> bool:
    """Return whether the entry is a skewed Levy stable distribution that was saved without its parameterization.

    Version 1 of the format does not record the parameterization, and the two parameterizations agree only in the
    symmetric case.
    """
    if entry["name"] != "levy_stable" or "parameterization" in entry:
        return False
    return entry["kwds"].get("beta", [*entry["args"], 0, 0][1]) != 0


def _marginal_from_spec(entry: dict[str, Any]) -> Any:
    """Rebuild one input's distribution or constant from its saved entry."""
    if entry["name"] == "seed":
        return Seed()
    if entry["name"] == "choice":
        return Choice(entry["values"], entry["weights"])
    if "value" in entry:
        return entry["value"]
    if "whole" in entry:
        return Truncated(_marginal_from_spec(entry["whole"]), *map(_decode_parameter, entry["args"]))
    law = scipy_family(entry["name"])(
        *map(_decode_parameter, entry["args"]), **{key: _decode_parameter(x) for key, x in entry["kwds"].items()}
    )
    if "parameterization" in entry:
        law.dist.parameterization = entry["parameterization"]
    return law
