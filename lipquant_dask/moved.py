"""Modules that have moved since a release. Its pickles name the classes in them by their old homes."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "lipquant_dask.problem.distribution": "lipquant_dask.laws.scipy_adapter",
    "lipquant_dask.problem.from_openturns": "lipquant_dask.laws.openturns_adapter",
    "lipquant_dask.problem.joint": "lipquant_dask.laws.copula",
    "lipquant_dask.problem.quadrature": "lipquant_dask.laws.quadrature",
}


def keep_old_names(package: str) -> None:
    """Let the modules that left this package be imported from it. None is loaded before it is used."""
    for old, new in MOVED.items():
        if old.rpartition(".")[0] == package:
            sys.modules[old] = ModuleType(old)
            vars(sys.modules[old])["__getattr__"] = partial(_attribute_of, new)


def _attribute_of(module: str, name: str) -> Any:
    if name.startswith("__"):  # Tools that look through all modules ask for such names.
        raise AttributeError(name)
    return getattr(import_module(module), name)
