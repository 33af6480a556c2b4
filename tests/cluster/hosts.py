"""A laptop, a scheduler and two workers, with no disk in common, and a study that they run until they are told."""

import collections
import time

from ..conftest import lines_of, wait_for
from .network import CUT_SECONDS

ADDRESS, BUDGET = "tcp://head:8786", 80
STUDY = f"""
alpha = 0.3
budget = {BUDGET}
confidence = 0.999
model = "model.py:f"
[inputs.a]
law = "uniform"
low = 0
high = 1
"""
MODEL = """
import os, time
from pathlib import Path

def f(a):
    with (Path.home() / "calls").open("a") as log:
        print(a, file=log)
    time.sleep(0 if (Path.home() / "hurry").exists() else 2)
    return 2 * a
"""
QUIET = "--no-dashboard --dashboard-address 127.0.0.1:0"


class Hosts:
    def __init__(self, network_of):
        self.network = network = network_of("laptop", "head", "left", "right")
        self.laptop, self.workers = network["laptop"], [network["left"], network["right"]]
        (self.laptop.home / "study.toml").write_text(STUDY)
        (self.laptop.home / "model.py").write_text(MODEL)
        self.start_scheduler()
        for worker in self.workers:  # One that loses its scheduler exits, and is started again as a Deployment's is.
            worker.start("sh", "-c", f"while :; do dask worker {ADDRESS} --nthreads 1 --no-nanny {QUIET}; done")

    def start_scheduler(self):
        self.scheduler = self.network["head"].start("dask", "scheduler", "--port", 8786, *QUIET.split())

    def calls(self, *workers):
        return [line for worker in workers or self.workers for line in lines_of(worker.home / "calls")]

    def repeats(self):
        return sum(count - 1 for count in collections.Counter(self.calls()).values())

    def wait_until_busy(self, *workers):
        """Until each has begun another call."""
        for worker, count in [(each, len(self.calls(each))) for each in workers or self.workers]:
            wait_for(lambda worker=worker, count=count: len(self.calls(worker)) > count)

    def cut_for_a_while(self, name):
        self.network.cut(name)
        time.sleep(CUT_SECONDS)
        self.network.join(name)

    def cut_the_cluster_in_turn(self):
        """The scheduler and one worker for a while, and the other for good. The run then ends."""
        for name in ("head", "left"):
            self.cut_for_a_while(name)
            self.wait_until_busy()
        self.network.cut("right")
        self.hurry()

    def hurry(self):
        for worker in self.workers:
            (worker.home / "hurry").touch()

    def assert_finished(self, result, repeats):
        assert result["lower"] <= 0.6 <= result["upper"] and (result["calls"], result["failures"]) == (BUDGET, 0)
        assert self.repeats() <= repeats, self.repeats()
