import sys

import numpy as np
import pytest

from lipquant_dask.ui.study.study import load_study

STUDY = """\
# L\xe4nge in \xb5m
alpha = 0.9
budget = 50
method = "envelope"

[model]
command = ["solver", "{{load}}", "{{length}}"]

[inputs.load]
law = "normal"
mean = 300
std = 30
lipschitz = [0, 1]

[inputs.length]
law = "uniform"
low = 2.5
high = 2.6
lipschitz = 2
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def load(text, **saving):
        (tmp_path / "study.toml").write_text(text, **{"encoding": "utf-8"} | saving)
        return load_study(tmp_path / "study.toml", {})

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_study_as_people_save_it(load, tmp_path, encoding, newline):
    text = STUDY.replace("alpha", "Alpha").replace('"normal"', '"Normal"').replace("[inputs.load]", "[Inputs.load]")
    job = load(text.replace("[inputs.length", "[Inputs.length"), encoding=encoding, newline=newline).job
    assert (job.names, job.problem.question.alpha) == (("load", "length"), 0.9)
    assert job.problem.constant == ((0, 1), (-2, 2))
    assert job.options.journal == str(tmp_path / "study.journal.jsonl")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budgte", r"line 3: Unknown key 'budgte'. Did you mean 'budget'"),
        ('"normal"', '"nromal"', r"line 10, in \[inputs.load\]: Unknown distribution 'nromal'. Did you mean 'normal'"),
        ("high", "hihg", r"line 18, in \[inputs.length\]: Unknown key 'hihg'. Did you mean 'high'"),
        ('law = "normal"', 'lwa = "normal"', "line 10.*Did you mean 'law'"),
        ('"envelope"', '"envelop"', "line 4: .*Did you mean 'envelope'"),
        ("command", "comand", "line 7.*Did you mean 'command'"),
        ("std = 30", "std = -30", "std must be positive"),
        ("std = 30", "", "needs std"),
        ("std = 30", 'std = "30"', "line 12.*without quotes"),
        ("std = 30", "std = 30\ntol = 1", "belongs at the top"),
        ("high = 2.6", "high = 2", "low must be less"),
        ("lipschitz = 2", "", r"inputs.length.*Each input needs"),
        ("0.9", "0,9", "line 2.*decimal point"),
        ("0.9", "90", "line 2.*between 0 and 1"),
        ("alpha = 0.9", "", "either alpha"),
        ('"envelope"', "\u201cenvelope\u201d", "plain quotes"),
        ('["solver", "{{load}}", "{{length}}"]', '"solver {{load}}"', "list of strings"),
        ('command = ["solver", "{{load}}", "{{length}}"]', 'function = "nowhere.py:f"', "does not exist"),
        ('command = ["solver", "{{load}}", "{{length}}"]', 'function = "math:hypto"', "Did you mean 'hypot'"),
        ("[model]", '[cluster]\nkind = "slrum"\n[model]', "Did you mean 'slurm'"),
        ("[model]", '[cluster]\nkind = "slurm"\nqueue = "a\\nrm x"\n[model]', "one plain word"),
        ("# L", "#" * 2**20, "limit of 1 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_gets_its_place_and_its_mend(load, old, new, message):
    with pytest.raises(ValueError, match=message):
        load(STUDY.replace(old, new))


@pytest.mark.parametrize(
    ("keys", "mean", "std"),
    [
        *((f'law = "{name}"\nmean = 300\nsd = 30', 300, 30) for name in ("normal", "Log-normal", "gumbel", "gamma")),
        ('law = "exponential"\nmean = 4', 4, 4),
        ('law = "triangular"\nlow = 0\nmode = 3\nhigh = 6', 3, 1.5**0.5),
        ('law = "beta"\na = 2\nb = 2\nmin = 10\nmax = 20', 15, 5**0.5),
        ('law = "weibull"\nshape = 1\nscale = 5', 5, 5),
        ('law = "normal"\nmean = 0\nstd = 1\nlow = 0', (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5),
        ('law = "uniform"\nloc = 2\nscale = 12', 8, 12**0.5),
        ('law = "gamma"\na = 4\nscale = 2', 8, 4),
        ('law = "poisson"\nmu = 9', 9, 3),
    ],
)
def test_laws_have_the_moments_that_were_asked_for(load, keys, mean, std):
    law = load(STUDY.replace('law = "normal"\nmean = 300\nstd = 30', keys)).job.problem.source[0]
    assert (law.mean(), law.std()) == pytest.approx((mean, std))


def test_a_study_of_samples_picks_its_columns(load, tmp_path):
    (tmp_path / "rows.csv").write_text("length;note;load\n2,500;first;1,250\n")
    head = STUDY[: STUDY.index("[inputs")]
    job = load(f'samples = "rows.csv"\ndecimal = ","\ninputs = ["load", "length"]\n{head}').job
    assert job.problem.law.rows.tolist() == [[1.25, 2.5]]


def test_parameters_that_differ_only_in_case(load):
    law = load(
        STUDY.replace('"normal"\nmean = 300\nstd = 30', '"hypergeom"\nM = 20\nn = 7\nN = 12')
    ).job.problem.source[0]
    assert law.kwds == {"M": 20, "n": 7, "N": 12}


def test_a_directive_cannot_add_a_line_to_the_job_script(load):
    with pytest.raises(ValueError, match="one line of a job script"):
        load(STUDY + '[cluster]\nkind = "slurm"\ndirectives = ["--qos=a\\nrm x"]')


@pytest.mark.parametrize("text", ['decimal = ","\n' + STUDY, STUDY.replace("[model]", '[model]\ndecimal = ","')])
def test_decimal_settles_the_commas_of_a_program(load, text):
    assert (
        load(text.replace('"solver"', '"echo"').replace('h}}"]', 'h}}", "T = 12,81"]\npattern = "= (.*)"')).job.f(
            [1, 2]
        )
        == 12.81
    )


def test_inputs_find_their_parameters_whatever_their_case(load, tmp_path):
    (tmp_path / "cased.py").write_text(
        "def f(k=5, Length=0, Load=0): return k * Load - Length\ndef g(load, lenght=0): ..."
    )
    text = STUDY.replace('command = ["solver", "{{load}}", "{{length}}"]', 'function = "cased.py:f"')
    assert load(text).job.f(np.array([2, 3])) == 7
    with pytest.raises(ValueError, match="by name"):
        load(text.replace(":f", ":g"))
