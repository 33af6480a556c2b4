"""The f that runs elsewhere is the one in memory here, and calls that overlap do not mix their values."""

import importlib
import os
import sys
import time

import numpy as np
import pytest
from distributed import Client
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.errors import ClusterError, JournalError

from ..conftest import lipquant, local_cluster

pytestmark = pytest.mark.slow
OPTIONS = {"lipschitz": 9, "budget": 9, "progress": False}
SAMPLING = {"confidence": 0.9, "budget": 40, "progress": False}


def assert_is(factor, result):
    assert len(result.values) == result.calls and result.values.tolist() == (factor * result.points[:, 0]).tolist()


@pytest.fixture
def module_of(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("lipquant_dask.models.calls.parcel._loaded", {})  # Each test has another module of this name.

    def module_of(source):
        (tmp_path / "pier.py").write_text(source)
        os.utime(tmp_path / "pier.py", (0, 0))
        return importlib.import_module("pier")

    yield module_of
    sys.modules.pop("pier", None)


PIER = """
import threading, time
from pathlib import Path
HERE, START = Path(__file__).parent, time.time()

class Settings:
    gust = 1.0

settings = Settings()
def wind():
    return settings.gust

def f(x):
    return wind() * x[0]
"""
EDITS = {
    "attribute": lambda pier: setattr(pier.settings, "gust", 1.5),
    "class": lambda pier: setattr(pier.Settings, "gust", 1.5),
    "function": lambda pier: setattr(pier, "wind", lambda: 1.5),
}


@pytest.mark.parametrize(
    ("edit", "where"), [*((edit, {"timeout": 60}) for edit in EDITS), ("attribute", {"workers": 2})], ids=str
)
def test_what_a_script_has_set_in_a_module_is_used(module_of, edit, where):
    EDITS[edit](pier := module_of(PIER))
    assert_is(1.5, lq.quantile(pier.f, stats.uniform(), 0.5, **where, **OPTIONS))


def test_a_setting_that_is_read_by_a_computed_name_is_used(module_of):
    (pier := module_of("steel = 1")).steel_gain = 1.5
    assert_is(
        1.5,
        lq.quantile(lambda x: getattr(pier, f"{'steel'}_gain", 1) * x[0], stats.uniform(), 0.5, timeout=60, **OPTIONS),
    )


def test_calls_that_read_the_end_of_one_log_run_one_at_a_time(client, tmp_path):
    def f(x):
        with open(tmp_path / "results", "a") as results:
            print(2 * x[0], file=results)
        time.sleep(0.02)
        return float((tmp_path / "results").read_text().split()[-1])

    assert_is(2, lq.quantile(f, stats.uniform(), 0.5, client=client, **SAMPLING))


def test_seeds_that_are_spawned_from_a_copy_are_refused(client):
    seeds = np.random.SeedSequence(1)
    with pytest.raises(ValueError, match=r"lq\.Seed"):
        lq.quantile(
            lambda x: np.random.default_rng(seeds.spawn(1)[0]).random(), stats.uniform(), 0.5, client=client, **SAMPLING
        )


def imports_it_late(x):
    import pier

    return pier.f(x)


@pytest.mark.parametrize("ending", ["settings.lock = threading.Lock()", "import multiprocessing", ""])
def test_what_cannot_be_sent_is_refused_only_if_it_differs(module_of, ending):
    pier = module_of(PIER + ending)
    f = pier.f if ending else imports_it_late
    assert_is(1, lq.quantile(f, stats.uniform(), 0.5, timeout=60, **OPTIONS))
    pier.settings.gust = 1.5
    with pytest.raises(ClusterError, match=r"pier\.settings in memory is not"):
        lq.quantile(f, stats.uniform(), 0.5, timeout=60, **OPTIONS)


def test_the_users_class_is_left_alone():
    exec("class Model:\n def __call__(self, x): return GAIN * x[0]", script := {"__name__": "__main__", "GAIN": 1})
    model = script["Model"]()
    with (
        local_cluster(processes=False, protocol="tcp://", n_workers=1) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert_is(1, lq.quantile(model, stats.uniform(), 0.5, client=client, **OPTIONS))
        assert_is(1, lq.submit(model, stats.uniform(), 0.5, client=client, lipschitz=9, budget=9).result())
        script["GAIN"] = 2
        assert model([1]) == 2
        assert_is(2, lq.quantile(model, stats.uniform(), 0.5, client=client, **OPTIONS))


def test_a_variable_that_the_workers_lack_is_refused(client, monkeypatch):
    def f(x):
        return float(os.environ.get("LIPQUANT_TEST_LATE", 1)) * x[0]

    monkeypatch.setenv("LIPQUANT_TEST_LATE", "2")
    for ask in (lq.quantile, lambda *arguments, **options: lq.submit(*arguments, **options).result()):
        with pytest.raises(ValueError, match="Where f ran, the variable LIPQUANT_TEST_LATE was missing") as caught:
            ask(f, stats.uniform(), 0.5, client=client, lipschitz=9, budget=9)
        assert not caught.value.partial.calls


def test_a_journal_has_the_variables_of_the_workers(client, tmp_path):
    def f(x):
        return float(os.environ.get("LIPQUANT_TEST_THERE", 1)) * x[0]

    client.run(exec, "import os; os.environ['LIPQUANT_TEST_THERE'] = '2'")
    options = OPTIONS | {"journal": tmp_path / "journal"}
    first, again = (lq.quantile(f, stats.uniform(), 0.5, client=client, **options) for _ in range(2))
    assert (first.value, again.new_calls, again.notes) == (1, 0, ())
    with pytest.raises(JournalError, match="the variable LIPQUANT_TEST_THERE is missing"):
        lq.quantile(f, stats.uniform(), 0.5, **options)


SCRATCH = """
import os, subprocess, time, uuid
from pathlib import Path

def f(a):
    folder, name = {folder}, {name}
    (folder / f"deck{{name}}.txt").write_text(repr(float(a)))
    subprocess.run(f"sleep 0.03; cat deck{{name}}.txt > result{{name}}.txt; sleep 0.03", shell=True, cwd=folder)
    with open("log", "a") as log:
        print(a, file=log)
    return float((folder / f"result{{name}}.txt").read_text()) * float(open("data/k.txt").read())
"""


@pytest.mark.parametrize(
    ("folder", "name", "said"),
    [
        ("Path()", "''", "copies of the folder"),
        ("Path('data')", "''", "copies of the folder"),
        ("Path(__file__).parent", "''", "one at a time"),
        ("Path()", "uuid.uuid4()", None),
        ("Path()", "os.getpid()", None),
    ],
)
def test_calls_that_share_a_scratch_file_are_separated(tmp_path, folder, name, said):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "k.txt").write_text("2")
    (tmp_path / "m.py").write_text(SCRATCH.format(folder=folder, name=name))
    law = 'inputs.a = { law = "uniform", low = 0, high = 1 }'
    (tmp_path / "study.toml").write_text(f'model = "m.py:f"\nalpha = 0.5\nconfidence = 0.9\nbudget = 40\n{law}')
    run = lipquant("run", "--workers", 2, "--save", "result.json", cwd=tmp_path)
    assert_is(2, lq.Result.load(tmp_path / "result.json"))
    assert said in run.stderr if said else "Calls share" not in run.stderr
    calls = len((tmp_path / "log").read_text().split())
    assert "40 calls (0 new)" in lipquant("run", cwd=tmp_path).stdout
    assert calls <= 40 + 12 * bool(said)
    assert 3 <= len((tmp_path / "log").read_text().split()) - calls <= 6  # The program runs in the user's folder.


SOLVER = """
import time

class Solver:
    def solve(self):
        time.sleep(0.02)
        return 2 * self.load

solver = Solver()

def f(x):
    solver.load = x[0]
    return solver.solve()
"""


def reseeding(x):
    np.random.seed(int(1e6 * x[0]))  # noqa: NPY002
    first = np.random.random()  # noqa: NPY002
    np.random.seed(int(1e6 * x[0]))  # noqa: NPY002
    time.sleep(0.02)
    return 2 * x[0] + (np.random.random() - first)  # noqa: NPY002


@pytest.mark.parametrize("where", ["script", "module", "package"])
def test_calls_in_threads_share_no_object(module_of, where):
    exec(SOLVER, script := {"__name__": "__main__"})
    f = {"script": script["f"], "module": module_of(SOLVER).f, "package": reseeding}[where]
    cluster = local_cluster(processes=False, protocol="tcp://", n_workers=1, threads_per_worker=4)
    with cluster, Client(cluster, set_as_default=False) as client:
        assert_is(2, lq.quantile(f, stats.uniform(), 0.5, client=client, **SAMPLING))


def test_a_model_that_asks_for_its_worker_stays_in_it(module_of):
    pier = module_of(SOLVER + "from distributed import get_worker\ndef g(x):\n    return get_worker() and f(x)")
    cluster = local_cluster(processes=False, protocol="tcp://", n_workers=1, threads_per_worker=4)
    with cluster, Client(cluster, set_as_default=False) as client:
        assert_is(2, lq.quantile(pier.g, stats.uniform(), 0.5, client=client, **SAMPLING))


@pytest.mark.parametrize("line", ["from numpy import random", "import random", "import numpy; random = numpy.random"])
def test_a_global_generator_that_a_module_seeds_is_refused(module_of, line):
    pier = module_of(f"{line}\nrandom.seed(1)\ndef f(x):\n    return x[0] + random.random()")
    with pytest.raises(ValueError, match=r"lq\.Seed"):
        lq.quantile(pier.f, stats.uniform(), 0.5, workers=2, **SAMPLING)
