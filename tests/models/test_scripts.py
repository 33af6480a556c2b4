"""A model that works alone works here."""

import os
import subprocess
import sys

import numpy as np
import pytest

import lipquant_dask as lq
from lipquant_dask.errors import JournalError
from lipquant_dask.models.calls.child import Child
from lipquant_dask.models.calls.parcel import Parcel
from lipquant_dask.models.function import NamedFunction
from lipquant_dask.storage.journal import check_model

SCRIPT = """
import functools, multiprocessing, os, sys
from concurrent.futures import ProcessPoolExecutor

@functools.lru_cache(maxsize=None)
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

@functools.singledispatch
def size(x):
    return 0

@size.register
def _(x: list):
    return len(x)

class Part:
    @functools.cached_property
    def weight(self):
        return fibonacci(10) - 54

def weigh(part):
    return part.weight

def cached(x):
    return x[0] * weigh(Part()) * size([1])

def pooled(x):
    with multiprocessing.Pool(2) as pool:
        return x[0] * pool.map(weigh, [Part()])[0]

def spawned(x):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return x[0] * pool.submit(weigh, Part()).result()

if __name__ == "__main__":
    from scipy import stats
    import lipquant_dask as lq

    before = dict(os.environ)
    for f in eval(sys.argv[1]):
        result = lq.quantile(f, stats.uniform(), 0.9, lipschitz=1, budget=3, progress=False, **eval(sys.argv[2]))
        assert result.values.tolist() == result.points[:, 0].tolist() and result.calls == 3
    assert not set(os.environ.items()) ^ set(before.items()), set(os.environ.items()) ^ set(before.items())
"""


@pytest.mark.parametrize(
    ("functions", "options"),
    [
        ("[pooled]", {}),
        ("[cached, pooled, spawned]", {"timeout": 100}),
        pytest.param("[cached, pooled]", {"workers": 1}, marks=pytest.mark.slow),
    ],
    ids=["here", "timeout", "workers"],
)
@pytest.mark.slow
def test_a_script_with_caches_and_pools(tmp_path, functions, options):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    command = [sys.executable, "script.py", functions, repr(options)]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


@pytest.fixture
def case(tmp_path):
    for folder in ("case/results", "meshes/fine"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "meshes/fine/size").write_text("7")
    (tmp_path / "case/mesh").symlink_to("../meshes/fine")
    (tmp_path / "case/loop").symlink_to("..")
    return tmp_path


def test_empty_and_linked_folders_travel_with_a_command(case, caplog):
    script = "test {{x}} && cp case/mesh/size case/results/out"
    command = lq.Command(["sh", "-c", script], ["x"], files=["case"], output="case/results/out", folder=case)
    assert command([0.5]) == 7
    assert "loop is left out" in caplog.text
    # A journal of release 0.1.0 knew nothing of them, and still opens. One of today's sees them change.
    old = {key: value for key, value in command.fingerprint.items() if "mesh/size" not in key}
    check_model({"d": 1, "inputs": ["x"], "model": old}, command.fingerprint, ("x",), case)
    with pytest.raises(JournalError, match="mesh/size"):
        check_model({"d": 1, "inputs": ["x"], "model": old | {"reach": {}}}, command.fingerprint, ("x",), case)


def test_they_travel_with_a_function_to_where_its_folder_is_not(case, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    body = "return float(open('case/mesh/size').read()) + len(os.listdir('case/results'))"
    (case / "meshed.py").write_text(f"import os\ndef f(x):\n    {body}")
    parcel = Parcel(NamedFunction("meshed.py:f", ("a",), case, ["case"]))
    (case / "meshed.py").unlink()
    child = Child(None, None)
    try:
        child.load(parcel, False, None, None, "")
        assert child.call(np.zeros((1, 1)), None, lambda: None).values == [7]
    finally:
        child.kill()
