"""Separate scheduler, worker and submitter processes, each in a folder of its own."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, Security
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.cluster import queries
from lipquant_dask.errors import ClusterError
from lipquant_dask.models.calls.parcel import Parcel
from lipquant_dask.storage import journal

from ..conftest import ROOT, is_gone, lines_of, lipquant, strict_json, wait_for

STUDY = """
alpha = 0.3
budget = 60
lipschitz = 4
[model]
function = "model.py:f"
files = ["offset.txt"]
[inputs.a]
law = "uniform"
low = 0
high = 1
"""
MODEL = """
import time
from pathlib import Path

def f(a):
    from helpers.factor import FACTOR
    with open({log!r}, "a") as log:
        print(a, file=log)
    time.sleep({seconds})
    return FACTOR * a + float(Path("offset.txt").read_text())
"""


def submit_and_vanish(folder, scheduler, factor=2, seconds=0, *flags):
    (laptop := folder / "laptop" / "helpers").mkdir(parents=True)
    (laptop / "factor.py").write_text(f"FACTOR = {factor}")
    for name, text in {
        "study.toml": STUDY,
        "model.py": MODEL.format(log=str(folder / "calls"), seconds=seconds),
        "offset.txt": "10",
    }.items():
        (laptop.parent / name).write_text(text)
    run = lipquant("submit", "study.toml", "--scheduler", scheduler, *flags, cwd=laptop.parent)
    shutil.rmtree(laptop.parent)
    return run.stdout.split()[-1]


def collect(name, scheduler, folder):
    return strict_json(lipquant("result", name, "--scheduler", scheduler, "--json", "--wait", cwd=folder).stdout)


@pytest.mark.slow
def test_two_runs_outlive_their_laptop_on_one_late_worker(processes, tmp_path):
    scheduler = processes.scheduler()
    names = {factor: submit_and_vanish(tmp_path, scheduler, factor) for factor in (2, 3)}
    assert lipquant("status", "--scheduler", scheduler, cwd=tmp_path).stdout.count("queued") == 2
    assert "no result yet" in lipquant("result", names[2], "--scheduler", scheduler, cwd=tmp_path, code=6).stderr
    processes.worker()
    for factor, name in names.items():
        result = collect(name, scheduler, tmp_path)
        assert result["lower"] <= 10 + 0.3 * factor <= result["upper"] <= result["lower"] + 0.1
    processes.started[-1].kill()
    with Client(scheduler_file=str(scheduler), set_as_default=False) as client:
        median = lq.attach(names[3], client).result().rebound(alpha=0.5)
        assert median.lower <= 11.5 <= median.upper
        with pytest.raises(ValueError, match="Did you mean"):
            lq.attach(names[3][:-1], client)


@pytest.mark.slow
def test_the_drivers_worker_dies_more_often_than_dask_allows(processes, tmp_path):
    scheduler, log = processes.scheduler(), tmp_path / "calls"
    name = submit_and_vanish(tmp_path, scheduler, 2, 0.2)
    for stop in ("kill", "terminate", "kill", "kill", "kill"):
        worker, seen = processes.worker(), len(lines_of(log))
        wait_for(lambda seen=seen: len(lines_of(log)) >= seen + 4)
        getattr(worker, stop)()
        worker.wait()
    processes.worker()
    result = collect(name, scheduler, tmp_path)
    unbroken = lq.quantile(lambda x: 2 * x[0] + 10, stats.uniform(), 0.3, lipschitz=4, budget=60, progress=False)
    assert (result["lower"], result["upper"], result["calls"]) == (unbroken.lower, unbroken.upper, unbroken.calls)
    assert len(lines_of(log)) <= result["calls"] + 2 * 5


@pytest.mark.slow
@pytest.mark.parametrize("is_named", [True, False])
def test_a_run_survives_its_scheduler(processes, tmp_path, is_named):
    flags = ("--journal", tmp_path / "shared.jsonl") * is_named
    name = submit_and_vanish(tmp_path, processes.scheduler(), 2, 0.1, *flags)
    worker = processes.worker()
    wait_for(lambda: len(lines_of(tmp_path / "calls")) > 14)
    worker.kill()  # Otherwise the run might end while its status is read.
    status = lipquant("status", name, "--scheduler", processes.scheduler_file, cwd=tmp_path).stdout
    journal = Path(re.search(r"Its calls are \w+ in [^/]*(.*)", status)[1])
    assert len(lines_of(journal)) > 10 and (is_named or journal.stat().st_mode & 0o777 == 0o600)
    processes.close()
    processes.scheduler_file.unlink()
    name = submit_and_vanish(tmp_path, processes.scheduler(), 2, 0.1, *flags)
    processes.worker()
    result = collect(name, processes.scheduler_file, tmp_path)
    assert 0 < result["new_calls"] <= result["calls"] - 10
    assert journal.exists() == is_named != (tmp_path / f"{name}.journal.jsonl").exists()


@pytest.mark.slow
def test_a_run_is_forgotten_only_once_its_calls_are_saved(client, tmp_path):
    flags = "--scheduler", client.scheduler.address
    lipquant("init", cwd=tmp_path)
    for name in ("kept", "dropped"):
        lipquant("submit", "--name", name, "--budget", 9, *flags, cwd=tmp_path)
        wait_for(lambda name=name: lq.attach(name, client).status().state == "finished")
        assert "have not been saved" in lipquant("forget", name, *flags, cwd=tmp_path, code=2).stderr
    lipquant("forget", "dropped", "--force", *flags, cwd=tmp_path)
    assert "study.journal.jsonl" in lipquant("result", "kept", *flags, cwd=tmp_path).stderr
    lipquant("forget", "kept", *flags, cwd=tmp_path)
    assert strict_json(lipquant("run", "--budget", 9, "--json", cwd=tmp_path).stdout)["new_calls"] == 0


@pytest.mark.slow
def test_a_result_that_python_collects_is_saved_as_a_journal(client):
    options = {"lipschitz": 1, "budget": 9, "progress": None}
    (run := lq.submit(np.sum, stats.uniform(), 0.4, client=client, **options)).result()
    journal = run.status().saved.partition(":")[2]
    run.forget()
    assert lq.quantile(np.sum, stats.uniform(), 0.4, journal=journal, **options).new_calls == 0


@pytest.mark.slow
def test_an_unnamed_journal_of_another_model_is_passed_over(client, tmp_path):
    def f(x):
        return x[0] * float((tmp_path / "k").read_text())

    runs = []
    for k in (1, 2):
        (tmp_path / "k").write_text(str(k))
        runs.append(lq.submit(f, stats.uniform(), 0.5, lipschitz=2, budget=9, client=client))
        wait_for(lambda: runs[-1].status().state not in ("queued", "running"))
    assert [each.result().value for each in runs] == [0.5, 1]


@pytest.mark.slow
def test_cancel_ends_the_calls_and_keeps_what_finished(client, tmp_path):
    def f(x):
        if x[0] != 0.5:
            (tmp_path / str(os.getpid())).touch()
            subprocess.run(["sleep", "600"])
        return x[0]

    run = lq.submit(f, stats.uniform(), 0.5, lipschitz=1, budget=99, client=client, name="slow")
    wait_for(lambda: len(list(tmp_path.iterdir())) == 2)
    assert (run.status().state, run.status().progress.calls) == ("running", 1)
    with pytest.raises(TimeoutError):
        run.result(timeout=0)
    lipquant("cancel", "slow", "--scheduler", client.scheduler.address, cwd=tmp_path)
    assert (run.result().status, run.result().values.tolist(), run.status().state) == ("stopped", [0.5], "cancelled")
    assert all(is_gone(int(path.name)) for path in tmp_path.iterdir())


@pytest.mark.slow
def test_a_run_cancelled_with_no_worker_still_gives_its_evaluations(processes, tmp_path):
    scheduler = processes.scheduler()
    name, worker = submit_and_vanish(tmp_path, scheduler, 2, 0.2), processes.worker()
    wait_for(lambda: len(lines_of(tmp_path / "calls")) > 6)
    worker.kill()
    lipquant("cancel", name, "--scheduler", scheduler, cwd=tmp_path)
    flags = "--scheduler", scheduler, "--json", "--wait", "--into", "home.jsonl"
    result = strict_json(lipquant("result", name, *flags, cwd=tmp_path).stdout)
    assert result["status"] == "stopped"
    assert (
        sum('"y"' in line for line in lines_of(tmp_path / "home.jsonl"))
        == result["calls"]
        >= len(lines_of(tmp_path / "calls")) - 2
    )


@pytest.mark.slow
def test_a_failed_run_shows_its_error(client, tmp_path):
    run = lq.submit(
        lambda x: x[0] if x[0] < 0.8 else os.abort(), stats.uniform(), threshold=0.5, budget=99, client=client
    )
    with pytest.raises(lq.EvaluationError, match="signal 6") as caught:
        run.result()
    assert 0.5 in caught.value.partial.values
    assert (
        "signal 6" in lipquant("result", run.name, "--scheduler", client.scheduler.address, cwd=tmp_path, code=3).stderr
    )


@pytest.mark.slow
def test_a_law_from_a_local_module_travels(client, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_law.py").write_text(
        "class Law:\n    box = 0, 1\n    def mass(self, a, b):\n        return (b * b - a * a)[:, 0]\n"
    )
    result = lq.submit(np.sum, __import__("my_law").Law(), 0.25, lipschitz=1, tol=0.01, client=client).result()
    assert result.lower <= 0.5 <= result.upper


def test_a_missing_package_is_named_before_any_work_is_sent(client, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("site.getusersitepackages", lambda: str(tmp_path))
    (tmp_path / "installed_only_here.py").write_text("def f(x):\n    return x[0]\n")
    with pytest.raises(ClusterError, match=r"On worker .*installed_only_here is missing"):
        lq.submit(__import__("installed_only_here").f, stats.uniform(), 0.5, budget=3, client=client)


def test_another_python_is_named_before_any_work_is_sent(client, monkeypatch):
    client.run(
        exec, "import platform; platform.real, platform.python_version = platform.python_version, lambda: '3.99.0'"
    )
    try:
        with pytest.raises(ClusterError, match=r"Python is 3\.99\.0 there"):
            lq.submit(np.sum, stats.uniform(), 0.5, budget=3, client=client)
    finally:
        client.run(exec, "import platform; platform.python_version = platform.real")
    parcel = Parcel(np.sum)
    parcel.python = (3, 99)
    with pytest.raises(ClusterError, match=r"sent from Python 3\.99"):
        parcel.load()


@pytest.mark.slow
def test_tls(processes, tmp_path):
    security = Security.temporary()
    (cert := tmp_path / "cert.pem").write_text(security.tls_ca_file)
    (key := tmp_path / "key.pem").write_text(security.tls_client_key)
    flags = "--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key
    scheduler = processes.scheduler(*flags)
    processes.worker(*flags)
    name = submit_and_vanish(tmp_path, scheduler, 2, 0, *flags)
    assert "Certified" in lipquant("result", name, "--wait", "--scheduler", scheduler, *flags, cwd=tmp_path).stdout
    assert "TLS" in lipquant("status", "--scheduler", scheduler, cwd=tmp_path, code=5).stderr


@pytest.mark.slow
def test_the_example(client, tmp_path):
    command = [sys.executable, ROOT / "examples" / "submit.py", client.scheduler.address]
    name = subprocess.check_output(command, cwd=tmp_path, text=True).strip()
    assert subprocess.check_output([*command, name], cwd=tmp_path, text=True).count("Certified") == 2
    result = lq.attach(name, client).result()
    assert result.lower <= stats.rayleigh.ppf(0.9) <= result.upper


@pytest.mark.slow
def test_the_name_of_a_forgotten_run_serves_again(processes):
    with Client(scheduler_file=str(processes.scheduler()), set_as_default=False) as client:
        options = {"lipschitz": 1, "budget": 9, "client": client, "name": "same"}
        (first := lq.submit(np.sum, stats.uniform(), 0.5, **options)).cancel()
        first.forget()
        second = lq.submit(np.sum, stats.uniform(10), 0.5, **options)
        processes.worker("--nthreads", "2")
        result = second.result(timeout=60)
        assert (result.value, result.new_calls) == (10.5, result.calls)


@pytest.mark.slow
def test_an_error_that_resembles_a_lost_connection_ends_the_run(client):
    submitter = os.getpid()

    class Uniform:
        box = [0], [1]

        def mass(self, lower, upper):
            if os.getpid() != submitter:
                raise OSError("the table of masses cannot be read")
            return np.prod(upper - lower, axis=1)

    run = lq.submit(np.sum, Uniform(), 0.5, lipschitz=1, budget=9, client=client)
    with pytest.raises(Exception, match="table of masses"):
        run.result(timeout=60)


@pytest.mark.slow
def test_one_silent_worker_does_not_hide_the_answers_of_the_others(processes, monkeypatch):
    monkeypatch.setattr(queries, "ANSWER_SECONDS", 2)
    with Client(scheduler_file=str(processes.scheduler()), set_as_default=False) as client:
        silent, other = processes.worker(), processes.worker()
        client.wait_for_workers(2)
        silent.send_signal(signal.SIGSTOP)
        assert list(queries.ask_workers(client, os.getpid).values()) == [other.pid]


@pytest.mark.slow
def test_a_command_that_is_terminated_cleans_up_as_after_ctrl_c(processes, tmp_path):
    name = submit_and_vanish(tmp_path, scheduler := processes.scheduler())
    waiting = processes.start("lipquant", "result", name, "--wait", "--scheduler", scheduler, stderr=subprocess.PIPE)
    assert "Waiting for a worker" in waiting.stderr.readline()
    waiting.terminate()
    assert "Interrupted" in waiting.communicate()[1] and waiting.returncode == 143


@pytest.mark.slow
def test_collecting_saves_the_calls_that_the_result_did_not_use(client):
    def f(x):
        return np.sin(3 * x[0]) + x[1]

    options = {"law": [stats.uniform()] * 2, "alpha": 0.9, "lipschitz": 4, "client": client}
    first = lq.submit(f, budget=100, **options).outcome(60)  # This leaves the journal on its worker.
    second = lq.submit(f, budget=9, **options)
    assert second.result(timeout=60).calls == 9 < first.calls
    assert len(journal.read(Path(second.status().saved.partition(":")[2])).table.values) == first.calls


@pytest.mark.slow
def test_collecting_saves_the_calls_of_a_coarse_model(client, tmp_path):
    options = {"method": "kriging", "rtol": 0.4, "coarse": lambda x: x[0] + 0.1, "coarse_budget": 40, "client": client}
    run = lq.submit(lambda x: x[0] + x[1] / 9, [stats.norm()] * 2, threshold=3, **options)
    result = run.result(timeout=120)
    path = Path(run.status().saved.partition(":")[2]).with_suffix(".coarse.jsonl")
    assert len(journal.read(path).table.values) == result.coarse_calls > 0
    other = lq.submit(lambda x: x[0] + x[1] / 9, [stats.norm()] * 2, threshold=3, **options | {"seed": 1})
    (saved := tmp_path / "j.coarse.jsonl").write_bytes(path.read_bytes())
    other.save(outcome := other.outcome(120), None, tmp_path / "j.jsonl")
    assert len(journal.read(saved).table.values) >= result.coarse_calls + outcome.coarse_calls - 2
