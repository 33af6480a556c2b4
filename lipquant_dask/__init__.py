"""Guaranteed bounds on a quantile of a costly model, computed on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import attach, probability, quantile, submit
    from .errors import EvaluationError, LipschitzError
    from .laws.choice import Choice
    from .laws.copula import Joint
    from .laws.seed import Seed
    from .models.command import Command
    from .models.server import UMBridge
    from .result import Result

__version__ = "0.3.0"
__all__ = [
    "Choice",
    "Command",
    "EvaluationError",
    "Joint",
    "LipschitzError",
    "Result",
    "Seed",
    "UMBridge",
    "attach",
    "probability",
    "quantile",
    "submit",
]

_HOMES = {
    "Command": "models.command",
    "EvaluationError": "errors",
    "LipschitzError": "errors",
    "Result": "result",
    "UMBridge": "models.server",
    "Choice": "laws.choice",
    "Joint": "laws.copula",
    "Seed": "laws.seed",
}


def __getattr__(name: str) -> Any:
    # On first use, so that `lipquant --help` and each isolated call start without SciPy and Dask.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES.get(name, 'api')}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
