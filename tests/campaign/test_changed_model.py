"""A journal of another f, which has the same name."""

import argparse
import contextlib
import functools
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

import lipquant_dask as lq
from lipquant_dask.errors import JournalError
from lipquant_dask.models import imports
from lipquant_dask.storage.journal import salvage

from ..conftest import ROOT, lines_of, lipquant, package, unseen


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"lipschitz": 3, "budget": 25, "progress": False, "journal": "journal.jsonl"}
    return lambda f, **more: lq.quantile(f, stats.uniform(), 0.9, **options | more)


def defined(source, **names):
    exec(source, names)
    return names["f"]


def is_checked_for_unlisted_files(result):
    return result.new_calls == 0 and len(result.notes) == 1 and "files that are not listed" in result.notes[0]


def times(k, x):
    return k * x[0]


class Scaled:
    def __init__(self, k):
        self.k = k

    def __call__(self, x):
        return self.k * x[0]


def from_file(k):
    with open("k.txt", "w") as file:
        file.write(str(k))
    return lambda x: float(np.loadtxt("k.txt")) * x[0]


def from_variable(k):
    os.environ["LIPQUANT_TEST_GAIN"] = str(k)
    return lambda x: float(os.environ["LIPQUANT_TEST_GAIN"]) * x[0]


def program_that_includes(k):
    with open("gain.awk", "w") as file:
        file.write(f'BEGIN {{printf "%.17g", {k} * x}}')
    with open("solver", "w") as file:
        file.write(f'#!/bin/sh\nawk -v x="$1" -f {os.getcwd()}/gain.awk')
    os.chmod("solver", 0o755)
    return lq.Command([os.path.abspath("solver"), "{{x}}"], ["x"])


def from_optional_file(k):
    if k != 1:
        np.savetxt("my data.txt", [k])
    return lambda x: (float(np.loadtxt("my data.txt")) if os.path.exists("my data.txt") else 1) * x[0]


def script_with_a_package(k):
    os.makedirs("lib", exist_ok=True)
    for name, text in {
        "lib/props.py": f"K = {k}",
        "run.py": "import sys\nfrom lib import props\nprint(props.K * float(sys.argv[1]))",
    }.items():
        with open(name, "w") as file:
            file.write(text)
    return lq.Command([sys.executable, "-B", os.path.abspath("run.py"), "{{x}}"], ["x"])


def from_a_copy_of_the_environment(k):
    os.environ["LIPQUANT_TEST_GAIN"] = str(k)
    return lambda x: float(os.environ.copy()["LIPQUANT_TEST_GAIN"]) * x[0]


def module_as_a_program(k):
    Path("simulator.py").write_text(f"print({k})")
    return lambda x: float(subprocess.check_output([sys.executable, "-SB", "-m", "simulator"])) * x[0]


def from_a_database(k):
    if not Path("k.db").exists() or k != 1:
        with contextlib.closing(sqlite3.connect("k.db")) as database:
            database.execute(f"pragma user_version = {k}")
    return defined(
        "f = lambda x: connect(N + '.db').execute('pragma user_version').fetchone()[0] * x[0]",
        N="k",
        connect=sqlite3.connect,
    )


def updated_in_place(k):
    if not Path("case").exists() or k != 1:
        Path("case").write_text(f"{k} 0")

    def f(x):
        gain = float(Path("case").read_text().split()[0])
        Path("case").write_text(f"{gain} {x[0]}")
        return gain * x[0]

    return f


#: Each makes f(x) = k x.
MODELS = {
    "copy of the environment": from_a_copy_of_the_environment,
    "module as a program": module_as_a_program,
    "database": from_a_database,
    "file that f updates": updated_in_place,
    "query": lambda k: defined("f = lambda x: T.query('a == @K').a.sum() * x[0]", T=pd.DataFrame({"a": [1, 2]}), K=k),
    "start time": lambda k: defined(f"f = lambda x: {k} * x[0] * (START > 0)", START=time.time()),
    "body": lambda k: defined(f"def f(x): return {k} * x[0]"),
    "global": lambda k: defined("def f(x): return k * x[0]", k=k),
    "helper": lambda k: defined(f"from functools import cache\n@cache\ndef g(): return {k}\nf = lambda x: g() * x[0]"),
    "default": lambda k: defined(f"def f(x, k={k}): return k * x[0]"),
    "class": lambda k: defined(f"class C:\n    k = {k}\ndef f(x): return C.k * x[0]"),
    "eval": lambda k: defined("def f(x): return eval('k * x[0]')", k=k),
    "closure": lambda k: lambda x: k * x[0],
    "partial": lambda k: functools.partial(times, k),
    "object": Scaled,
    "method": lambda k: Scaled(k).__call__,
    "array": lambda k: np.array([float(k)]).dot,
    "spline": lambda k: interpolate.CubicSpline([0, 1], [0, k]),
    "frozen law": lambda k: stats.uniform(0, k).ppf,
    "file": from_file,
    "optional file": from_optional_file,
    "script with a package": script_with_a_package,
    "wrapper": lambda k: functools.update_wrapper(Scaled(k), times),
    "named partial": lambda k: functools.update_wrapper(functools.partial(times, k), times),
    "subclass": lambda k: defined(f"class A: pass\nclass B(A): k = {k}\nf = lambda x: A.__subclasses__()[0].k * x[0]"),
    "variable": from_variable,
    "included by a program": program_that_includes,
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_the_same_model_keeps_its_calls_and_another_is_refused(run, tmp_path, make):
    run(make(1))
    again = run(make(1))
    if make in (module_as_a_program, script_with_a_package, program_that_includes):
        assert is_checked_for_unlisted_files(again)
    else:
        assert (again.new_calls, again.notes) == (0, ())
    before = (tmp_path / "journal.jsonl").read_bytes()
    with pytest.raises(JournalError, match="another model"):
        run(make(2))
    assert (tmp_path / "journal.jsonl").read_bytes() == before


def test_another_temporary_folder_costs_only_a_check(run, tmp_path):
    def make(k):
        return defined(f"f = lambda x: {k} * x[0] * bool(D)", D=tempfile.mkdtemp(dir=tmp_path))

    run(make(1))
    again = run(make(1))
    assert again.new_calls == 0 and "a temporary folder has changed" in again.notes[0]
    with pytest.raises(JournalError, match="another model"):
        run(make(2))


def with_a_bump(place, k):
    """Each of these doubles f on a strip that six stored points are unlikely to meet, if k is 2."""
    bump = "x[0] * ({} if 0.3 < x[0] < 0.31 else 1)"
    for name in ("k.txt", "strength_S355.txt"):
        with open(name, "w") as file:
            file.write(str(k))
    os.environ["LIPQUANT_TEST_S355"] = str(k)
    if place == "include":
        with open("k.awk", "w") as file:
            file.write(f'BEGIN {{printf "%.17g", x * (x > 0.3 && x < 0.31 ? {k} : 1)}}')
        return lq.Command(["awk", "-v", "x={{x}}", "-f", os.path.abspath("k.awk")], ["x"])
    factor = {
        "code": k,
        "attribute": "settings.k",
        "computed file": "from_file",
        "computed variable": "from_variable",
    }[place]
    lines = ["from_file = float(np.loadtxt(f'strength_{GRADE}.txt'))"] * (place == "computed file")
    lines += ["from_variable = float(os.getenv('LIPQUANT_TEST_' + GRADE))"] * (place == "computed variable")
    source = "def f(x):\n    " + "\n    ".join([*lines, "return " + bump.format(factor)])
    return defined(source, settings=Scaled(k), GRADE="S355", np=np, os=os)


@pytest.mark.parametrize(
    ("place", "reason"),
    [
        ("code", "the code of f has"),
        ("attribute", "the value of Scaled.k has"),
        ("computed file", "the file strength_S355.txt has"),
        ("computed variable", "the variable LIPQUANT_TEST_S355 has"),
        ("include", "the file k.awk has"),
    ],
)
def test_a_change_that_is_seen_is_refused_wherever_it_moves_f(run, place, reason):
    run(with_a_bump(place, 1), budget=9)
    with pytest.raises(JournalError, match=f"another model: {reason} changed"):
        run(with_a_bump(place, 2), budget=9)
    assert run(with_a_bump(place, 2), budget=9, same_model=True).new_calls == 0
    assert run(with_a_bump(place, 2), budget=9).notes == ()


def test_comments_docstrings_and_layout_are_no_change(run, tmp_path):
    log = "with open('calls', 'a') as log: log.write('.\\n')"
    first = run(defined(f"def f(x):\n    {log}\n    try: return 2 * x[0]\n    except KeyError: return None"))
    edited = f'# A note\n\ndef f(x):\n    """Twice."""\n    {log}\n    try:\n        return (2 *\n x[0])  # m\n'
    again = run(defined(edited + "    except KeyError:\n        return None"))
    assert (again.notes, len(lines_of(tmp_path / "calls"))) == ((), first.calls)


def test_a_new_version_of_a_package_costs_a_few_calls_once(run, tmp_path, monkeypatch):
    f = defined("def f(x):\n    with open('calls', 'a') as log: log.write('.\\n')\n    return np.sin(x[0])", np=np)
    first, real = run(f), imports.version_of
    monkeypatch.setattr(imports, "version_of", lambda module: "99" if module == "numpy" else real(module))
    assert "f agreed" in run(f).notes[0] and run(f).notes == ()
    assert 3 <= len(lines_of(tmp_path / "calls")) - first.calls <= 6


def test_a_file_that_changes_during_the_run_stops_it(run, tmp_path):
    (tmp_path / "k.txt").write_text("1")
    os.utime("k.txt", (0, 0))

    def edit(now):
        (tmp_path / "k.txt").write_text("2")
        os.utime("k.txt", (9, 9))

    with pytest.raises(ValueError, match=r"found the file k\.txt in different states") as caught:
        run(defined("def f(x): return x[0] * float(open('k.txt').read())"), progress=edit)
    assert caught.value.partial.values.tolist() == [0.5]


def test_a_script_that_is_edited_during_the_run_stops_it(run, tmp_path):
    (script := tmp_path / "solver.sh").write_text("echo $1")
    with pytest.raises(ValueError, match=r"found the file solver\.sh in different states") as caught:
        run(
            lq.Command(["sh", "-c", f"sh {script} {{{{x}}}}"], ["x"]),
            progress=lambda now: script.write_text("echo 2") < 0,
        )
    assert caught.value.partial.values.tolist() == [0.5]


def test_an_attribute_that_f_never_names_is_no_reason_to_refuse(run):
    for budget in (9, 15):
        result = run(defined("f = lambda x: args.k * x[0]", args=argparse.Namespace(k=2, budget=budget)), budget=budget)
    assert result.new_calls < result.calls


def test_the_command_line_counts_if_f_reads_it(run, monkeypatch):
    f = defined("f = lambda x: float(sys.argv[1]) * x[0]", sys=sys)
    monkeypatch.setattr(sys, "argv", ["script", "2"])
    assert run(f, timeout=60, budget=1).values.tolist() == [1]
    monkeypatch.setattr(sys, "argv", ["script", "3"])
    with pytest.raises(JournalError, match=r"sys\.argv has changed"):
        run(f)


def test_what_f_itself_writes_is_no_change(run):
    source = """def f(x):
        open("deck.txt", "w").write(repr(float(x[0])))
        subprocess.run("cat deck.txt > result.txt; echo >> log", shell=True, env={**os.environ})
        with tempfile.TemporaryDirectory() as folder:
            return float(open(shutil.copy("result.txt", folder)).read())
    """
    f = defined(source, subprocess=subprocess, os=os, tempfile=tempfile, shutil=shutil)
    run(f, budget=9)
    os.environ["LIPQUANT_TEST_GAIN"] = "unused"
    run(f, budget=20)
    assert is_checked_for_unlisted_files(run(f, budget=20))


def test_a_change_only_near_the_answer_is_found(run):
    hidden = unseen(bump=0)
    f = defined("def f(x): return x[0] + max(hidden.bump - abs(x[0] - 0.9), 0)", hidden=hidden)
    run(f, budget=80)
    hidden.bump = 0.01
    with pytest.raises(JournalError, match="where f now gives"):
        run(f, budget=80)


def test_f_error_excuses_noise_but_not_a_shift(run):
    def model(shift, noise):
        rng, hidden = np.random.default_rng(0), unseen(shift=shift, noise=noise)
        return lambda x: x[0] + hidden.shift + hidden.noise * rng.uniform(-1, 1)

    run(model(0, 0.01), f_error=0.05)
    assert "f agreed" in run(model(0, 0.02), f_error=0.05).notes[0]
    with pytest.raises(JournalError, match="where f now gives"):
        run(model(0.07, 0), f_error=0.05)


def test_a_model_that_counts_its_calls_is_unchanged(run):
    def counting(calls):
        return lambda x: calls.append(1) or x[0]

    first = run(f := counting(calls := []))
    assert run(f).notes == run(counting([])).notes == ()
    assert len(calls) == first.calls


def test_a_model_that_cannot_be_seen_into_is_checked_each_time(run):
    hidden = threading.local()

    def f(x):
        return hidden.k * x[0]

    hidden.k = 1
    run(f)
    assert "cannot be seen into" in run(f).notes[0]
    hidden.k = 2
    with pytest.raises(JournalError, match="another model"):
        run(f)


def test_a_version_1_journal_is_checked_once_and_is_watched_from_then_on(tmp_path):
    shutil.copy(ROOT / "tests/data/version-1.journal.jsonl", journal := tmp_path / "old.jsonl")
    options = {"lipschitz": 3, "budget": 9, "journal": journal, "on_error": "skip", "progress": False}

    def plane(x):
        return x[0] + x[1]

    assert "recorded less of it" in lq.quantile(plane, [stats.uniform()] * 2, 0.9, **options).notes[0]
    assert lq.quantile(plane, [stats.uniform()] * 2, 0.9, **options).notes == ()

    def plane(x):
        return 2 * x[0]

    with pytest.raises(JournalError, match="another model"):
        lq.quantile(plane, [stats.uniform()] * 2, 0.9, **options)


SCRIPT = """
import dataclasses, math, numpy as np, lipquant_dask as lq, settings
from scipy import stats

@dataclasses.dataclass
class Material:
    kinds: frozenset = frozenset({"steel", "oak", "tin"})

MATERIAL, LAW = Material(), stats.norm()

def f(x):
    return settings.K * x[0] * len(MATERIAL.kinds) * math.cos(0) * np.sqrt(LAW.var())

print(lq.quantile(f, stats.uniform(), 0.9, lipschitz=9, budget=9, journal="j.jsonl").notes)
"""


@pytest.mark.slow
def test_the_digest_is_the_same_in_another_process_and_follows_a_local_module(tmp_path):
    def said(k):
        (tmp_path / "settings.py").write_text(f"K = {k}")
        run = subprocess.run([sys.executable, "-B", "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
        return run.stdout or run.stderr

    assert said(1) == said(1) == "()\n"
    assert "another model" in said(2)


@pytest.mark.slow
def test_a_studys_unlisted_file_is_seen_by_every_command(client, tmp_path):
    law = '[inputs.a]\nlaw = "uniform"\nlow = 0\nhigh = 1'
    (tmp_path / "study.toml").write_text(f'model = "m.py:f"\nalpha = 0.9\nbudget = 9\nlipschitz = 3\n{law}')
    (tmp_path / "m.py").write_text("def f(a):\n    return a * float(open('k.txt').read())")
    (tmp_path / "k.txt").write_text("1")
    lipquant("run", cwd=tmp_path)
    (tmp_path / "k.txt").write_text("2")
    for command in ("run", "status", "report"):
        assert "k.txt has changed" in lipquant(command, cwd=tmp_path, code=2).stderr
    flags = "--scheduler", client.scheduler.address
    assert "k.txt has changed" in lipquant("submit", *flags, cwd=tmp_path, code=2).stderr


def test_our_paths_do_not_follow_f_into_another_folder(run, tmp_path):
    (tmp_path / "k.txt").write_text("2")
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "other.txt").write_text("")
    f = defined(
        "def f(x):\n    os.chdir(CASE)\n    return len('other.txt') * x[0] / 9", os=os, CASE=str(tmp_path / "case")
    )
    first = run(f)
    os.chdir(tmp_path)
    again = run(f)
    assert (again.new_calls, again.notes, again.upper) == (0, (), first.upper)
    assert os.listdir(tmp_path / "case") == ["other.txt"]


@pytest.mark.parametrize(
    ("source", "edit"),
    [
        ("def f(x):\n    return 2 * x[0]", lambda text, module: text.replace("2", "3")),
        ("K = 2 * 1.0\ndef f(x):\n    return K * x[0]", lambda text, module: text.replace("2", "3")),
        (
            "import threading\nL, K = threading.Lock(), 2\ndef f(x):\n    with L:\n        return K * x[0]",
            lambda text, module: text.replace("2", "3"),
        ),
        ("K = {'k': 3}\ndef f(x):\n    return K['k'] * x[0]", lambda text, module: module.K.update(k=2)),
    ],
)
@pytest.mark.slow
def test_a_child_runs_a_module_as_it_is_in_memory(run, tmp_path, monkeypatch, source, edit):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "edited", raising=False)
    (path := tmp_path / "edited.py").write_text(source)
    os.utime(path, (0, 0))
    module = __import__("edited")
    if text := edit(source, module):
        path.write_text(text)
    result = run(module.f, timeout=60, budget=3)
    del sys.modules["edited"]
    assert result.values.tolist() == (2 * result.points[:, 0]).tolist()


@pytest.mark.parametrize("name", ["MATERIAL_PATH", "WELD_LIBRARY_PATH", "TEMP", "TERM", "TMP_MAX", "LC_1", "POD_MODES"])
def test_a_variable_counts_though_its_name_is_like_one_of_the_systems(run, monkeypatch, name):
    monkeypatch.setenv(name, "1")
    run(f := lambda x: float(os.environ[name]) * x[0])
    monkeypatch.setenv(name, "2")
    with pytest.raises(JournalError, match=name):
        run(f)


def behind_a_warm_cache(k):
    Path("gain").write_text(str(k))
    (gain := functools.cache(lambda: float(Path("gain").read_text())))()
    return lambda x: gain() * x[0]


def overridden_in_a_folder(k):
    Path("settings").mkdir(exist_ok=True)
    if k != 1:
        Path("settings", "k.txt").write_text(str(k))
    return lambda x: (float(own.read_text()) if (own := Path("settings") / "k.txt").exists() else 1) * x[0]


def among_the_users_settings(k):
    (path := Path.home() / ".config" / "beam" / "gain").parent.mkdir(parents=True, exist_ok=True)
    path.write_text(str(k))
    return lambda x: float((Path.home() / ".config" / "beam" / "gain").read_text()) * x[0]


@pytest.mark.parametrize("model", [behind_a_warm_cache, overridden_in_a_folder, among_the_users_settings])
def test_a_file_that_is_hard_to_see(run, monkeypatch, tmp_path, model):
    monkeypatch.setenv("HOME", str(tmp_path))
    run(model(1))
    assert run(model(1)).new_calls == 0
    with pytest.raises(JournalError):
        run(model(2))


def dated_in_the_future(k):
    if not Path("gain").exists() or k != 1:
        Path("gain").write_text(str(k))
        os.utime("gain", (time.time() + 3600 * (k == 1),) * 2)
    return lambda x: float(Path("gain").read_text()) * x[0]


def read_by(expression):
    def model(k):
        if not Path("gain").exists() or k != 1:
            Path("gain").write_text(str(k))
            with contextlib.closing(sqlite3.connect("base")) as database:
                database.execute(f"pragma user_version = {k}")
        os.environ.update(lipquant_gain=str(k))
        return defined(f"import os, sqlite3, string\nf = lambda x: float({expression}) * x[0]")

    return model


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize(
    "model",
    [
        dated_in_the_future,
        read_by("sqlite3.connect('file:base?mode=ro', uri=True).execute('pragma user_version').fetchone()[0]"),
        read_by("os.pread((file := open('gain', 'a+')).fileno(), 9, 0)"),
        read_by("os.read(os.open('gain', os.O_RDONLY), 9)"),
        read_by("next(value for name, value in os.environ.items() if name.startswith('lipquant_'))"),
        read_by("os.environ.copy()['lipquant_gain']"),
        read_by("string.Template('$lipquant_gain').substitute(os.environ)"),
        read_by("os.environb[b'lipquant_gain']"),
    ],
)
def test_other_ways_to_read_a_file_or_a_variable(run, monkeypatch, model):
    monkeypatch.setenv("lipquant_gain", "1")
    run(model(1))
    assert run(model(1)).new_calls == 0
    with pytest.raises(JournalError):
        run(model(2))


@pytest.mark.slow
def test_an_openturns_formula_is_the_same_model_until_it_is_edited(run):
    ot = package("openturns")
    run(ot.SymbolicFunction(["a"], ["a"]))
    again = run(ot.SymbolicFunction(["a"], ["a"]))
    assert (again.new_calls, again.notes) == (0, ())
    with pytest.raises(JournalError):
        run(ot.SymbolicFunction(["a"], ["a + max(0, 1e-3 - abs(a - 0.3))"]))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["point", "sample", "composed", "subclass"])
def test_a_small_edit_inside_an_openturns_python_function_is_seen(run, form):
    ot = package("openturns")

    def model(bump):
        def g(x):
            return [x[0] + bump * max(0, 1e-3 - abs(x[0] - 0.3))]

        class Own(ot.OpenTURNSPythonFunction):
            def _exec(self, x):
                return g(x)

        if form == "composed":
            return ot.ComposedFunction(ot.SymbolicFunction(["a"], ["a"]), ot.PythonFunction(1, 1, g))
        if form == "sample":
            return ot.PythonFunction(1, 1, func_sample=lambda rows: [g(x) for x in rows])
        return ot.Function(Own(1, 1)) if form == "subclass" else ot.PythonFunction(1, 1, g)

    run(model(0))
    assert run(model(0)).new_calls == 0
    with pytest.raises(JournalError, match="the value of bump has changed"):
        run(model(1))


@pytest.mark.slow
@pytest.mark.parametrize("names", [("v0", "theta"), ("x1", "x0")])
def test_an_openturns_input_whose_name_looks_generated_is_matched_by_name(names):
    f = package("openturns").SymbolicFunction(list(names), ["{} + 0.1 * {}".format(*names)])
    law = {names[1]: stats.uniform(), names[0]: stats.uniform(10)}
    assert lq.probability(f, law, 5, lipschitz=2, budget=9, progress=False).lower > 0.99


HIDDEN_READS = {
    "a default that f writes once": "(os.path.exists('k.txt') or Path('k.txt').write_text('1')) and read('k.txt')",
    "a default with a computed name": "(os.path.exists(p := 'k.' + T) or Path(p).write_text('1')) and read(p)",
    "a touched file": "Path('k.txt').touch() or read('k.txt')",
    "a file that may be created": "os.read(os.open('k.txt', os.O_RDWR | os.O_CREAT), 9)",
    "a variable that f sets again": "os.environ.update(K=os.environ['K']) or os.environ['K']",
    "a file in the cache folder": "read(Path.home() / '.cache' / 'beam' / T)",
    "a symbolic link": "linked(os.symlink, os.path.abspath('k.' + T))",
    "a link to a folder": "linked(os.symlink, os.getcwd(), '/k.' + T)",
    "a hard link": "linked(os.link, 'k.' + T)",
    "a file that a program saves again": "subprocess.check_output('sed -i s/a/b/ k.txt; cat k.txt', shell=True)",
    "the parent of a linked folder": "read('current/../' + T)",
    "a file that is already open": "os.pread(OPEN.fileno(), 9, 0)",
    "a pool of processes": "in_a_pool(Path('k.' + T))",
}
HELPERS = """
import multiprocessing, os, subprocess, tempfile
from pathlib import Path
T = "txt"
def read(name): return Path(name).read_text()
def linked(link, source, within=""):
    with tempfile.TemporaryDirectory(dir=".") as folder:
        return link(source, folder + "/link") or read(folder + "/link" + within)
def in_a_pool(path):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(path.read_text)
"""


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("way", HIDDEN_READS)
def test_an_edit_is_seen_though_f_also_writes_or_links_what_it_reads(run, monkeypatch, tmp_path, way):
    def set_to(k):
        monkeypatch.setenv("K", k)
        for path in tmp_path / "k.txt", tmp_path / ".cache" / "beam" / "txt":
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(k)

    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "current").symlink_to(tmp_path / ".cache" / "beam" / "v1")
    (tmp_path / ".cache" / "beam" / "v1").mkdir(parents=True)
    if "default" not in way:
        set_to("1")
    with open("k.txt" if "open" in way else os.devnull) as file:
        f = defined(f"{HELPERS}def f(x): return float({HIDDEN_READS[way]}) * x[0]", OPEN=file)
        run(f, budget=7)
        again = run(f, budget=7)
        assert again.new_calls == 0 and bool(again.notes) == ("pool" in way or "open" in way or "program" in way)
        set_to("2")
        with pytest.raises(JournalError):
            run(f, budget=7)


@pytest.mark.skipif(not os.path.isdir("/dev/shm"), reason="This system has no folder in memory.")
def test_a_file_in_memory_is_tracked(run):
    with tempfile.NamedTemporaryFile("w", dir="/dev/shm") as file:
        f = defined("def f(x): return x[0] * float(Path(*parts).read_text())", Path=Path, parts=Path(file.name).parts)
        Path(file.name).write_text("1")
        run(f)
        Path(file.name).write_text("2")
        with pytest.raises(JournalError, match="/dev/shm"):
            run(f)


def test_an_edit_is_seen_after_the_record_of_the_files_was_lost(run, tmp_path):
    f = defined("def f(x): return x[0] * float(Path('gain').read_text())", Path=Path)
    Path("gain").write_text("1")
    run(f)
    (journal := tmp_path / "journal.jsonl").write_text(journal.read_text().replace('{"kind": "dependencies"', "?"))
    salvage(journal)
    assert run(f).notes and not run(f).notes
    Path("gain").write_text("2")
    with pytest.raises(JournalError, match="the file gain has changed"):
        run(f)


def test_a_file_that_is_edited_during_the_first_call_is_not_taken_for_the_one_that_f_read(run, tmp_path):
    (tmp_path / "k.txt").write_text("1")
    os.utime("k.txt", (0, 0))

    def f(x):
        k = float(Path("k.txt").read_text())
        os.write(editor, b"2")  # This raises no audit event, as an editor's write would not.
        return k * x[0]

    with open("k.txt", "r+") as file, pytest.raises(ValueError, match=r"file k\.txt was not as it is here") as caught:
        editor = file.fileno()
        run(f, budget=1)
    assert not len(caught.value.partial.values)


@pytest.mark.parametrize(("place", "error"), [("gain", JournalError), (".cache/gain", ValueError)])
def test_known_rows_are_not_taken_for_an_edited_model_though_the_journal_has_no_call(
    run, tmp_path, monkeypatch, place, error
):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / ".cache").mkdir()
    f, points = (
        defined(f"def f(x): return x[0] * float(Path({place!r}).read_text())", Path=Path),
        np.random.default_rng(0).random(30),
    )
    Path(place).write_text("1")
    assert run(f, method="envelope", known=(points[:, None], points)).new_calls == 0
    Path(place).write_text("2")
    with pytest.raises(error, match=r"gain has changed|known is not of this f"):
        run(f, method="envelope", known=(points[:, None], points))


def test_a_model_may_use_an_open_archive_of_arrays(run):
    np.savez("k.npz", k=1.0)
    with np.load("k.npz") as archive:
        result = run(defined("def f(x): return archive['k'] * x[0]", archive=archive))
    assert result.lower <= 0.9 <= result.upper


def test_a_model_that_names_too_many_files_is_checked_by_calls(run):
    f = defined("def f(x): return x[0] + 0 * len(names)", names=[f"case{k}.dat" for k in range(500)])
    run(f)
    assert any("Called again" in note for note in run(f).notes)


@pytest.mark.slow
def test_a_submitted_run_follows_a_file_that_only_compiled_code_reads(client, tmp_path):
    law = '[inputs.a]\nlaw = "uniform"\nlow = 0\nhigh = 1'
    (tmp_path / "study.toml").write_text(f'model = "m.py:f"\nalpha = 0.9\nbudget = 9\nlipschitz = 3\n{law}')
    (tmp_path / "m.py").write_text(
        f"import ctypes\ndef f(a):\n    return a * (2 + ctypes.CDLL(None).access('{tmp_path}/k.txt'.encode(), 0))"
    )
    (tmp_path / "k.txt").touch()
    flags = "--scheduler", client.scheduler.address
    lipquant("submit", *flags, "--name", "compiled", cwd=tmp_path)
    lipquant("result", "compiled", *flags, "--wait", cwd=tmp_path)
    (tmp_path / "k.txt").unlink()
    assert "k.txt is missing" in lipquant("run", cwd=tmp_path, code=2).stderr


UNPICKLED = """
class Model:
    def __init__(self, k): self.solver = lambda x: k * x
    def __getstate__(self): return {}
model = Model(K)
def f(x): return model.solver(x[0])
"""


@pytest.mark.parametrize(
    "source",
    [
        "TEXT = '{K}'\ndef f(x): return x[0] * float(TEXT.format(**globals()))",
        "TEXT = 'K * x[0]'\ndef f(x): return eval(TEXT)",
        "import pandas\nTEXT = 'a * @K'\ndef f(x): return pandas.DataFrame({'a': x}).eval(TEXT)[0]",
        UNPICKLED,
        "class A:\n    y = property(lambda a: a.z, lambda a, x: setattr(a, 'z', K * x))\n"
        "def f(x):\n    (a := A()).y = x[0]\n    return a.y",
        "class M(type): k = K\nclass A(metaclass=M): pass\ndef f(x): return A.k * x[0]",
        "import copy, numpy\ng = numpy.random.default_rng(int(K))\ndef f(x): return copy.deepcopy(g).random() * x[0]",
        "import pandas\nt = pandas.DataFrame({'a': [1]})\nt.factor = K\ndef f(x): return t.factor * x[0]",
        "class A:\n    def __fspath__(a): return 'case'\n(a := A()).k = K\ndef f(x): return a.k * x[0]",
        "from dataclasses import *\nA = make_dataclass('A', [('a', float, field(metadata={'k': K}))])\n"
        "def f(x): return fields(A)[0].metadata['k'] * x[0]",
        "def g(): pass\ng.__doc__ = str(K)\ndef f(x): return float(g.__doc__) * x[0]",
        "import types\n(m := types.ModuleType('wave')).__file__ = 'lib/wave.py'\n"
        "exec(f'def g(x): return {K} * x', vars(m))\ndef f(x): return m.g(x[0])",
        "import types\n(m := types.ModuleType('settings')).steel = types.SimpleNamespace(k=K)\n"
        "def f(x): return float('{p.steel.k}'.format(p=m)) * x[0]",
    ],
    ids=[
        "globals",
        "eval",
        "pandas",
        "unpickled",
        "setter",
        "metaclass",
        "seed",
        "frame",
        "path",
        "metadata",
        "docstring",
        "wave",
        "template",
    ],
)
def test_a_value_that_f_reaches_by_an_unusual_way(run, source):
    run(defined(source, K=1.0))
    assert run(defined(source, K=1.0)).new_calls == 0
    with pytest.raises(JournalError, match="another model"):
        run(defined(source, K=2.0))


@pytest.mark.parametrize("text", ["K = {}", "def __getattr__(name): return {}"], ids=["variable", "computed"])
def test_a_modules_value_that_only_a_template_names(run, text):
    def model(k):
        exec(text.format(k), vars(module := type(os)("settings")))
        return defined("def f(x): return x[0] * float(Path('deck').read_text().format(p=p))", p=module, Path=Path)

    Path("deck").write_text("{p.K}")
    run(model(1))
    assert run(model(1)).notes == ()
    with pytest.raises(JournalError, match="another model"):
        run(model(2))


@pytest.mark.parametrize("call", ["['grep', '-rh', '', 'case']", "'cat *', shell=True, cwd='case'"])
def test_a_folder_that_a_program_reads_as_a_whole(run, call):
    f = defined(f"import subprocess\ndef f(x): return x[0] * float(subprocess.check_output({call}))")
    Path("case").mkdir()
    Path("case/k").write_text("1")
    run(f)
    assert is_checked_for_unlisted_files(run(f))
    Path("case/k").write_text("2")
    with pytest.raises(JournalError, match="where f now gives"):
        run(f)


@pytest.mark.parametrize(
    "given", ["stdin=open('deck')", "input=Path('deck').read_bytes()", "input='cat k.inc'.encode()"]
)
def test_a_file_that_a_deck_on_standard_input_names(run, given):
    f = defined(f"import subprocess\ndef f(x): return x[0] * float(subprocess.check_output('sh', {given}))", Path=Path)
    Path("deck").write_text("cat ./k.inc")
    Path("k.inc").write_text("1")
    run(f)
    assert is_checked_for_unlisted_files(run(f))
    Path("k.inc").write_text("2")
    with pytest.raises(JournalError, match=r"k\.inc has changed"):
        run(f)


@pytest.mark.parametrize("case", ["importlib.import_module(NAME).case", "inspect.getmembers(cases, callable)[-1][1]"])
def test_code_that_f_finds_by_a_computed_name(run, monkeypatch, case):
    def model(k):
        exec(f"def case(x): return {k} * x", vars(module := type(os)("load_cases")))
        monkeypatch.setitem(sys.modules, module.__name__, module)
        return defined(f"import importlib, inspect\ndef f(x): return {case}(x[0])", NAME=module.__name__, cases=module)

    run(model(1))
    with pytest.raises(JournalError, match="another model"):
        run(model(2))


HIDDEN_INPUTS = {
    "a package's module": ("output([sys.executable, '-SB', 'solver/run.py'])", "solver/fem/gain.py", "K = {}"),
    "a parent's module": ("output([sys.executable, '-SB', 'solver/up.py'])", "solver/fem/gain.py", "K = {}"),
    "a package's own file": ("output([sys.executable, '-SB', 'solver/own.py'])", "solver/fem/__init__.py", "K = {}"),
    "a linked script": ("output([sys.executable, '-SB', 'case/link.py'])", "solver/fem/gain.py", "K = {}"),
    "a mark and a long line": ("output([sys.executable, '-SB', 'solver/odd.py'])", "solver/fem/gain.py", "K = {}"),
    "a sourced folder": ("output(['sh', 'solver/run.sh'])", "case/k", "{}"),
    "a file added to a copy": ("len(os.listdir(shutil.copytree('case', work + '/case')))", "case/k{}", ""),
    "a linked folder": (
        "os.symlink(os.path.abspath('case'), work + '/lib') or output(['cat', 'lib/k'], cwd=work)",
        "case/k",
        "{}",
    ),
    "a search path of its own": (
        "output('gain', env={**os.environ, 'PATH': os.path.abspath('case') + ':/bin'})",
        "case/gain",
        "#!/bin/sh\necho {}",
    ),
}


@pytest.mark.parametrize(("gain", "name", "text"), HIDDEN_INPUTS.values(), ids=HIDDEN_INPUTS)
def test_an_input_that_a_program_reaches_by_an_unusual_way(run, gain, name, text):
    def edit(k):
        (file := Path(name.format(k))).write_text(text.format(k))
        file.chmod(0o755)

    for folder in "case", "solver/fem/parts":
        Path(folder).mkdir(parents=True)
    Path("solver/run.py").write_text("import fem.beam")
    Path("solver/fem/beam.py").write_text("from fem.gain import K\nprint(K)")
    Path("solver/up.py").write_text("import fem.parts.bolt")
    Path("solver/fem/parts/bolt.py").write_text("from ..gain import K\nprint(K)")
    Path("solver/own.py").write_text("import fem.own")
    Path("solver/fem/own.py").write_text("from . import K\nprint(K)")
    Path("case/link.py").symlink_to(Path("solver/run.py").resolve())
    Path("solver/odd.py").write_text("from fem import parts, \\\n gain\nprint(gain.K)", "utf-8-sig")
    Path("solver/run.sh").write_text(". solver/env.sh\ncat $LIB/k")
    Path("solver/env.sh").write_text(f"LIB={Path('case').resolve()}")
    imports = "import os, shutil, sys, tempfile\nfrom subprocess import check_output as output\n"
    f = defined(f"{imports}def f(x):\n with tempfile.TemporaryDirectory() as work: return x[0] * float({gain})")
    edit(1)
    run(f)
    assert is_checked_for_unlisted_files(run(f)) if "output" in gain else run(f).notes == ()
    edit(2)
    with pytest.raises(JournalError, match="another model"):
        run(f)


@pytest.mark.parametrize("order", [1, -1], ids=["added", "removed"])
@pytest.mark.parametrize(
    ("text", "gain"),
    [
        ("K = 2", "getattr(settings, 'K', 1)"),
        ("def correct(): pass", "1 + hasattr(settings, 'correct')"),
        ("K = 2", "(lambda K=1, **others: K)(**vars(settings))"),
    ],
)
def test_a_setting_that_a_module_gains_or_loses(run, text, gain, order):
    def model(text):
        exec(text, vars(module := type(os)("settings")))
        return defined(f"def f(x): return x[0] * ({gain})", settings=module)

    before, after = ["", text][::order]
    run(model(before))
    assert run(model(before)).notes == ()
    with pytest.raises(JournalError, match="the variables of settings has changed"):
        run(model(after))


def test_a_test_for_a_file_with_no_ending(run):
    f = defined("def f(x): return x[0] * (1 + Path('CORRODED').exists())", Path=Path)
    run(f)
    assert run(f).notes == ()
    Path("CORRODED").touch()
    with pytest.raises(JournalError, match="CORRODED has changed"):
        run(f)


@pytest.mark.slow
def test_an_optional_file_that_a_studys_module_reads_on_import(tmp_path):
    law = '[inputs.a]\nlaw = "uniform"\nlow = 0\nhigh = 1'
    (tmp_path / "study.toml").write_text(f'model = "m.py:f"\nalpha = 0.9\nbudget = 9\nlipschitz = 3\n{law}')
    (tmp_path / "m.py").write_text("import os\nK = 2 if os.path.exists('k.txt') else 1\ndef f(a): return K * a")
    lipquant("run", cwd=tmp_path)
    assert "Called again" not in lipquant("run", cwd=tmp_path).stdout
    (tmp_path / "k.txt").touch()
    for command in "run", "report":
        assert "k.txt has changed" in lipquant(command, cwd=tmp_path, code=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "timeout=60", "workers=1"])
def test_a_users_module_with_the_name_of_a_standard_one(tmp_path, options):
    (tmp_path / "run.py").write_text(
        "import wave, lipquant_dask as lq\nfrom scipy import stats\ndef f(x): return wave.force(x[0])\n"
        "if __name__ == '__main__':\n"
        f"    print(lq.quantile(f, stats.uniform(), 0.5, lipschitz=3, budget=1, journal='j', {options}).values)"
    )

    def said(k):
        (tmp_path / "wave.py").write_text(f"def force(h): return {k} * h")
        run = subprocess.run([sys.executable, "-B", "run.py"], cwd=tmp_path, capture_output=True, text=True)
        return run.stdout or run.stderr

    assert said(1) == "[0.5]\n"
    assert "the code of force has changed" in said(2)


@pytest.fixture
def own_package(tmp_path, monkeypatch):
    """Return a function that writes and imports a package whose f has this import of `materials` within it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (folder := tmp_path / "own_package").mkdir()

    def forget():
        for name in [name for name in sys.modules if name.startswith("own_package")]:
            del sys.modules[name]

    def load(statement, k):
        forget()
        (folder / "__init__.py").write_text("from . import materials, model")
        (folder / "materials.py").write_text(f"K = {k}")
        (folder / "model.py").write_text(f"def f(x):\n    {statement}\n    return K * x[0]")
        return __import__("own_package")

    yield load
    forget()


@pytest.mark.parametrize("statement", ["from .materials import K", "from . import materials; K = materials.K"])
def test_a_relative_import_within_f(run, own_package, statement):
    run(own_package(statement, 1).model.f)
    assert run(own_package(statement, 1).model.f).notes == ()
    with pytest.raises(JournalError, match="another model"):
        run(own_package(statement, 2).model.f)


@pytest.mark.slow
def test_a_value_behind_a_relative_import_is_not_left_behind(run, own_package):
    (package := own_package("from .materials import K", 1)).materials.K = 2
    with pytest.raises(lq.errors.ClusterError, match=r"materials\.K in memory is not"):
        run(package.model.f, timeout=60)


def test_a_value_that_f_imports_from_the_script(run, monkeypatch):
    f = defined("def f(x):\n    from __main__ import GAIN\n    return GAIN * x[0]")
    monkeypatch.setattr(sys.modules["__main__"], "GAIN", 1, raising=False)
    run(f)
    monkeypatch.setattr(sys.modules["__main__"], "GAIN", 2)
    with pytest.raises(JournalError, match="GAIN has changed"):
        run(f)
    with pytest.raises(TypeError, match="imports from __main__"):
        run(f, timeout=60, journal=False)


def test_subclasses_that_another_process_would_lack_are_refused(run):
    with pytest.raises(TypeError, match="the subclass B would be missing"):
        run(MODELS["subclass"](1), timeout=60)


@pytest.mark.parametrize("gain", ["OWN_GAIN", "float(os.readlink('link'))"])
def test_a_value_in_the_builtins_or_in_the_text_of_a_link(run, monkeypatch, gain):
    def model(k):
        monkeypatch.setattr("builtins.OWN_GAIN", k, raising=False)
        Path("link").unlink(missing_ok=True)
        Path("link").symlink_to(str(k))
        return defined(f"import os\ndef f(x): return {gain} * x[0]")

    run(model(1))
    assert run(model(1)).new_calls == 0
    with pytest.raises(JournalError, match="another model"):
        run(model(2))
