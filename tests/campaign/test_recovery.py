"""A run that was given no journal, and one that is interrupted on many slots, lose next to no finished call."""

import re
import signal
import subprocess
import sys

import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.campaign import recorder

from ..conftest import lines_of, wait_for

OPTIONS = {"confidence": 0.9, "budget": 30, "progress": False}


@pytest.fixture
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("LIPQUANT_STATE_DIR", str(tmp_path / "state"))
    monkeypatch.setattr(recorder, "WORTH_KEEPING_SECONDS", 1e-4)
    return lambda: list(tmp_path.glob("state/*/*"))


def interrupting(now):
    raise KeyboardInterrupt


def test_the_recovery_journal_resumes_only_if_it_is_named(state):
    with pytest.raises(KeyboardInterrupt) as caught:
        lq.quantile(stats.norm.cdf, stats.norm(), 0.5, **OPTIONS | {"progress": interrupting})
    (journal,), made = state(), caught.value.partial.calls
    assert journal.stat().st_mode & 0o777 == 0o600 and str(journal) in caught.value.__notes__[-1]
    fresh = lq.quantile(stats.norm.cdf, stats.norm(), 0.5, **OPTIONS)
    resumed = lq.quantile(stats.norm.cdf, stats.norm(), 0.5, journal=journal, **OPTIONS)
    assert (fresh.new_calls, resumed.new_calls, resumed.notes, state()) == (30, 30 - made, (), [journal])
    assert (resumed.lower, resumed.upper) == (fresh.lower, fresh.upper)


def test_the_calls_of_a_coarse_model_are_kept_until_the_run_of_f_ends(state):
    def run(f, **options):
        return lq.quantile(f, stats.norm(), 0.5, **OPTIONS, **options)

    with pytest.raises(lq.EvaluationError) as caught:
        run(lambda x: 1 / 0, coarse=stats.norm.cdf, coarse_budget=20)
    (journal,) = [path for path in state() if f"coarse={str(path)!r}" in caught.value.__notes__[-1]]
    assert run(stats.norm.cdf, coarse=journal).coarse_calls == 20
    before = state()
    run(stats.norm.cdf, coarse=stats.norm.cdf, coarse_budget=20)
    assert state() == before


def test_it_can_be_turned_off(state):
    with pytest.raises(KeyboardInterrupt):
        lq.quantile(stats.norm.cdf, stats.norm(), 0.5, journal=False, **OPTIONS | {"progress": interrupting})
    assert not state()


SCRIPT = """
import sys, time
import lipquant_dask as lq
from scipy import stats

def f(x):
    time.sleep(0.4)
    with open(LOG, "a") as log:
        print(file=log)
    return x.sum()

if __name__ == "__main__":
    LOG = sys.argv[1]
    lq.quantile(f, [stats.uniform()] * {d}, 0.5, lipschitz=9, budget=20_000, progress=False, {options})
"""


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_script_that_is_ended_keeps_its_calls(processes, tmp_path, how):
    (tmp_path / "s.py").write_text(SCRIPT.format(d=3, options=""))
    script = processes.start(sys.executable, "s.py", log := tmp_path / "calls", cwd=tmp_path, stderr=subprocess.PIPE)
    wait_for(lambda: len(lines_of(log)) > 10)
    script.send_signal(how)
    with open(re.search(r"kept in (\S+\.jsonl)", script.communicate()[1])[1]) as journal:
        assert sum('"y"' in line for line in journal) >= len(lines_of(log)) - 1


@pytest.mark.slow
def test_ctrl_c_in_a_large_level_loses_about_one_call_for_each_slot(processes, tmp_path):
    scheduler = processes.scheduler()
    processes._dask("worker", "--nthreads", "16", "--no-nanny")
    (tmp_path / "s.py").write_text(SCRIPT.format(d=9, options=f"client={str(scheduler)!r}, journal='j'"))
    script = processes.start(sys.executable, "s.py", log := tmp_path / "calls", cwd=tmp_path)
    wait_for(lambda: len(lines_of(log)) > 100)
    script.send_signal(signal.SIGINT)
    script.wait(60)
    lost = len(lines_of(log)) - sum('"y"' in line for line in lines_of(tmp_path / "j"))
    assert lost <= 16
