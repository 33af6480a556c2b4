"""A journal follows the files, programs and variables that an external program's scripts and decks name."""

import os
import sys

import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.errors import JournalError

PRINT = "awk -v k=$K -v x=$1 'BEGIN {printf \"%.17g\", k * x}'"
#: Each script sets K from the file k.sh in the folder {lib}.
SHELL = {
    "a variable of the script": "LIB={lib}\n. $LIB/k.sh",
    "a variable of the environment": ". ${{MATERIALS}}/k.sh",
    "the home folder": ". $HOME/k.sh",
    "another working folder": "cd {lib} && . ./k.sh",
    "brackets": "# INPUT={lib}(v2)/k.sh\n. $(sed -n 's/^# INPUT=//p' $0)",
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
    "a variable that was not set": "K = float(os.environ.get('OWN_GAIN', 1))",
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
        if k != 1:
            monkeypatch.setenv("OWN_GAIN", str(k))
        if way not in PYTHON:
            command, text = ["sh", "run.sh"], f"{(SHELL | PAST_A_LIMIT)[way]}\n".format(lib=lib) + PRINT
        else:
            command = [sys.executable, "-SB", "run.py"]
            text = f"import os, subprocess, sys\n{PYTHON[way]}\nprint(K * float(sys.argv[1]))".format(lib=lib)
        (tmp_path / command[-1]).write_text(text)
        f = lq.Command(
            [*command, "{{x}}"], ["x"], files=[command[-1], *(x for x in ("words.inp", "mesh.inp") if x in text)]
        )
        return lq.quantile(f, {"x": stats.uniform()}, 0.5, lipschitz=2, budget=5, journal="j.jsonl", progress=False)

    return run


@pytest.mark.parametrize("way", [*SHELL, *PYTHON])
def test_an_unchanged_program_costs_no_call_and_a_changed_one_is_refused(run, way):
    run(way, 1)
    again = run(way, 1)
    assert again.new_calls == 0 and not any("Called again" in note for note in again.notes)
    with pytest.raises(JournalError, match=r"(k\.sh|gain\.py|own-solver|OWN_GAIN) has changed"):
        run(way, 2)


@pytest.mark.parametrize("limit", PAST_A_LIMIT)
def test_a_program_that_is_past_a_limit_of_the_scan_is_checked_by_calls(run, limit):
    run(limit, 1)
    for _ in range(2):
        assert "cannot be seen into" in run(limit, 1).notes[0]
    with pytest.raises(JournalError, match="another model"):
        run(limit, 2)
