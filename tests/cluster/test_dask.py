"""Real worker processes."""

import contextlib
import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.errors import ClusterError

from ..conftest import assert_clean, lines_of, local_cluster, wait_for

SQUARE = [stats.uniform()] * 2


def run(f=lambda x: np.sin(3 * x[0]) + x[1], **options):
    return lq.quantile(f, SQUARE, 0.9, **{"lipschitz": 4, "budget": 100, "progress": False} | options)


def assert_same_bits(one, other):
    assert one.history == other.history
    assert one.points.tobytes() == other.points.tobytes()
    assert one.values.tobytes() == other.values.tobytes()


@pytest.mark.parametrize(
    "options", [{"budget": 3000}, {"budget": 1000, "lipschitz": None}, {"method": "envelope", "budget": 20, "batch": 8}]
)
def test_serial_and_parallel_give_the_same_bits(client, options):
    assert_same_bits(run(client=client, **options), run(**options))
    assert_clean(client)


def test_every_form_of_client(client, tmp_path):
    # `write_scheduler_file` fails once the workers have metrics, whose keys are tuples.
    (file := tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    for form in (client.cluster, client.scheduler.address, file, str(file)):
        assert_same_bits(run(client=form), run())
    assert_clean(client)


def test_the_active_client_is_used_and_calls_are_spread(client):
    def f(x):
        time.sleep(0.02)
        return {"y": x[0], "process": os.getpid()}

    with Client(client.cluster):
        result = run(f, response="y")
    assert set(result.responses["process"]) == set(client.run(os.getpid).values())


def test_vectorized(client):
    assert_same_bits(run(lambda x: x[:, 0] + x[:, 1], vectorized=True, client=client), run(lambda x: x[0] + x[1]))


def test_f_is_loaded_once_for_each_slot(client, tmp_path):
    log = tmp_path / "loads"

    def load():
        with log.open("a") as file:
            file.write("loaded\n")
        return np.sum

    class Heavy:
        __call__ = None

        def __reduce__(self):
            return load, ()

    run(Heavy(), client=client, budget=1000)
    assert len(lines_of(log)) == sum(client.nthreads().values())


def test_a_module_that_the_workers_lack_travels(client, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "only_here.py").write_text("def f(x):\n    from parts.lazy import SLOPE\n    return SLOPE * x[0]\n")
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "lazy.py").write_text("SLOPE = 3\n")
    result = run(__import__("only_here").f, client=client, budget=9)
    np.testing.assert_array_equal(result.values, 3 * result.points[:, 0])


def test_an_exception_comes_back_with_its_point_and_traceback(client):
    def fragile(x):
        return 1 / int(x[0] < 0.9) * x[0]

    with pytest.raises(lq.EvaluationError, match="ZeroDivisionError") as caught:
        run(fragile, client=client)
    error = caught.value
    assert error.point[0] > 0.9
    assert "in fragile" in error.traceback
    assert len(error.partial.values) >= 9
    assert error.partial.lower <= 0.9 <= error.partial.upper
    assert_clean(client)


def test_calls_that_turn_slow_are_not_held_back_in_one_partition(client, tmp_path):
    """The last level is sized for quick calls. In it, one call is slow, and the next waits to see it journalled."""
    journal, slow, waiting = tmp_path / "journal.jsonl", *run().points[9:11].tolist()

    def f(x):
        time.sleep(1.2 * (x.tolist() == slow))
        for _ in range(600 * (x.tolist() == waiting)):
            if str(slow) in journal.read_text():
                break
            time.sleep(0.05)
        assert x.tolist() != waiting or str(slow) in journal.read_text()
        return np.sin(3 * x[0]) + x[1]

    assert_same_bits(run(f, client=client, journal=journal), run())


def test_an_f_that_cannot_travel_is_refused(client):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent"):
        run(lambda x: lock.locked(), client=client)


@pytest.mark.slow
def test_a_script_with_no_main_guard_and_local_workers(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, lipquant_dask as lq\nfrom scipy import stats\nprint('started')\nme = os.getpid()\n"
        "r = lq.quantile(lambda x: x[0] + (os.getpid() == me), stats.uniform(), 0.3, tol=1e-3, workers=2)\n"
        "print(round(r.value, 2))"
    )
    output = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert output.stdout == "started\n0.3\n"
    assert all(line.startswith("lipquant: ") for line in output.stderr.splitlines()), output.stderr


@pytest.mark.slow
def test_an_empty_cluster_is_waited_for_and_batches_follow_its_size(caplog):
    def grow(now):
        if now.calls == 3:
            cluster.scale(2)
            cluster.wait_for_workers(2)

    def start_one():
        wait_for(lambda: "Waiting for a worker" in caplog.text)
        cluster.scale(1)

    with local_cluster(n_workers=0, threads_per_worker=3) as cluster:
        threading.Thread(target=start_one).start()
        with caplog.at_level(logging.WARNING, "lipquant_dask"):
            result = run(client=cluster, method="envelope", budget=15, progress=grow)
    assert "Waiting for a worker" in caplog.text
    assert [each.calls for each in result.history] == [3, 9, 15]


def test_resources_limit_the_calls_at_once(tmp_path):
    def exclusive(x):
        (tmp_path / "taken").mkdir()
        time.sleep(0.05)
        (tmp_path / "taken").rmdir()
        return x[0]

    with local_cluster(n_workers=1, threads_per_worker=4, resources={"licence": 1}) as cluster:
        assert run(exclusive, client=cluster, resources={"licence": 1}, budget=9).calls == 9


@pytest.mark.slow
def test_an_unreachable_scheduler_fails(processes):
    scheduler = processes.scheduler()
    processes.started[0].kill()
    with pytest.raises(ClusterError, match="No scheduler answers"):
        run(client=scheduler)


@pytest.mark.slow
def test_workers_that_die_again_and_again_cost_only_their_calls_in_flight(processes, tmp_path):
    log = tmp_path / "calls"

    def slow(x):
        with log.open("a") as file:
            file.write(f"{x.tolist()}\n")
        time.sleep(0.1)
        return np.sin(3 * x[0]) + x[1]

    def kill_workers():
        for _ in range(5):
            worker, seen = processes.worker(), len(lines_of(log))
            wait_for(lambda seen=seen: len(lines_of(log)) >= seen + 4)
            worker.kill()
        processes.worker()

    scheduler = processes.scheduler()
    (killer := threading.Thread(target=kill_workers)).start()
    result = run(slow, client=scheduler)
    killer.join()
    assert_same_bits(result, run())
    assert result.calls == len(set(lines_of(log))) >= len(lines_of(log)) - 2 * 5


def test_an_f_that_changes_its_folder_gets_its_own_values(client, tmp_path):
    def f(x):
        with tempfile.TemporaryDirectory(dir=tmp_path) as folder, contextlib.chdir(folder):
            Path("deck").write_text(repr(float(x[0])))
            time.sleep(0.02)
            return float(Path("deck").read_text())

    before = client.run(os.getcwd)
    result = lq.quantile(f, stats.uniform(), 0.5, confidence=0.9, budget=40, client=client, progress=False)
    assert result.values.tolist() == result.points[:, 0].tolist() and client.run(os.getcwd) == before
