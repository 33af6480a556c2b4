"""The manual's code and the examples are run.

A block runs unless its fence says `elsewhere`. One whose fence names a file is saved under that name.
"""

import doctest
import re
import shutil
import subprocess
import sys

import pytest

from benchmarks.simulators import SIMULATORS
from lipquant_dask import api
from lipquant_dask.methods.method import REASONS
from lipquant_dask.options import DECLARED
from lipquant_dask.study.laws import LAWS

from .conftest import ROOT, need, package

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def blocks(page):
    found = re.findall(r"^```(\w+) ?(.*)\n((?s:.*?))^```", page.read_text(), re.MULTILINE)
    return [(language, note, code) for language, note, code in found if language != "text" and note != "elsewhere"]


def python(*arguments, cwd):
    run = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if blocks(page)])
def test_the_code_of_a_page_runs(tmp_path, monkeypatch, request, name):
    text = PAGES[name].read_text()
    if "ngspice" in "".join(code for _, _, code in blocks(PAGES[name])):
        need(shutil.which("ngspice"), "ngspice")
    if "$SCHEDULER" in text:
        monkeypatch.setenv("SCHEDULER", request.getfixturevalue("client").scheduler.address)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    script = ""
    for language, file, code in blocks(PAGES[name]):
        if file:
            (tmp_path / file).write_text(code)
        elif language == "sh":
            subprocess.run(["bash", "-e", "-c", code], cwd=tmp_path, check=True)
        else:
            assert language == "python"
            script += code
    output = python("-c", script, cwd=tmp_path)
    for shown in re.findall(r"^```text output\n((?s:.*?))^```", text, re.MULTILINE):
        assert re.sub(r"[\d.]+", "#", " ".join(shown.split())) in re.sub(r"[\d.]+", "#", " ".join(output.split()))


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", PAGES[name].read_text())
    assert all((PAGES[name].parent / target).exists() for target in targets)


def test_the_reference_names_every_option_status_and_law():
    assert all(f"`{word}`" in PAGES["api.md"].read_text() for word in [*DECLARED, *REASONS])
    assert all(f"`{word}`" in PAGES["studies.md"].read_text() for word in LAWS)


def test_docstrings():
    assert doctest.testmod(api) == (0, 4)


def intervals(output):
    return [tuple(map(float, pair)) for pair in re.findall(r"lies? in \[(\S+), (\S+)\]", output)]


@pytest.mark.slow
def test_the_beam_example(tmp_path):
    sizes, ranges = intervals(python(ROOT / "examples" / "beam.py", cwd=tmp_path))
    assert sizes[0] < ranges[0] < 0.220075 < ranges[1] < sizes[1]


@pytest.mark.slow
def test_the_stack_example(tmp_path):
    ((lower, upper),) = intervals(python(ROOT / "examples" / "stack.py", cwd=tmp_path))
    assert lower < 0.06834 < upper < lower + 0.003  # From forty million draws.


@pytest.mark.slow
def test_the_oscillator_example(tmp_path):
    output = python(ROOT / "examples" / "oscillator.py", cwd=tmp_path)
    assert output.startswith("NOT CERTIFIED")
    # From a spline through 81 runs, on a grid of 1500 by 1500 quantiles of the inputs.
    assert all(lower < 1.50376 < upper for lower, upper in intervals(output))
    assert "\nCertified" in output


@pytest.mark.slow
def test_the_frame_example(tmp_path):
    package("openseespy.opensees")
    source = (ROOT / "examples" / "frame.py").read_text()
    (tmp_path / "frame.py").write_text(source.replace("budget=400", "budget=160, batch=20"))
    output = python(tmp_path / "frame.py", cwd=tmp_path)
    (lower, upper), truth = intervals(output)[0], SIMULATORS[0].probability
    assert lower / 1.5 < truth < 1.5 * upper < 12 * lower and "What drives it: peak" in output


@pytest.mark.slow
def test_the_papers_figures(tmp_path):
    lines = python(ROOT / "examples" / "paper_figures.py", cwd=tmp_path).splitlines()
    assert (tmp_path / "paper_figures.png").stat().st_size > 10_000
    for line in lines:
        assert re.search(r"(?:rho|slope) (\S+)", line)[1] in PAGES["benchmarks.md"].read_text()
    assert len(lines) == 4
