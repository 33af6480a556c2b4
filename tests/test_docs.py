"""The manual's code and the examples are run.

A block runs unless its fence says `elsewhere`. One whose fence names a file is saved under that name. One whose fence
says `slurm` or `kubernetes` is run by the tests of that system.
"""

import doctest
import os
import re
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate

import lipquant_dask as lq
from benchmarks.hard import HARD
from benchmarks.simulators import SIMULATORS
from lipquant_dask import api
from lipquant_dask.laws import named
from lipquant_dask.laws.families import FAMILIES
from lipquant_dask.methods.stopping import REASONS

from .conftest import ROOT, blocks_in, need, package

PAGES = {str(path.relative_to(ROOT)): path for path in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))}


def blocks(page):
    return [
        x for x in blocks_in(page) if x[0] not in ("text", "pycon") and x[1] not in ("elsewhere", "slurm", "kubernetes")
    ]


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
    (tmp_path / "page.py").write_text(script)
    output = python("page.py", cwd=tmp_path)
    for shown in re.findall(r"^```text output\n((?s:.*?))^```", text, re.MULTILINE):
        assert re.sub(r"[\d.]+", "#", " ".join(shown.split())) in re.sub(r"[\d.]+", "#", " ".join(output.split()))


def test_the_readmes_links_lead_somewhere():
    """Building the site checks the links of all the other pages."""
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)", PAGES["README.md"].read_text()):
        assert (ROOT / path).exists()
        headings = re.findall(r"(?m)^#+ (.*)", (ROOT / path).read_text()) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_generated_reference_is_up_to_date():
    for path, text in runpy.run_path(ROOT / "docs/tools/reference.py")["pages"]().items():
        assert path.read_text() == text, "Run python docs/tools/reference.py."


def test_the_reference_names_every_status_and_distribution():
    assert all(f"`{word}`" in PAGES["docs/reference/results.md"].read_text() for word in REASONS)
    assert all(f"`{word}`" in PAGES["docs/reference/distributions.md"].read_text() for word in FAMILIES)


@pytest.mark.slow
def test_the_script_draws_every_figure(tmp_path):
    shutil.copytree(ROOT / "docs/tools", tmp_path / "tools")
    (tmp_path / "figures").mkdir()
    python("tools/figures.py", cwd=tmp_path)
    shown = set(re.findall(r"figures/(\w+\.png)", "".join(page.read_text() for page in PAGES.values())))
    assert shown == set(os.listdir(tmp_path / "figures")) == set(os.listdir(ROOT / "docs/figures"))


def test_docstrings():
    assert doctest.testmod(api) == (0, 12)
    assert doctest.testmod(named) == (0, 1)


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
def test_the_options_example(tmp_path):
    """The example itself checks its answers against a plain loop."""
    output = python(ROOT / "examples" / "options.py", cwd=tmp_path)
    assert int(output.split()[0]) < 500 and output.count("Value at risk") == 3 and "of which hedge" in output


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    nbformat, nbclient = package("nbformat"), package("nbclient")
    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", as_version=4)
    links = re.findall(r"\]\((\.\./[^)#]+)", "".join(cell.source for cell in notebook.cells))
    assert links and all((ROOT / "examples" / target).exists() for target in links)
    client = nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
    client.execute(env={key: value for key, value in os.environ.items() if key != "MPLBACKEND"})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 5
    text = "".join(output.get("text", "") for output in outputs)
    truth = integrate.quad(lambda h: lq.law("gumbel", mean=2000, cov=0.12).sf(0.0294 * h**3) / 6, 47, 53)[0]
    estimate, *certain = intervals(text)
    assert estimate[0] / 1.1 < truth < 1.1 * estimate[1] and "holds after" in text and "HOLDS, for certain" in text
    assert len(certain) == 3 and all(lower < truth < upper for lower, upper in certain[:2])
    size = float(re.search(r"A height of (\S+) mm passes", text)[1])
    there = integrate.quad(lambda h: lq.law("gumbel", mean=2000, cov=0.12).sf(0.0294 * h**3) / 6, size - 3, size + 3)[0]
    assert certain[2][0] < there < certain[2][1] <= 1e-5 < 4 * there


@pytest.mark.slow
def test_the_frame_example(tmp_path):
    package("openseespy.opensees")
    source = (ROOT / "examples" / "frame.py").read_text()
    (tmp_path / "frame.py").write_text(source.replace("budget=400", "budget=400, batch=20"))
    output = python(tmp_path / "frame.py", cwd=tmp_path)
    (lower, upper), truth = intervals(output)[0], SIMULATORS[0].probability
    assert lower < truth < upper < 8 * lower and "What drives it: peak" in output


@pytest.mark.slow
def test_the_fragility_example(tmp_path):
    """The references are the example's own brute force, from 2,000 analyses at each intensity."""
    package("openseespy.opensees")
    for name in "frame.py", "fragility.py":
        shutil.copy(ROOT / "examples" / name, tmp_path)
    source = (tmp_path / "fragility.py").read_text().replace("0.5), 2_000", "0.5), 2")
    source = source.replace("budget=400", "budget=400, batch=50")
    (tmp_path / "fragility.py").write_text(source)
    output = python("fragility.py", "--brute-force", cwd=tmp_path)
    ranges = np.array(re.findall(r"in \[(\S+), (\S+)\]; brute", output), float)
    counted = np.array([0.0015, 0.0, 0.222, 0.018, 0.8135, 0.3475])
    errors = 2.5 * np.sqrt((counted * (1 - counted) + 1 / 2_000) / 2_000)
    assert (ranges[:, 0] - errors <= counted).all() and (counted <= ranges[:, 1] + errors).all()
    assert output.count("As a lognormal fragility curve") == 2


@pytest.mark.slow
def test_the_seepage_example(tmp_path):
    package("skfem")
    output = " ".join(python(ROOT / "examples" / "seepage.py", cwd=tmp_path).split())
    ranges = np.array(intervals(output))
    assert len(ranges) == 2 and (ranges[:, 0] <= HARD["seepage"].probability).all()
    assert (HARD["seepage"].probability <= ranges[:, 1]).all() and "2,000 calls of a coarse model" in output


@pytest.mark.slow
def test_the_papers_figures(tmp_path):
    lines = python(ROOT / "examples" / "paper_figures.py", cwd=tmp_path).splitlines()
    assert (tmp_path / "paper_figures.png").stat().st_size > 10_000
    for line in lines:
        assert re.search(r"(?:rho|slope) (\S+)", line)[1] in PAGES["docs/benchmarks.md"].read_text()
    assert len(lines) == 4
