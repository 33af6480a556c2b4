import json
import pickle
import re
import shutil
import sys
from pathlib import Path

import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.models import output

from .conftest import ROOT, lipquant, need, strict_json

CIRCUIT = ROOT / "examples" / "circuit"
_B = 2 * 950 * 1050 + 2 * 0.01 * 100**2
CIRCUIT_TRUTH = 10 / (1 + (_B + (_B**2 - (2 * 950 * 1050) ** 2) ** 0.5) / (2 * 1050**2))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("step 3\nresult = 1.5e-3\n", 1.5e-3),
        (" -1.0D+03", -1000),
        ("0.12345-100", 0.12345e-100),
        ("v(out2) = .5 V\nsolver-39 done", 0.5),
        ("peak:\N{MINUS SIGN}2.5.", -2.5),
        ("0.5,1.25\n*****", 1.25),
        ("info: 7", 7),
    ],
)
def test_the_last_number(text, value):
    assert output.last_number(text) == value


@pytest.mark.parametrize(
    "text", ["", "done", "step 3: NaN", "step 3 -Infinity", "step 3 y = *****", "y = 1,5", "3 -1.#IND"]
)
def test_no_earlier_number_stands_in_for_a_bad_one(text):
    with pytest.raises(ValueError, match="number"):
        output.last_number(text)


def test_patterns_and_json_keys():
    assert output.by_pattern("y = 1\ny = 2.0d1\ntook 9 s", r"^y = (\S+)") == 20
    assert output.by_json_key('log line\n{"a": [{"b": 2.5}]}', "a.0.b") == 2.5
    with pytest.raises(ValueError, match="matches only"):
        output.by_pattern("y = 1.5D+03", r"y = ([\d.]+)")
    with pytest.raises(ValueError, match="not a finite number"):
        output.by_json_key('{"a": true}', "a")


DECK = "title \xb5 {a} ${b} $c {{other}} {{{x}}}\nx={{ X }} y={{y y}}\n"


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_templates_keep_the_decks_own_text(tmp_path, encoding, newline):
    (tmp_path / "deck").write_text(DECK, encoding, newline=newline)
    script = f"import shutil; shutil.copy('deck', {str(tmp_path / 'filled')!r}); print(1)"
    lq.Command([sys.executable, "-c", script], ["x", "y y"], templates=["deck"], folder=tmp_path)([0.1 + 0.2, 1e-300])
    expected = "title \xb5 {a} ${b} $c {{other}} {0.30000000000000004}\nx=0.30000000000000004 y=1e-300\n"
    assert (tmp_path / "filled").read_bytes() == expected.encode("cp1252" if encoding == "cp1252" else "utf-8")


def test_arguments_stay_text(tmp_path):
    name, nasty = "a; touch b $(c)", "`touch pwned` $HOME > *"
    script = f"import json, sys; json.dump(sys.argv[1:], open({str(tmp_path / 'argv')!r}, 'w')); print(2)"
    assert lq.Command([sys.executable, "-c", script, nasty, f"-x={{{{{name}}}}}"], [name])([0.5]) == 2
    assert json.loads((tmp_path / "argv").read_text()) == [nasty, "-x=0.5"]


def test_files_travel_and_each_call_starts_fresh(tmp_path):
    (data := tmp_path / "source" / "data").mkdir(parents=True)
    (data / "digits").write_text("10")
    (script := data.parent / "run.sh").write_text("#!/bin/sh\ntest ! -e out && echo $(cat data/digits)$1 > out\n")
    script.chmod(0o755)
    model = lq.Command(
        ["./run.sh", "{{x}}"], ["x"], files=["data"], output="out", folder=data.parent, workdir="../work"
    )
    shutil.rmtree(data.parent)
    model = pickle.loads(pickle.dumps(model))
    assert (model([5.5]), model([7])) == (105.5, 107)
    assert not list((tmp_path / "work").iterdir())


def test_a_failed_run_keeps_its_directory_and_shows_why(tmp_path):
    script = "import sys; x = {{x}}; print('noise\\n' * 999, 'no convergence', file=sys.stderr); print(x)"
    script += "; sys.exit(7 * (x > 0.8))"
    model = lq.Command([sys.executable, "-c", script], ["x"], workdir=tmp_path)
    with pytest.raises(lq.EvaluationError, match=r"(?s)x = 0\.83.*exit code 7.*no convergence") as caught:
        lq.quantile(model, stats.uniform(), 0.5, lipschitz=1, budget=9, retries=1, progress=False)
    kept = Path(re.search(r"kept on \S+: (.*)", str(caught.value))[1])
    assert kept in list(tmp_path.iterdir())
    assert len(list(tmp_path.iterdir())) == 2
    assert len(str(caught.value)) < 1000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"command": "solver {{x}}"}, "list of strings"),
        ({"command": ["solver", "{{xx}}"]}, r"used nowhere.*\{\{xx\}\}"),
        ({"inputs": ["x", "x"]}, "different names"),
        ({"templates": ["missing.inp"]}, "does not exist"),
        ({"files": {"../up": __file__}}, "must lie within"),
        ({"files": {"out": __file__}, "output": "out"}, "old result"),
        ({"output": "/etc/hostname"}, "within the directory"),
        ({"pattern": "(a)(b)"}, "more than one group"),
    ],
)
def test_bad_commands(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lq.Command(**{"command": ["solver", "{{x}}"], "inputs": ["x"]} | arguments)


def test_a_script_run_by_its_full_path_is_in_the_fingerprint(tmp_path):
    prints = []
    for text in ("echo 1", "echo 2"):
        (tmp_path / "model.sh").write_text(text)
        prints.append(lq.Command(["sh", tmp_path / "model.sh", "{{x}}"], ["x"]).fingerprint)
    assert prints[0] != prints[1]


def test_the_ngspice_study(tmp_path):
    need(shutil.which("ngspice"), "ngspice")
    shutil.copytree(CIRCUIT, folder := tmp_path / "a study; with $odd name")
    result = strict_json(lipquant("run", folder / "study.toml", "--workers", 2, "--json", cwd=tmp_path).stdout)
    assert (result["certified"], result["status"]) == (True, "tol")
    assert result["lower"] <= CIRCUIT_TRUTH <= result["upper"] <= result["lower"] + 1e-4
    (folder / "divider.cir").write_text((CIRCUIT / "divider.cir").read_text().replace("=10", "=12"))
    assert "file divider.cir was" in lipquant("run", cwd=folder, code=2).stderr
