"""A submitted run, with each host cut off in turn."""

import subprocess
import time

import pytest

from ..conftest import strict_json, wait_for
from .hosts import ADDRESS, Hosts

pytestmark = pytest.mark.slow
FLAGS = "--scheduler", ADDRESS, "--connect", 60, "--json"


def submitted(hosts, *flags):
    """The process that waits for its result."""
    name = strict_json(hosts.laptop.run("lipquant", "submit", *FLAGS).stdout)["name"]
    waiting = hosts.laptop.start("lipquant", "result", name, "--wait", *FLAGS, *flags, stdout=subprocess.PIPE)
    # It has one connection for Dask's own stream, and another once it asks about the run.
    wait_for(lambda: hosts.laptop.run("ss", "-Htn", "state", "established").stdout.count("\n") > 1)
    time.sleep(2)
    return waiting


def test_each_host_is_cut_off_for_a_while_and_then_a_worker_for_good(network_of):
    hosts = Hosts(network_of)
    waiting = submitted(hosts)
    hosts.wait_until_busy()
    hosts.cut_for_a_while("laptop")
    assert not hosts.repeats()
    hosts.cut_the_cluster_in_turn()
    hosts.assert_finished(strict_json(waiting.communicate(timeout=120)[0]), repeats=8)
    assert "Waiting for it for up to 600 s" in hosts.laptop.log_of(waiting)


def test_it_ends_without_its_laptop_which_gives_up_in_plain_words(network_of):
    """To the laptop, a scheduler that is gone for good is the same as a link that is."""
    hosts = Hosts(network_of)
    waiting = submitted(hosts, "--reconnect", 3)
    wait_for(lambda: len(hosts.calls()) > 4)
    hosts.network.cut("laptop")
    hosts.hurry()
    assert "did not come back in 3 s" in strict_json(waiting.communicate(timeout=120)[0])["message"]
    head = hosts.network["head"]
    (name,) = (each["name"] for each in strict_json(head.run("lipquant", "status", *FLAGS).stdout)["runs"])
    hosts.assert_finished(strict_json(head.run("lipquant", "result", name, "--wait", *FLAGS).stdout), repeats=0)
