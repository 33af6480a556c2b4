"""One spelling, drawn from a seed, and what is wrong with its outcome."""

from __future__ import annotations

import contextlib
import json
import math
import random
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import lipquant_dask as lq

from . import forms
from .stated import ALPHA, Stated

#: So high that a miss is a finding.
CONFIDENCE = 0.9999
EARLIER = ["none", "none", "the same", "a smaller budget", "one side", "one number", "another processor"]
REFUSED = "refused"


class Spelling:
    """`form` says how each part is spelt."""

    def __init__(self, seed: int, folder: Path, may_start_processes: bool) -> None:
        self.rng = rng = random.Random(seed)
        self.folder, self.log = folder, folder / "calls.log"
        method, law = (
            rng.choice(["levels", "envelope", "sampling", "sampling"]),
            rng.choice([*forms.LAWS, *forms.TABLES]),
        )
        self.form = form = {
            "method": "sampling" if "Joint" in law else method,
            "law": law,
            "model": rng.choice(list(forms.MODELS)),
            "slopes": rng.choice(list(forms.SLOPES)),
            "known": rng.choice([*forms.KNOWN, None, None, None]),
            "rounded": rng.random() < 0.5,
            "vectorized": rng.random() < 0.4,
            "earlier": rng.choice(EARLIER),
            "moves": rng.random() < 0.2,
            "as": rng.choice(["Python"] * 8 + ["a study", "a study", "a program"]) if may_start_processes else "Python",
        }
        if form["method"] == "sampling" and rng.random() < 0.6:
            form["slopes"] = None
        self.stated = stated = Stated(rng, law in forms.TABLES, has_text=form["slopes"] is None)
        if form["method"] == "levels" and (stated.choice or form["slopes"] == "signs"):
            form["method"] = "envelope"
        if form["as"] == "a program":
            form |= {"model": "parameters", "vectorized": False, "moves": False}
        if law.startswith("plain") and form["model"] in forms.NEED_NAMES:
            form["model"] = "array"
        self.law_order, self.model_order = (rng.sample(stated.names, len(stated.names)) for _ in range(2))
        has_a_list = str(form["slopes"]).startswith("list") or form["known"] == "pair"  # Two orders would be refused.
        if law.startswith("plain") or form["model"] == "array" or (has_a_list and rng.random() < 0.8):
            self.model_order = self.law_order
        #: That of a list, by the manual.
        self.order = self.law_order if law.startswith("dict") and form["as"] == "Python" else self.model_order
        if form["model"] == "the rest as **" and not law.startswith("dict"):
            self.order = self.model_order[:2] + [name for name in self.law_order if name not in self.model_order[:2]]
        self.options: dict[str, Any] = {"budget": 28 if form["method"] == "levels" else 12}
        self.options |= {"confidence": CONFIDENCE, "budget": 70} if form["method"] == "sampling" else {}
        self.options |= {"method": form["method"], "vectorized": form["vectorized"]}
        self.ranges = form["slopes"] and {x: (0.99 * stated.slopes[x], 1.01 * stated.slopes[x]) for x in self.order}
        self.runs = self._earlier_runs() if form["known"] else None
        form["formula"] = (
            rng.choice([*forms.FORMULAS, None, None, None, None]) if form["earlier"] != "one number" else None
        )
        form["by response"] = rng.random() < 0.5
        has_names = not law.startswith("plain") and not stated.table and "known_drawn" not in self.options
        if form["formula"] == "event with an input of its own" and not (has_names and form["model"] in forms.BY_NAME):
            form["formula"] = "event"
        if form["formula"] and form["method"] == "sampling" and "known_drawn" not in self.options:
            self.options["budget"] = 40
        form["uniform"] = rng.choice([*forms.UNIFORMS, None, None])
        form["shortfall"] = form["method"] == "envelope" and not form["formula"] and rng.random() < 0.6
        can_be_weighted = stated.table and not law.startswith("plain")
        form["weighted"] = rng.choice([*forms.WEIGHTED, None]) if can_be_weighted else None
        form["output"] = rng.choice(list(forms.OUTPUTS))
        suits = form["as"] == "Python" and law.startswith("dict") and form["model"] in forms.BY_NAME
        form["by hand"] = suits and form["earlier"] != "one number" and not form["moves"] and rng.random() < 0.6
        if form["by hand"]:
            form["vectorized"] = self.options["vectorized"] = False

    def question(self) -> tuple[dict[str, Any], float]:
        """Its keys, and the true answer."""
        if self.form["shortfall"]:
            return {"shortfall": ALPHA, "f_range": [0, 500]}, self.stated.shortfall()
        quantile, form = self.stated.quantile(), self.form["formula"]
        return (
            forms.FORMULAS[form](quantile, self.stated.mass_above(quantile)) if form else ({"alpha": ALPHA}, quantile)
        )

    def _earlier_runs(self) -> tuple[dict[str, Any], np.ndarray]:
        count = 400 if self.form["method"] == "sampling" and not self.stated.table else 4
        columns = self.stated.draws(self.rng, count)
        values = self.stated.values(columns)
        if self.form["rounded"]:
            columns |= {name: np.round(columns[name], 2).tolist() for name in "abc"}
            values = values.round(2)
        self.options["budget"] += count
        self.options |= {"known_drawn": True, "budget": count} if count > 4 else {}
        return {name: columns[name] for name in self.order}, values

    def run(self, response: str | None = None, nudge: float = 0.0, **changes: Any) -> lq.Result:
        stated, form, options = self.stated, self.form, self.options | changes
        aside = f"os.chdir({str(self.folder / 'aside')!r})" if form["moves"] else ""
        source = forms.source_of(stated, form["model"], self.model_order, self.log, response, aside)
        options |= {"response": response} if response else {}
        if form["as"] == "a study":
            return self._as_a_study(source, options)
        if form["as"] == "a program":
            (self.folder / "program.py").write_text(
                source + forms.PROGRAM.format(has_text=stated.has_text, printed=form["output"])
            )
            arguments = [f"{name}={{{{{name}}}}}" for name in stated.names]
            f = lq.Command(
                [sys.executable, "program.py", *arguments],
                self.order,
                files="program.py",
                **forms.OUTPUTS[form["output"]],
            )
        else:
            exec(source, namespace := {"__name__": "model"})
            f = namespace["f"]
        parts = stated.table or stated.laws(forms.UNIFORMS.get(form["uniform"]), nudge)
        own = {"strength": stats.uniform()} if "own" in str(form["formula"]) else {}
        parts, keys = self._weighted(own | {name: parts[name] for name in self.law_order})
        law = (forms.LAWS | forms.TABLES)[form["law"]](parts)
        law = lq.Scenarios(law, **keys) if keys else law
        options |= {"lipschitz": forms.SLOPES[form["slopes"]](self._labelled(self.ranges))} if self.ranges else {}
        options |= (
            {"known": forms.KNOWN[form["known"]](self._labelled(self.runs[0]), self.runs[1])} if self.runs else {}
        )
        if form["formula"] and form["by response"] and self.ranges:
            options["lipschitz"] = {"f": options["lipschitz"]}
        options |= self.question()[0]
        if form["by hand"]:
            campaign = lq.Campaign(law, inputs=self.law_order, journal="journal.jsonl", **options)
            while points := campaign.ask(20)[::-1]:
                campaign.tell(points, [f(**point) for point in points])
            return campaign.result()
        ask = lq.quantile if "alpha" in options else lq.probability
        if form["shortfall"]:
            ask, options["alpha"] = lq.shortfall, options.pop("shortfall")
        return ask(f, law, journal="journal.jsonl", progress=False, **options)

    def _weighted(self, parts: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        return forms.WEIGHTED[self.form["weighted"]](parts) if self.form["weighted"] else (parts, {})

    def _labelled(self, parts: dict[str, Any]) -> dict[str, Any]:
        """Inputs that nothing names are x1, x2 and so on."""
        if self.form["model"] == "array" and self.form["law"].startswith("plain"):
            return {f"x{k + 1}": part for k, part in enumerate(parts.values())}
        return parts

    def _as_a_study(self, source: str, options: dict[str, Any]) -> lq.Result:
        (self.folder / "model.py").write_text(source)
        keys = self.question()[0] | {"model": "model.py:f", "journal": "journal.jsonl"} | options
        if self.stated.table:
            columns, declared = self._weighted(self.stated.table)
            pd.DataFrame(columns).to_csv(self.folder / "rows.csv", index=False)
            keys |= declared | {"samples": "rows.csv"}
        if self.runs:
            runs = pd.DataFrame(self.runs[0]).iloc[:, ::-1].assign(value=self.runs[1])
            runs.to_csv(self.folder / "runs.csv", index=False)
            keys["known"] = "runs.csv"
        own = '\n[inputs.strength]\nlaw = "uniform"\nlow = 0\nhigh = 1' if "own" in str(self.form["formula"]) else ""
        return self.command(forms.study_of(self.stated, self.law_order, keys, self.ranges, self.form["uniform"]) + own)

    def command(self, study: str) -> lq.Result:
        (self.folder / "study.toml").write_text(study)
        _lipquant(self.folder, "run", "--save", "result.json", *(["--same-model"] if 'response = "y"' in study else []))
        return lq.Result.load(self.folder / "result.json")

    def calls(self) -> list[dict[str, Any]]:
        """What f has been given, point by point."""
        lines = map(json.loads, self.log.read_text().splitlines()) if self.log.exists() else ()
        if not self.form["vectorized"]:
            return list(lines)
        return [
            {name: x[row] if isinstance(x, list) else x for name, x in line.items()}
            for line in lines
            for row in range(max(len(x) for x in line.values() if isinstance(x, list)))
        ]

    def typed(self) -> set[str]:
        """By the manual: an array holds doubles, a table's column is a constant only in a study, and a column of
        choices has one type."""
        typed = set() if self.form["model"] == "array" else {"E", "k"}
        if self.stated.table and self.form["as"] != "a study":
            typed.discard("E")
        return typed - {"k"} if self.form["vectorized"] and self.stated.choice == [1, 2.5] else typed


def _lipquant(folder: Path, *arguments: str) -> None:
    run = subprocess.run(
        [sys.executable, "-m", "lipquant_dask", *arguments], cwd=folder, capture_output=True, text=True
    )
    if run.returncode:
        raise (ValueError if run.returncode == 2 else RuntimeError)(run.stderr)


def trial(seed: int, may_start_processes: bool = True) -> tuple[dict[str, Any], str | None]:
    """The spelling; and what is wrong, or `REFUSED`, or None."""
    if check := OTHER_LAWS.get(seed % 100):
        return {"law": check.__name__}, _in_a_folder(check, seed)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("aside").mkdir()
        spelling = Spelling(seed, Path(folder), may_start_processes)
        try:
            finding = _finding(spelling)
        except Exception as error:
            is_refusal = isinstance(error, ValueError | TypeError) and not spelling.calls()
            finding = f"{REFUSED}: {error}" if is_refusal else f"error after a call: {type(error).__name__}: {error}"
        return spelling.form, finding


def _finding(spelling: Spelling) -> str | None:
    form, stated, earlier = spelling.form, spelling.stated, spelling.form["earlier"]
    is_sampled = form["method"] == "sampling"
    first, then = None, {}
    if earlier == "a smaller budget":
        spelling.run(budget=spelling.options["budget"] // 2)
    elif earlier == "one side" and is_sampled and not spelling.runs:
        spelling.run(side="lower")
        then = {"budget": 200}
    elif earlier == "one number" and form["as"] != "a program":
        first, then = spelling.run(), {"response": "y"}
    elif earlier == "another processor" and form["method"] == "levels":
        first, then = spelling.run(), {"nudge": 2e-16}
    elif earlier == "the same":
        first = spelling.run()
    result, truth = spelling.run(**then), spelling.question()[1]

    for given in spelling.calls():
        if complaint := stated.complaint_about(given, spelling.typed()):
            return f"other values: {complaint}"
    if result.guarantee == "none" or not result.lower - 1e-12 * truth <= truth <= result.upper + 1e-12 * truth:
        return f"false guarantee: [{result.lower}, {result.upper}] for {truth}"
    if "budget" in then and not math.isfinite(result.upper - result.lower):
        return "lost work: the earlier question left a bound infinite"
    if first and (result.new_calls or not np.allclose([first.lower, first.upper], [result.lower, result.upper])):
        return f"lost work: {result.new_calls} new calls, and [{result.lower}, {result.upper}] on running again"
    if form["as"] == "a study" and not spelling.runs:
        return _after_export(spelling, result)
    return None


def _after_export(spelling: Spelling, result: lq.Result) -> str | None:
    _lipquant(spelling.folder, "export", "-o", "runs.csv")
    study = (spelling.folder / "study.toml").read_text().replace("journal.jsonl", "another.jsonl")
    again = spelling.command(f'known = "runs.csv"\n{study}')
    is_whole = set(map(tuple, result.points)) <= set(map(tuple, again.points[list(again.known_rows)]))
    return None if is_whole else "lost work: export did not come back whole"


def _in_a_folder(check: Any, seed: int) -> str | None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        try:
            result, truth = check({"confidence": 0.999, "seed": seed, "journal": "j.jsonl", "progress": False})
        except ValueError as error:
            return f"error: {error}"
    return (
        None if result.lower <= truth <= result.upper else f"false guarantee: {result.lower, result.upper} for {truth}"
    )


def a_rare_switch_is_restated(options: dict[str, Any]) -> tuple[lq.Result, float]:
    for p in (1e-4, 5e-4):
        law = lq.Joint([stats.bernoulli(p), stats.uniform(), stats.uniform()], np.eye(3))
        result = lq.probability(lambda x: x @ [10, 1, 1], law, 5, lipschitz="increasing", budget=100, **options)
    return result, p


def two_switches_are_correlated(options: dict[str, Any]) -> tuple[lq.Result, float]:
    law = lq.Joint([stats.bernoulli(0.5)] * 2, [[1, 0.97], [0.97, 1]], kind="pearson")
    return lq.probability(lambda x: abs(x[0] - x[1]), law, 0.5, budget=5_000, **options), (1 - 0.97) / 2


def a_skewed_law_is_quoted(options: dict[str, Any]) -> tuple[lq.Result, float]:
    rng = random.Random(options["seed"])
    name, family = rng.choice([("lognormal", stats.lognorm), ("gamma", stats.gamma), ("weibull", stats.weibull_min)])
    meant = family(rng.uniform(0.5, 2), shift := rng.choice([0, -3, 20]), rng.uniform(1, 9))
    law = lq.law(name, **rng.choice(list(forms.QUOTED.values()))(meant, shift))
    return lq.quantile(sum, law, ALPHA, lipschitz=1, tol=1e-6, progress=False), meant.ppf(ALPHA)


def a_parameter_has_a_value(options: dict[str, Any]) -> tuple[Any, float]:
    """A curve's bounds at one value, from a law whose parameter moves an input and sets a constant."""
    rng = random.Random(options["seed"])
    form, model = rng.choice(["dict", "named tuple", "Series"]), rng.choice([_by_name, _by_name_reversed])

    def law(size: float) -> Any:
        return forms.LAWS[form]({"b": size, "a": stats.uniform(size, 1)})

    question = rng.choice([{"threshold": 4.5}, {"event": "f > 4.5"}, {"event": {"not f <= 4.5": 0.9}}])
    how = rng.choice([options, {"lipschitz": {"a": 1, "b": 2}, "progress": False}])
    curve = lq.curve(model, law, over={"size": (1, 2)}, at=[1.25, 2], budget=60, **question, **how)
    return (curve[0] if isinstance(curve, lq.Curves) else curve).at(1.25), 0.25


def _by_name(a: float, b: float) -> float:
    return a + 2 * b


def _by_name_reversed(b: float, a: float) -> float:
    return a + 2 * b


#: The laws that a plane in uniform inputs cannot show, by the last digits of the seed.
OTHER_LAWS = dict.fromkeys(range(94, 98), a_skewed_law_is_quoted)
OTHER_LAWS |= dict.fromkeys(range(91, 94), a_parameter_has_a_value)
OTHER_LAWS |= {98: a_rare_switch_is_restated, 99: two_switches_are_correlated}
