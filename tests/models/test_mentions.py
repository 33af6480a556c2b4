"""A journal follows the files, programs and variables that an external program's scripts and decks name."""

import os
import sys

import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.errors import JournalError
from lipquant_dask.models.scripts import mentions_of

PRINT = "awk -v k=$K -v x=$1 'BEGIN {printf \"%.17g\", k * x}'"
#: Each script sets K from the file k.sh in the folder {lib}.
SHELL = {
    "a variable of the script": "LIB={lib}\n. $LIB/k.sh",
    "a variable of the environment": ". ${{MATERIALS}}/k.sh",
    "the home folder": ". $HOME/k.sh",
    "another working folder": "cd {lib} && . ./k.sh",
    "brackets": "# INPUT={lib}(v2)/k.sh\n. $(sed -n 's/^# INPUT=//p' $0)",
    "awk's environment": "K=$(awk 'BEGIN {{print ENVIRON[\"OWN_GAIN\"] ? 2 : 1}}')",
    "Perl's environment": "K=$(perl -e 'print $ENV{{OWN_GAIN}} || 1')",
    "a deck of many words": ". {lib}/k.sh # $(cat words.inp)",
    "a deck of many megabytes": ". $(tail -1 mesh.inp)",
}
PAST_A_LIMIT = {
    "files": "".join(f"# /absent/file{k}\n" for k in range(250)) + ". {lib}/k.sh",
    "words": "".join(f"# word{k}\n" for k in range(4000)) + ". {lib}/k.sh",
    "bytes": "# one/line\n" * 120_000 + ". {lib}/k.sh",
}
PYTHON = {
    "a folder of modules": "sys.path.insert(0, '{lib}')\nfrom gain import K",
    "a solver on the path": "K = float(subprocess.check_output(['own-solver']))",
    "a test for a variable": "K = 1 + ('OWN_GAIN' in os.environ)",
    "a variable that was not set": "K = float(os.environ.get('OWN_GAIN', 1))",
}
#: Each script reads K from a file whose name it computes.
COMPUTED_IN_A_SHELL = {
    "a named folder": "N=k\n. {lib}/$N.sh",
    "the beginning of a path": "E=h\n. {lib}/k.s$E",
    "the home folder and a computed name": "N=k\n. ~/$N.sh",
    "a script on the path": "K=$(own-launcher)",
    "a script by its full path": "K=$({lib}/own-launcher)",
}
COMPUTED_IN_PYTHON = {
    "the home folder in Python": "import pathlib\nK = float((pathlib.Path.home() / ('k.' + 'sh')).read_text()[2:])",
}
SELF_CONTAINED = {
    "no file": "K=1; echo call >> {lib}/../calls.log",
    "a named variable": "K=$(awk 'BEGIN {{print 1 + ENVIRON[\"OWN_GAIN\"]}}'); echo call >> {lib}/../calls.log",
    "a named file of data": "K=$(cat {lib}/k.txt); echo call >> {lib}/../calls.log",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Return a function that runs a script for K * x, with the given K in every place where the script may look."""
    lib = tmp_path / "lib"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{lib}{os.pathsep}{os.environ['PATH']}")
    for name in "MATERIALS", "HOME":
        monkeypatch.setenv(name, str(lib))
    (tmp_path / "words.inp").write_text("".join(f"R{k} n{k} n{k + 1} 1.0\n" for k in range(4000)))
    (tmp_path / "mesh.inp").write_text("GRID 1 0.0 0.0 0.0\n" * 100_000 + f"{lib}/k.sh\n")

    def run(way, k):
        for folder in lib, tmp_path / "lib(v2)":
            folder.mkdir(exist_ok=True)
            (folder / "k.sh").write_text(f"K={k}")
        (lib / "gain.py").write_text(f"K = {k}")
        (lib / "own-solver").write_text(f"#!/bin/sh\necho {k}")
        (lib / "own-solver").chmod(0o755)
        (lib / "own-launcher").write_text('#!/bin/sh\nN=k\ncat "$(dirname "$0")/$N.txt"')
        (lib / "own-launcher").chmod(0o755)
        (lib / "k.txt").write_text(str(k))
        if k != 1:
            monkeypatch.setenv("OWN_GAIN", str(k))
        shell, python = SHELL | PAST_A_LIMIT | COMPUTED_IN_A_SHELL | SELF_CONTAINED, PYTHON | COMPUTED_IN_PYTHON
        python |= {"a computed variable": "K = float(os.getenv('own_gain'.upper(), 1))"}
        if way in shell:
            command, text = ["sh", "run.sh"], f"{shell[way]}\n".format(lib=lib) + PRINT
        else:
            command = [sys.executable, "-SB", "run.py"]
            text = f"import os, subprocess, sys\n{python[way]}\nprint(K * float(sys.argv[1]))".format(lib=lib)
        (tmp_path / command[-1]).write_text(text)
        f = lq.Command(
            [*command, "{{x}}"], ["x"], files=[command[-1], *(x for x in ("words.inp", "mesh.inp") if x in text)]
        )
        return lq.quantile(f, {"x": stats.uniform()}, 0.5, lipschitz=2, budget=5, journal="j.jsonl", progress=False)

    return run


@pytest.mark.parametrize("way", [*SHELL, *PYTHON])
def test_an_unchanged_program_keeps_its_calls_and_a_changed_one_is_refused(run, way):
    run(way, 1)
    assert run(way, 1).new_calls == 0
    with pytest.raises(JournalError, match=r"(k\.sh|gain\.py|own-solver|OWN_GAIN) has changed"):
        run(way, 2)


@pytest.mark.parametrize("way", [*PAST_A_LIMIT, *COMPUTED_IN_A_SHELL, *COMPUTED_IN_PYTHON])
def test_a_program_that_may_read_files_which_the_scan_misses_is_checked_by_calls(run, way):
    run(way, 1)
    for _ in range(2):
        assert "files that are not listed" in run(way, 1).notes[0]
    with pytest.raises(JournalError, match="another model"):
        run(way, 2)


@pytest.mark.parametrize("way", SELF_CONTAINED)
def test_a_program_that_uses_only_listed_or_named_files_resumes_with_no_call(run, way, tmp_path):
    run(way, 1)
    calls = (tmp_path / "calls.log").read_text()
    assert not any("Called again" in note for note in run(way, 1).notes)
    assert (tmp_path / "calls.log").read_text() == calls != ""


def test_the_scan_finds_an_editable_package_that_a_program_imports(tmp_path, monkeypatch):
    (tmp_path / "own_solver").mkdir()
    (tmp_path / "own_solver" / "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "call").mkdir()
    found = mentions_of(["python", "-m", "own_solver.main"], [], str(tmp_path / "call"), True, [])
    assert str(tmp_path / "own_solver") in found.folders_and_code


def test_a_computed_name_of_a_file_that_compiled_code_opens_is_followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    grade = "S355"

    def f(x):
        # The size of a file is read with no audit event, as its content is by compiled code.
        return x[0] * os.path.getsize(f"data/steel_{grade}.h5")

    def run(size):
        (tmp_path / "data" / "steel_S355.h5").write_bytes(bytes(size))
        return lq.quantile(f, [stats.uniform()], 0.5, lipschitz=2, budget=5, journal="j.jsonl", progress=False)

    run(1)
    assert not any("Called again" in note for note in run(1).notes)
    with pytest.raises(JournalError, match=r"steel_S355\.h5 has changed"):
        run(2)


def test_a_variable_with_a_computed_name_is_checked_by_calls(run):
    run(way := "a computed variable", 1)
    with pytest.raises(JournalError, match="the environment has changed"):
        run(way, 2)


@pytest.mark.parametrize("text", ["puts $::env(KK)", "$env(KK)", 'Sys.getenv("KK")', "ENV['KK']", "getenv( 'KK' )"])
def test_the_scan_finds_a_variable_in_other_languages(text, tmp_path):
    assert "KK" in mentions_of([text], [], str(tmp_path), False, []).variables
