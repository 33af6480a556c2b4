import hashlib
import json
import pickle
import re
import shutil
import sys
from pathlib import Path

import pytest
from scipy import stats

import lipquant_dask as lq

from ..conftest import CIRCUIT, CIRCUIT_TRUTH, lipquant, need, strict_json

DECK = 'title \xb5 {a} ${b} $c {{"{{"}}other}} {{{x}}}\nx={{ X }} y={{y y}}\n'


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_templates_keep_the_decks_own_text(tmp_path, encoding, newline):
    (tmp_path / "deck").write_text(DECK, encoding, newline=newline)
    script = f"import shutil; shutil.copy('deck', {str(tmp_path / 'filled')!r}); print(1)"
    lq.Command([sys.executable, "-c", script], ["x", "y y"], templates=["deck"], folder=tmp_path)([0.1 + 0.2, 1e-300])
    expected = "title \xb5 {a} ${b} $c {{other}} {0.30000000000000004}\nx=0.30000000000000004 y=1.0e-300\n"
    assert (tmp_path / "filled").read_bytes() == expected.encode("cp1252" if encoding == "cp1252" else "utf-8")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_templates_digest_is_that_of_earlier_releases(tmp_path, encoding, newline):
    (tmp_path / "deck").write_text("\xb5 = {{x}}\n", encoding, newline=newline)
    fingerprint = lq.Command(["solver"], ["x"], templates=["deck"], folder=tmp_path).fingerprint
    assert fingerprint["file deck"] == hashlib.sha256(b"\xc2\xb5 = {{x}}\n").hexdigest()[:16]


@pytest.mark.parametrize("encoding", ["cp850", "cp1251", "shift_jis"])
def test_a_deck_in_any_code_page_reaches_the_solver_unchanged(tmp_path, encoding):
    title = "\xfc\xe4 \xb0C \u0416\u0403 \u8377\u91cd\u3001".encode(encoding, "ignore")
    (tmp_path / "deck").write_bytes(title + b"\r\n{{x}}\r\n")
    command = ["sh", "-c", 'cp deck "$0"; echo 1', tmp_path / "filled"]
    lq.Command(command, ["x"], templates=["deck"], folder=tmp_path)([0.5])
    assert (tmp_path / "filled").read_bytes() == title + b"\n0.5\n"


def printing(folder, content):
    (folder / "printed").write_bytes(content)
    command = ["sh", "-c", "cat printed", "{{x}}"]
    return lq.Command(command, ["x"], files=["printed"], pattern=r"([\d.]+)\W*N$", folder=folder, workdir=folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_output_is_read_whatever_the_other_words_are_encoded_in(tmp_path, encoding):
    assert printing(tmp_path, "20 \xb0C\r\nF = 234.5 N\r\n".encode(encoding))([0.5]) == 234.5


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        ("F = 234.5 N", "utf-16", "is in UTF-16"),
        ("F = 234.5 N", "utf-16-le", "is in UTF-16"),
        ("F = \N{EN DASH}234.5 N", "cp1252", "may be the number's sign"),
        ("F = 1\xa0234.5 N", "cp1252", "thousands separator"),
    ],
)
def test_output_that_would_be_misread_as_utf_8_is_refused(tmp_path, text, encoding, message):
    with pytest.raises(lq.errors.CommandError, match=message):
        printing(tmp_path, text.encode(encoding))([0.5])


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
    model = lq.Command([sys.executable, "-c", script], ["x"], workdir=tmp_path, failure_pattern=False)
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
        ({"command": ["solver", "{{x}}", "{{laod}}"]}, r"\{\{laod\}\} names no input"),
        ({"command": ["solver", "{{x}}", "{{ force:8.3f }}"]}, "names no input"),
        ({"failure_pattern": "a*"}, "only the output of a failed call"),
        ({"failure_pattern": True}, "failure_pattern"),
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


@pytest.mark.slow
def test_the_ngspice_study(tmp_path):
    need(shutil.which("ngspice"), "ngspice")
    shutil.copytree(CIRCUIT, folder := tmp_path / "a study; with $odd name")
    result = strict_json(lipquant("run", folder / "study.toml", "--workers", 2, "--json", cwd=tmp_path).stdout)
    assert (result["certified"], result["status"]) == (True, "tol")
    assert result["lower"] <= CIRCUIT_TRUTH <= result["upper"] <= result["lower"] + 1e-4
    (folder / "divider.cir").write_text((CIRCUIT / "divider.cir").read_text().replace("=10", "=12"))
    assert "file divider.cir was" in lipquant("run", cwd=folder, code=2).stderr


def test_pwd_is_the_directory_of_the_call(tmp_path, monkeypatch):
    (tmp_path / "deck.in").write_text("{{x}}")
    monkeypatch.setenv("PWD", str(tmp_path))
    script = "import os; print(open(os.environ['PWD'] + '/deck.in').read())"
    assert lq.Command([sys.executable, "-c", script], ["x"], templates=["deck.in"], folder=tmp_path)([2.5]) == 2.5


@pytest.mark.slow
def test_check_shows_the_line_that_it_read_and_how_the_table_was_read(tmp_path):
    (tmp_path / "rows.csv").write_text("a\nm\n1\n3.5\n# end\n")
    model = '[model]\ncommand = ["echo", "at {{a}}: 12.9 N/mm^2"]\npattern = ": (.*) N"'
    (tmp_path / "study.toml").write_text(f'alpha = 0.5\nbudget = 3\nsamples = "rows.csv"\n{model}')
    for _ in ("from a call", "from the journal"):
        said = lipquant("check", cwd=tmp_path).stdout
        assert re.search(r"  at (1\.0|3\.5): 12\.9 N/mm\^2\n {10}\^{4}\n", said)
    assert "2 rows are used" in said
    assert "Skipped as units: line 2.\nSkipped as a comment: line 5.\na ranges from 1.0 to 3.5." in said
