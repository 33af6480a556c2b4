"""The keys that a study file allows, and the normalisation of its paths."""

from pathlib import Path

from ...common.options import DECLARED, LIMITS
from ...problem.questions.question import UNASKED

OPTIONS = [name for name, option in DECLARED.items() if option.metadata["study"]]
TOP_KEYS = ["title", *UNASKED, "model", "inputs", "samples", "weights", "missing", "lines", "decimal", "correlation"]
TOP_KEYS += ["correlation_kind", "copula", "copula_df", "known", "responses", "cluster", *OPTIONS]
TOP_KEYS += ["parameters", "curve", "at", "cost", "limits", "coarse"]
#: These keys may differ between responses, so a table [responses.NAME] may set them.
RESPONSE_KEYS = ["title", *(key for key in UNASKED if key != "event")]
RESPONSE_KEYS += ["lipschitz", "tol", "rtol", "f_error", "side", *LIMITS]


def portable_path(text: str) -> str:
    """Return the path with forward slashes and with ~ expanded, since a study written on Windows has backslashes."""
    return Path(text.replace("\\", "/")).expanduser().as_posix()
