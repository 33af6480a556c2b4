"""Guaranteed bounds on a quantile of a costly model, computed on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import Campaign, attach, curve, optimize, probability, quantile, shortfall, slopes, submit
    from .errors import EvaluationError, GradientError, LipschitzError, PendingError
    from .laws.choice import Choice
    from .laws.copula import Joint
    from .laws.named import law
    from .laws.scenarios import Scenarios
    from .laws.seed import Seed
    from .models.command import Command
    from .models.server import UMBridge
    from .results.designs import Curve, Curves, Optimum
    from .results.result import Result, Results
    from .results.slopes import Slopes

__version__ = "0.5.0"
#: This maps each public name to the module that defines it.
_MODULE_BY_NAME = dict.fromkeys(["Campaign", "attach", "probability", "quantile", "shortfall", "submit"], "api")
_MODULE_BY_NAME |= {"Choice": "laws.choice", "Joint": "laws.copula", "Seed": "laws.seed", "Result": "results.result"}
_MODULE_BY_NAME |= {"law": "laws.named", "Command": "models.command", "UMBridge": "models.server"}
_MODULE_BY_NAME |= {"Scenarios": "laws.scenarios", "EvaluationError": "errors", "LipschitzError": "errors"}
_MODULE_BY_NAME |= {"PendingError": "errors", "Results": "results.result", "curve": "api", "optimize": "api"}
_MODULE_BY_NAME |= dict.fromkeys(["Curve", "Curves", "Optimum"], "results.designs")
_MODULE_BY_NAME |= {"slopes": "api", "Slopes": "results.slopes", "GradientError": "errors"}
__all__ = ["Choice", "Command", "EvaluationError", "Joint", "LipschitzError", "Result", "Results", "Scenarios", "Seed"]
__all__ += ["Campaign", "PendingError", "UMBridge", "attach", "law", "probability", "quantile", "shortfall", "submit"]
__all__ += ["Curve", "Curves", "GradientError", "Optimum", "Slopes", "curve", "optimize", "slopes"]


def __getattr__(name: str) -> Any:
    # Names are imported on first use, so that `lipquant --help` and each isolated call start without SciPy and Dask.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULE_BY_NAME[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
