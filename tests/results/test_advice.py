"""Each piece of advice is followed as it is written, and must be accepted."""

import ast
import io
import re
import sys

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.campaign.job import Job
from lipquant_dask.common.options import Options
from lipquant_dask.problem.questions import Quantile
from lipquant_dask.ui.cli import local
from lipquant_dask.ui.cli.arguments import parser
from lipquant_dask.ui.study.study import load_study

from ..conftest import DATA

U = stats.uniform()
JOINT = lq.Joint([U, U], [[1, 0.5], [0.5, 1]])
KRIGED, SAMPLED = {"method": "kriging", "seed": 1, "budget": 3}, {"confidence": 0.9, "side": "upper", "budget": 5}
IN_PLACE_OF = r"(?: in place of (\w+(?: and \w+)*))?"


class Masses:
    box = ([0, 0], [1, 1])

    def mass(self, lower, upper):
        return (upper - lower).prod(axis=1)


def f(x):
    return x[0] / 7


@pytest.mark.parametrize(
    ("law", "options", "advised"),
    [
        ([U, U], KRIGED, {"slopes"}),
        (JOINT, KRIGED, set()),
        ([U, lq.Choice(["a", "b"])], KRIGED, set()),
        ([U, U], SAMPLED, {"kriging"}),
        ([U, lq.Seed()], SAMPLED, {"kriging"}),
        ([U, lq.Choice(list(map(str, range(200))))], SAMPLED, set()),
        ([U, U], {"budget": 30}, {"again", "slopes", "envelope", "sampling", "kriging"}),
        (Masses(), {"budget": 30}, {"again", "slopes", "envelope"}),
        ([U, U], {"budget": 3, "lipschitz": 1}, {"envelope", "sampling", "kriging"}),
        ([U, U], {"budget": 3, "method": "envelope"}, {"slopes", "sampling", "kriging"}),
    ],
)
def test_advice_in_python(law, options, advised):
    result, followed = lq.quantile(f, law, 0.99, progress=False, **options), set()
    if "rebound()" in result.message:
        followed.add("again")
        assert result.rebound().upper < np.inf
    if "rebound(lipschitz=...)" in result.message:
        followed.add("slopes")
        assert result.rebound(lipschitz=1).certified
    for given, dropped in re.findall(rf'(method="\w+"(?: with \w+=[\d.]*\d)?){IN_PLACE_OF}', result.message):
        changes = {name: ast.literal_eval(x) for name, x in re.findall(r"(\w+)=(\S+)", given)}
        kept = {name: x for name, x in options.items() if name not in dropped.split(" and ")}
        followed.add(Job(f, law, Quantile(0.99), Options.of(kept | changes)).options.method)
    assert followed == advised and "--" not in result.message


@pytest.mark.parametrize(
    ("keys", "advised"),
    [
        ('method = "kriging"\nseed = 1\nbudget = 3', {"envelope"}),
        ('method = "kriging"\nbudget = 3\ncorrelation = [["a", "b", 0.5]]', set()),
        ('confidence = 0.9\nside = "upper"\nbudget = 5', {"kriging"}),
        ("budget = 20\nfirst_candidate = 1", {"envelope", "sampling", "kriging"}),
    ],
)
def test_advice_at_the_command_line(tmp_path, monkeypatch, keys, advised):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    inputs = "".join(f'[inputs.{name}]\nlaw = "uniform"\nlow = 0\nhigh = 1\n' for name in "ab")
    (study := tmp_path / "study.toml").write_text(f'alpha = 0.99\nmodel = "math:fsum"\n{keys}\n{inputs}')
    local.run(parser().parse_args(["run", str(study)]), out := io.StringIO())
    said, followed = " ".join(out.getvalue().split()), set()
    for slopes, flags in re.findall(
        r"(state lipschitz in the study, and run with )?(--method \w+(?: with --\w+ [\d.]*\d)?)", said
    ):
        (advised_study := tmp_path / "advised.toml").write_text(
            ("lipschitz = 2\n" if slopes else "") + study.read_text()
        )
        arguments = parser().parse_args(["run", *flags.replace(" with ", " ").split()])
        overrides = {name: x for name, x in vars(arguments).items() if name in ("method", "confidence")}
        followed.add(load_study(advised_study, overrides).job.options.method)
    assert followed == advised and "rebound" not in said and '="' not in said


def test_a_version_4_result_keeps_what_may_be_advised():
    result = lq.Result.load(DATA / "version-4.result.json")
    assert result.accepts == ("sampling", "kriging", "lipschitz") and 'method="kriging"' in result.message
    assert (result.rebound().lower, result.upper) == (result.lower, np.inf)
