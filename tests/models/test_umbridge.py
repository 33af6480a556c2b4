"""A real UM-Bridge server, on loopback."""

import http.server
import json
import socket
import sys
import threading

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.errors import ClusterError, CommandError, JournalError, ServerError

from ..conftest import free_ports, lipquant, package, strict_json

pytestmark = pytest.mark.slow
SQUARE = [stats.uniform()] * 2
SERVER = """
import functools, os, sys, time
import umbridge
from aiohttp import web

class Plane(umbridge.Model):
    def get_input_sizes(self, config): return [1, 1]
    def get_output_sizes(self, config): return [config.get("outputs", 1)]
    def supports_evaluate(self): return True
    def supports_gradient(self): return True
    def gradient(self, out_wrt, in_wrt, x, sens, config):
        if x[0][0] > 0.8:
            time.sleep(config.get("gradient_seconds", 0))
        return [sum(a * b for a, b in zip(sens, [[float(sys.argv[2]), 1], [1, 0]][in_wrt]))]
    def __call__(self, x, config):
        if x[0][0] > 0.8 and "far" in config:
            eval(config["far"])
        return [[float(sys.argv[2]) * x[0][0] + x[1][0], x[0][0]][: config.get("outputs", 1)]]

web.run_app = functools.partial(web.run_app, host="127.0.0.1")  # It would listen on every address.
umbridge.serve_models([Plane("forward")], int(sys.argv[1]), max_workers=4)
"""


@pytest.fixture
def server(processes):
    package("umbridge")
    port = free_ports(1)[0]

    def start(slope=1):
        return processes.start(sys.executable, "-c", SERVER, port, slope)

    start.url = f"http://127.0.0.1:{port}"
    return start


def run(f, **options):
    return lq.quantile(f, SQUARE, 0.9, **{"lipschitz": 3, "budget": 9, "progress": False} | options)


def test_a_study_waits_for_its_server_and_reads_two_responses(server, tmp_path):
    model = f'url = "{server.url}/"\nname = "forward"\nconfig.outputs = 2\nresponses = ["sum", "first"]\npatience = 60'
    inputs = "".join(f'[inputs.{name}]\nlaw = "uniform"\nlow = 0\nhigh = 1\n' for name in "ab")
    (tmp_path / "study.toml").write_text(f"alpha = 0.9\nbudget = 9\nlipschitz = [1, 1]\n[model]\n{model}\n{inputs}")
    server()
    for response, truth, calls in (("sum", 2 - 0.2**0.5, 9), ("first", 0.9, 0)):
        result = strict_json(lipquant("run", "--json", "--response", response, cwd=tmp_path).stdout)
        assert result["lower"] <= truth <= result["upper"]
        assert (result["certified"], result["new_calls"]) == (True, calls)


def test_a_server_gives_the_gradient_of_each_response(server):
    server(slope=2)
    result = run(lq.UMBridge(server.url, "forward", config={"outputs": 2}, patience=60), response="y1", gradient=True)
    assert (result.gradients["y1"] == [2, 1]).all() and (result.gradients["y2"] == [1, 0]).all()


def test_a_value_is_kept_if_its_gradient_times_out(server):
    server()
    model = lq.UMBridge(server.url, "forward", config={"gradient_seconds": 4}, patience=60)
    model([0.5, 0.5])
    result = run(model, gradient=True, timeout=3)
    assert not result.failures and result.values == pytest.approx(result.points.sum(axis=1))
    (gradients,) = result.gradients.values()
    is_slow = result.points[:, 0] > 0.8
    assert is_slow.any() and np.isnan(gradients[is_slow]).all() and (gradients[0] == 1).all()


def test_errors_timeouts_and_a_changed_server(server, tmp_path, client):
    first = server()
    model = lq.UMBridge(server.url, "forward", patience=60)
    assert run(model, journal=tmp_path / "j.jsonl", client=client).calls == 9
    with pytest.raises(ServerError, match="Did you mean 'forward'"):
        lq.UMBridge(server.url, "foward")([0.5, 0.5])
    with pytest.raises(ServerError, match="takes 2 input"):
        model([0.5])
    with pytest.raises(CommandError, match="server's log"):
        lq.UMBridge(server.url, "forward", config={"far": "1 / 0"})([0.9, 0.5])
    slow = lq.UMBridge(server.url, "forward", config={"far": "time.sleep(100)"})
    with pytest.raises(lq.EvaluationError, match="timeout of 4 s") as raised:
        run(slow, timeout=4)
    assert raised.value.point[0] > 0.8
    first.kill()
    first.wait()
    server(slope=2)
    assert model([0.5, 0.5]) == 1.5  # Its connection broke, and it waited for the next server.
    with pytest.raises(JournalError, match="another model"):
        run(model, journal=tmp_path / "j.jsonl")


def test_a_server_that_dies_stops_the_run_and_blames_no_point(server):
    server()
    assert lq.UMBridge(server.url, "forward", patience=60)([0, 0]) == 0
    with pytest.raises(ClusterError, match="Nothing has answered") as raised:
        run(lq.UMBridge(server.url, "forward", config={"far": "os._exit(1)"}, patience=2), on_error="skip")
    assert (raised.value.partial.calls, raised.value.partial.failures) == (6, ())


def test_a_server_that_never_answers():
    package("umbridge")
    with socket.create_server(("127.0.0.1", 0)) as mute, pytest.raises(ServerError, match="Nothing has answered"):
        lq.UMBridge(f"http://127.0.0.1:{mute.getsockname()[1]}", "forward", patience=1)([0.5])


class Gateway(http.server.BaseHTTPRequestHandler):
    """Stands before a model that adds its inputs. The test's `refusal` may answer in its place."""

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        self.server.routes.append(self.path)
        answer = {"models": ["forward"], "inputSizes": [2], "output": [[sum(body.get("input", [[]])[0])]]}
        status, text = self.server.refusal(self.server.routes) or (200, json.dumps(answer))
        self.send_response(status)
        self.end_headers()
        self.wfile.write(text.encode())

    do_GET = do_POST

    def log_message(self, *arguments):
        pass


@pytest.fixture
def gateway():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Gateway) as server:
        server.routes, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_a_gateway_that_is_away_for_a_while_blames_no_point_and_hands_are_shaken_once(gateway, client):
    gateway.refusal = lambda routes: 4 < len(routes) < 14 and (503, "<h1>No upstream</h1>")
    result = run(lq.UMBridge(gateway.url, "forward"), client=client, on_error="skip")
    assert (result.calls, result.failures) == (9, ())
    assert [route for route in gateway.routes if route != "/Evaluate"] == ["/Info", "/InputSizes"]


@pytest.mark.parametrize(
    ("refusal", "error", "reason"),
    [
        ((503, "<h1>No upstream</h1>"), ServerError, "503 Service Unavailable: No upstream"),
        ((401, "Token expired"), ServerError, "Token expired"),
        ((500, '{"error": {"type": "InvalidOutput", "message": "mesh folded"}}'), CommandError, "mesh folded"),
    ],
)
def test_the_other_sides_reason_is_shown(gateway, refusal, error, reason):
    gateway.refusal = lambda routes: routes[-1] == "/Evaluate" and refusal
    with pytest.raises(error, match=reason):
        lq.UMBridge(gateway.url, "forward", patience=0.6)([0, 0])


def test_a_boolean_output_is_read(server):
    server()
    config = {"outputs": 2, "far": "x[0].insert(0, True)"}
    model = lq.UMBridge(server.url, "forward", config=config, responses=["sum", "is_far"], patience=60)
    assert model([0.9, 0.5]) == {"sum": 1.5, "is_far": True}


@pytest.mark.parametrize("word", ["nan", "inf", "-inf"])
def test_no_number_is_a_failed_call_for_that_response_alone(server, word):
    server()
    config = {"outputs": 2, "far": f"x[1].insert(0, float('{word}'))"}
    model = lq.UMBridge(server.url, "forward", config=config, responses=["sum", "first"], patience=60)
    assert not run(model, response="first").failures
    skipped = run(model, response="sum", on_error="skip")
    assert [each.message for each in skipped.failures] == [f"f returned {word}, not a finite number"] * 3
