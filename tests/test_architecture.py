import ast
import importlib.util
import inspect

import pytest

import lipquant_dask as lq

from .conftest import ROOT

PACKAGE = ROOT / "lipquant_dask"
BASE = {"errors", "text"}
#: What each part may import, beside itself and the base.
ALLOWED = {
    "problem": set(),
    "methods": {"problem"},
    "models": set(),
    "options": set(),
    "display": {"problem", "methods", "result", "__version__"},
    "execution": {"problem", "methods", "models", "options", "result", "storage"},
    "study": {"problem", "models", "options", "execution"},
}
PURE = {
    "__future__",
    "abc",
    "collections",
    "contextlib",
    "dataclasses",
    "fractions",
    "math",
    "numbers",
    "functools",
    "typing",
    "numpy",
    "scipy",
}


def imported_by(part):
    for path in [*(PACKAGE / part).glob("*.py"), *PACKAGE.glob(f"{part}.py")]:
        package = ".".join(path.relative_to(ROOT).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from ([*module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", ALLOWED)
def test_imports_go_one_way(part):
    ours = {name[1] for name in imported_by(part) if name[0] == "lipquant_dask"}
    assert ours
    assert ours <= ALLOWED[part] | BASE | {part}


@pytest.mark.parametrize("part", ["problem", "methods"])
def test_the_mathematics_knows_nothing_of_dask_files_or_clocks(part):
    assert {name[0] for name in imported_by(part)} <= PURE | {"lipquant_dask"}


def test_every_public_name_loads_and_is_documented():
    assert all(inspect.getdoc(getattr(lq, name)) for name in lq.__all__)
