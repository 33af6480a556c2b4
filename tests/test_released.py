import shutil
import subprocess
import sys

import pytest

import lipquant_dask as lq

from .conftest import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("release", sorted((ROOT / "tests" / "data").glob("release-*")), ids=lambda path: path.name)
def test_a_program_written_against_a_release_runs_on_the_files_that_it_made(release, tmp_path):
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    run = subprocess.run([sys.executable, "program.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout == "All is well.\n", run.stderr


def test_a_result_can_be_built_by_position():
    old = lq.Result.load(ROOT / "tests" / "data" / "version-1.result.json")
    first = (1.5, 1.0, 2.0, True, "budget", 7, 3, old.points, old.values, (), (), 0.9, None, "levels", 2.0, 0.0)
    built = lq.Result(*first, old.box, 0.0, None, 9, 0.25, old.names, None, None, 1e-3, ("a note",), seed=4)
    assert (built.upper, built.calls, built.new_calls, built.alpha, built.next_budget) == (2.0, 7, 3, 0.9, 9)
    assert (built.seconds, built.rounding, built.notes, built.seed) == (0.25, 1e-3, ("a note",), 4)
