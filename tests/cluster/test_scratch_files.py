"""Scratch files, when two runs share one, and when a call hangs."""

import functools
import os
import signal
import subprocess
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.models.calls.claims import claim

OPTIONS = {"confidence": 0.9, "progress": False, "journal": False}


@pytest.mark.slow
def test_two_runs_do_not_overwrite_each_others_scratch_file(client, tmp_path):
    def f(x, gain, deck=tmp_path / "deck.txt"):
        deck.write_text(repr(float(gain * x[0])))
        time.sleep(0.03)
        return float(deck.read_text())

    def run(gain):
        return lq.quantile(functools.partial(f, gain=gain), [stats.uniform()], 0.5, budget=30, client=client, **OPTIONS)

    with ThreadPoolExecutor() as pool:
        for gain, result in zip((1, 3), pool.map(run, (1, 3)), strict=True):
            assert np.array_equal(result.values, gain * result.points[:, 0])


def test_a_claim_delays_another_run_unless_its_process_has_gone(tmp_path):
    first = claim(deck := str(tmp_path / "deck.txt"), "one")
    with ThreadPoolExecutor() as pool:
        pool.submit(claim, deck, "one").result().unlink()
        waiting = pool.submit(claim, deck, "two")
        time.sleep(0.2)
        assert not waiting.done()
        stale = first.rename(first.with_name(first.name.replace(f"-{os.getpid()}-", f"-{2**22 + 1}-")))
        waiting.result().unlink()
    assert not stale.exists()


@pytest.mark.slow
def test_calls_in_folders_of_their_own_are_kept_though_another_call_hangs(tmp_path):
    def f(x):
        (case := tmp_path / f"case_{uuid.uuid4().hex}").mkdir()
        (case / "deck.txt").write_text("")
        try:
            (tmp_path / "hung").mkdir()
            threading.Event().wait()
        except FileExistsError:
            time.sleep(0.2)
        (case / "done").mkdir()
        return x[0]

    def interrupt():
        while len(list(tmp_path.glob("*/done"))) < 6:
            time.sleep(0.05)
        os.kill(os.getpid(), signal.SIGINT)

    journal = tmp_path / "journal.jsonl"
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Importing dask-jobqueue replaces it.
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        lq.quantile(f, [stats.uniform()], 0.5, budget=200, workers=2, **OPTIONS | {"journal": journal})
    assert journal.read_text().count('"y"') >= len(list(tmp_path.glob("*/done"))) - 2 >= 4


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["; rm -f out.txt", ""], ids=["by the shell", "by Python"])
def test_a_scratch_file_is_noticed_though_it_is_deleted(tmp_path, monkeypatch, ending):
    def f(x):
        command = f"echo {x[0]:.17g} > out.txt; sleep 0.05; cat out.txt; sleep 0.1{ending}"
        y = float(subprocess.run(command, shell=True, capture_output=True).stdout or 0)
        if not ending:
            Path("out.txt").unlink(missing_ok=True)
        return y

    monkeypatch.chdir(tmp_path)
    result = lq.quantile(f, [stats.uniform()], 0.5, budget=16, workers=2, **OPTIONS)
    assert np.array_equal(result.values, result.points[:, 0])
