"""Clusters that grow, and schedulers that come late or come back."""

import ctypes
import json
import subprocess
import time

import pytest
from distributed import Client, get_worker
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.cluster import registry, scheduler

from ..conftest import lines_of, lipquant, local_cluster, strict_json, wait_for

pytestmark = pytest.mark.slow
METHODS = {
    "levels": {"lipschitz": 2},
    "envelope": {"lipschitz": 2, "method": "envelope"},
    "sampling": {"confidence": 0.9},
    "kriging": {"method": "kriging"},
}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_grows_a_cluster_from_nothing_and_keeps_it(method):
    def f(x):
        time.sleep(0.5)
        return {"y": x[0] + x[1], "worker": get_worker().name}

    with local_cluster(n_workers=0, threads_per_worker=1, processes=False, protocol="tcp://") as cluster:
        cluster.adapt(maximum=4, interval="100ms")
        options = {"budget": 40, "response": "y", "client": cluster, **METHODS[method]}
        result = lq.quantile(f, [stats.uniform()] * 2, 0.9, progress=lambda _: time.sleep(0.5), **options)
        assert set(result.responses["worker"]) == {0, 1, 2, 3}
        wait_for(lambda: not cluster.scheduler.workers)


def test_a_late_worker_whose_call_holds_the_gil_delays_no_other_value(processes, tmp_path):
    def f(x):
        if get_worker().name == "late":
            (tmp_path / "held").touch()
            ctypes.PyDLL(None).sleep(8)
            (tmp_path / "seen").write_text(str((tmp_path / "journal").read_text().count("\n")))
        while x[0] != 0.5 and not (tmp_path / "held").exists():
            time.sleep(0.05)
        time.sleep(0.1)
        return x[0]

    address = processes.scheduler()
    processes.worker()
    options = {"confidence": 0.9, "budget": 12, "client": address, "journal": tmp_path / "journal"}
    with Client(scheduler_file=str(address), set_as_default=False) as client:
        client.wait_for_workers(1)
    processes.worker("--name", "late", "--preload", "import time; time.sleep(3)")
    lq.quantile(f, stats.uniform(), 0.5, progress=False, **options)
    assert int((tmp_path / "seen").read_text()) >= 7


def test_a_superseded_driver_cannot_let_go_of_a_call(client):
    old, key = scheduler.Holder("fenced", 1), (f"{scheduler.CALLS}x", 0)
    client.register_plugin(scheduler.Steward())
    client.set_metadata([registry.DRIVERS, "fenced"], 1)
    assert client.run_on_scheduler(scheduler.hold, old, [(key, b"")])
    client.set_metadata([registry.DRIVERS, "fenced"], 2)
    client.run_on_scheduler(scheduler.let_go, old, [key])
    assert not client.run_on_scheduler(scheduler.hold, old, [(key, b"")])
    assert client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.task_metadata[scheduler.HELD])) == 1


def test_a_run_waits_for_a_late_scheduler_and_goes_on_after_its_restart(processes, tmp_path):
    lipquant("init", cwd=tmp_path)
    model = tmp_path / "model.py"
    slow = "lambda load, length: __import__('time').sleep(0.4) or deflection(load, length)"
    model.write_text(f"{model.read_text()}\nslow = {slow}")
    study = tmp_path / "study.toml"
    study.write_text(study.read_text().replace("model.py:deflection", "model.py:slow"))
    flags = "--scheduler", processes.scheduler_file, "--connect", 120, "--budget", 14, "--json"
    driver = processes.start("lipquant", "run", *flags, cwd=tmp_path, stdout=subprocess.PIPE)
    wait_for(lambda: "yet. Waiting" in (processes.folder / "process-0.log").read_text())
    for count in (6, 14):
        processes.scheduler()
        first, worker = processes.started[-1], processes.worker()
        wait_for(lambda count=count: sum('"y"' in line for line in lines_of(tmp_path / "study.journal.jsonl")) >= count)
        if count == 6:
            first.kill(), worker.kill()
            processes.scheduler_file.unlink()
    result = strict_json(driver.communicate()[0])
    assert (result["certified"], result["calls"], result["new_calls"]) == (True, 14, 14)


def test_submit_gives_a_script_the_runs_name(client, tmp_path):
    lipquant("init", cwd=tmp_path)
    flags = "--scheduler", client.scheduler.address, "--json"
    name = json.loads(lipquant("submit", "--budget", 2, *flags, cwd=tmp_path).stdout)["name"]
    assert lq.attach(name, client).result(120).calls == 2
