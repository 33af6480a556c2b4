"""The Helm chart on a real node. The tests share it, in this order, and each command runs on the laptop."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from ..conftest import CIRCUIT_TRUTH, ROOT, blocks_in, lines_of, package, strict_json, wait_for
from . import strangers
from .chart import CHART, STUDY, TRUTH
from .image_engine import engine
from .kubernetes_node import Node, need_a_node

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]
IMAGE = "localhost/lipquant-dask:test"
SCHEDULER = "--scheduler", "kubernetes://lipquant/lipquant-scheduler"
WORKERS = "--selector", "lipquant-worker-of=lipquant-scheduler"
#: Six pods of this size fit on two cores.
SMALL = f"image={IMAGE},workers.count=2,workers.cpu=100m,workers.memory=600Mi,scheduler.cpu=100m"
(MANUAL,) = (
    code.splitlines() for _, note, code in blocks_in(ROOT / "docs/how-to/kubernetes.md") if note == "kubernetes"
)
LIMITS = """
import json, sys
from lipquant_dask.cluster.clients import connected
with connected(sys.argv[1]) as client:
    print(json.dumps({address: x["memory_limit"] for address, x in client.scheduler_info(-1)["workers"].items()}))
"""
#: The calls after level 1 wait until `go` exists, or their own mark has gone. A file would be part of the model.
MODEL = """
import os, time, uuid

def f(a, b):
    marks = "/journals/{name}"
    if any(abs(6 * x - round(6 * x)) > 1e-9 for x in (a, b)):
        os.mkdir(own := f"{{marks}}/waiting/{{os.uname().nodename}} {{uuid.uuid4()}}")
        while os.path.exists(own) and not os.path.exists(marks + "/go"):
            time.sleep(0.1)
    time.sleep(0.05)
    {also}
    os.mkdir(f"{{marks}}/ended/{{a}} {{b}} {{uuid.uuid4()}}")
    return a + b
"""


@pytest.fixture(scope="module")
def node(request, tmp_path_factory):
    """The image is built by the manual's first command."""
    need_a_node()
    registry = tmp_path_factory.mktemp("registry")
    with engine(request.config.cache.mkdir("stand-in-base"), registry) as environment:
        subprocess.run(MANUAL[0], shell=True, cwd=ROOT, env=environment | {"IMAGE": IMAGE}, check=True)
    with Node(tmp_path_factory.mktemp("node")) as node:
        node.pull(registry)
        shutil.rmtree(registry)
        node.add_a_volume()
        yield node


def laptop(node, *command, **options):
    return node.run(*command, on_the_laptop=True, **options)


def kubectl(node, *arguments, **options):
    return laptop(node, "kubectl", "--namespace", "lipquant", *arguments, **options).stdout


def helm(node, *settings):
    flags = "--install", "--namespace", "lipquant", "--create-namespace", "--set", ",".join([SMALL, *settings])
    laptop(node, "helm", "upgrade", "lipquant", CHART, *flags)


def pods(node, *selector):
    return json.loads(kubectl(node, "get", "pods", *selector, "--output", "json"))["items"]


def workers(node):
    """The memory limit of each of the scheduler's workers, by its address."""
    return json.loads(laptop(node, "python", "-c", LIMITS, SCHEDULER[1]).stdout)


def wait_for_workers(node, count, limit=600 * 2**20):
    wait_for(lambda: list(workers(node).values()) == [limit] * count, 240)


@pytest.fixture
def cluster(node):
    helm(node)
    wait_for_workers(node, 2)
    return node


@pytest.fixture
def study_on(node, tmp_path, request):
    """A test that fails leaves no call waiting."""

    def study_on(also="pass", gated=True):
        name = re.sub(r"\W", "", request.node.name)[-40:]
        marks = node.journals / name
        for folder in (marks, marks / "waiting", marks / "ended", *[marks / "go"] * (not gated)):
            folder.mkdir()
            folder.chmod(0o777)
        request.addfinalizer(lambda: (marks / "go").mkdir(exist_ok=True))
        (tmp_path / "study.toml").write_text(STUDY)
        (tmp_path / "model.py").write_text(MODEL.format(name=name, also=also))

        def lipquant(*arguments, **options):
            return laptop(node, "lipquant", *arguments, cwd=tmp_path, **options)

        def assert_right(result):
            ended = [each.rpartition(" ")[0] for each in os.listdir(marks / "ended")]
            assert result["certified"] and result["lower"] <= TRUTH <= result["upper"] < result["lower"] + 1
            assert result["calls"] - result["failures"] == len(ended) == len(set(ended)) > 9

        return SimpleNamespace(
            lipquant=lipquant,
            submit=lambda name, *flags: lipquant("submit", "--name", name, *SCHEDULER, *flags),
            status=lambda name: strict_json(lipquant("status", name, *SCHEDULER, "--json").stdout),
            result=lambda name: strict_json(lipquant("result", name, *SCHEDULER, "--wait", "--json").stdout),
            waiting=lambda: [each.split()[0] for each in os.listdir(marks / "waiting")],
            go=(marks / "go").mkdir,
            release=lambda pod: [each.rmdir() for each in (marks / "waiting").glob(f"{pod} *")],
            assert_right=assert_right,
        )

    return study_on


def test_the_manuals_commands_lead_to_a_report(node, tmp_path):
    for folder in ("deploy", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    environment = node.environment | {"IMAGE": IMAGE, "BROWSER": f"sh -c 'echo %s > {tmp_path}/opened'"}
    run = laptop(node, "bash", "-ec", "\n".join(MANUAL[1:]), cwd=tmp_path, env=environment)
    lower, upper = map(float, re.search(r"Certified: .* lies in \[(\S+), (\S+)\]", run.stdout).groups())
    assert len(MANUAL) == 5 and lower <= CIRCUIT_TRUTH <= upper < lower + 0.01
    assert all(line.startswith("lipquant: ") for line in run.stderr.splitlines()), run.stderr
    assert lines_of(tmp_path / "opened") == [(tmp_path / "examples/circuit/study.html").as_uri()]

    study = "examples/circuit/study.toml"
    status = strict_json(laptop(node, "lipquant", "status", study, "--json", cwd=tmp_path).stdout)
    table = laptop(node, "lipquant", "export", study, cwd=tmp_path).stdout
    assert status["state"] == "finished" and len(table.splitlines()) == status["progress"]["calls"] + 1
    log = kubectl(node, "logs", "deployment/lipquant-scheduler")
    assert "lipquant run divider: finished" in log and log.count("out-of-band") < 5 and len(log.splitlines()) < 50

    (readmes,) = (code for _, note, code in blocks_in(ROOT / "README.md") if note == "kubernetes")
    assert set(readmes.splitlines()) <= set(MANUAL)
    assert "port-forward" not in node.run("ps", "-e", "-o", "args").stdout


def test_a_pod_with_no_key_is_refused(cluster):
    addresses = ["tls://lipquant-scheduler:8786", *workers(cluster)]
    (scheduler,) = pods(cluster, "--selector", "app.kubernetes.io/component=scheduler")
    pages = f"""
import http.client
for page in ("/health", "/status", "/json/identity.json", "/api/v1/get_workers", "/metrics", "/proxy/1/x/status"):
    (server := http.client.HTTPConnection("{scheduler["status"]["podIP"]}", 8787)).request("GET", page)
    print(page, server.getresponse().status)
"""
    script = Path(strangers.__file__).read_text() + pages
    kubectl(
        cluster, "run", "stranger", f"--image={IMAGE}", "--restart=Never", "--", "python3", "-c", script, *addresses
    )
    wait_for(lambda: pods(cluster, "--selector", "run=stranger")[0]["status"]["phase"] in ("Succeeded", "Failed"))
    said = kubectl(cluster, "logs", "stranger")
    kubectl(cluster, "delete", "pod", "stranger")
    assert re.findall(r"(?m)^/\S+ (\d+)$", said) == ["200"] + ["404"] * 5, said
    # From here on the namespace admits only pods that meet the restricted standard. It warns of any that do not.
    label = "pod-security.kubernetes.io/enforce=restricted"
    assert not laptop(cluster, "kubectl", "label", "namespace", "lipquant", label).stderr


def test_a_wrong_name_is_refused_at_once(cluster):
    refused = laptop(cluster, "lipquant", "status", "--scheduler", "kubernetes://lipquant/sheduler", code=2, timeout=60)
    assert "Its services are: lipquant-scheduler." in refused.stderr


def test_a_submitted_run_outlives_a_worker_and_its_drivers_pod(cluster, study_on):
    (study := study_on()).submit("pods")
    wait_for(lambda: len(study.waiting()) == 2)
    before = wait_for(lambda: (status := study.status("pods"))["progress"]["calls"] >= 9 and status)
    driver = before["journal"].partition(":")[0]
    (other,) = set(study.waiting()) - {driver}
    kubectl(cluster, "delete", "pod", other, "--grace-period=1")
    wait_for(lambda: len(study.waiting()) == 3)
    kubectl(cluster, "delete", "pod", driver, "--grace-period=1")
    wait_for(lambda: len(study.waiting()) == 4)
    for pod in set(study.waiting()) - {driver, other}:  # The next driver needs a thread, so one call must end.
        if study.status("pods")["journal"] == before["journal"]:
            study.release(pod)
    wait_for(lambda: study.status("pods")["journal"] != before["journal"])
    assert study.status("pods")["progress"]["calls"] >= 9
    study.go()
    study.assert_right(result := study.result("pods"))
    assert result["new_calls"] == result["calls"]


def test_a_run_outlives_its_forwarded_port_and_both_outlive_the_scheduler(cluster, study_on, tmp_path):
    study = study_on()
    run = cluster.start(
        "lipquant", "run", *SCHEDULER, "--json", cwd=tmp_path, on_the_laptop=True, stdout=subprocess.PIPE
    )

    def forwards():
        return re.findall(r"127\.0\.0\.1:\d+ .*pid=(\d+)", laptop(cluster, "ss", "-Hltnp").stdout)

    wait_for(lambda: len(study.waiting()) == 2)
    (first,) = forwards()
    assert len(laptop(cluster, "ss", "-Hltn").stdout.splitlines()) == 1
    cluster.run("sh", "-c", f"kill -KILL {first}")
    wait_for(lambda: set(forwards()) - {first})
    kubectl(cluster, "delete", "pod", "--selector", "app.kubernetes.io/component=scheduler", "--grace-period=1")
    wait_for(lambda: len(study.waiting()) >= 4, 240)
    study.go()
    study.assert_right(strict_json(run.communicate()[0]))


def test_a_submitted_run_resumes_from_the_volume_after_the_scheduler_has_gone(cluster, study_on):
    (study := study_on()).submit("again")
    wait_for(lambda: len(study.waiting()) == 2)
    kubectl(cluster, "delete", "pod", "--selector", "app.kubernetes.io/instance=lipquant", "--grace-period=1")
    study.submit("again")
    study.go()
    study.assert_right(result := study.result("again"))
    assert result["new_calls"] <= result["calls"] - 9


def test_a_call_that_runs_out_of_memory_says_where_to_raise_the_limit(cluster, study_on):
    study = study_on(also='hoard = b"x" * (2**30 if a + b < 0.4 else 1)', gated=False)
    study.submit("hungry")
    said = study.lipquant("result", "hungry", *SCHEDULER, "--wait", code=3).stderr
    assert "memory ran out, at the limit of 0.586 GiB" in said and "workers.memory" in said and "Fix f" not in said
    helm(cluster, "workers.count=1", "workers.memory=2Gi")
    wait_for_workers(cluster, 1, 2**31)
    study.submit("fed")
    study.assert_right(result := study.result("fed"))
    assert not result["failures"]


def test_a_run_says_what_it_waits_for_and_makes_no_call_that_it_cannot_keep(node, study_on):
    study = study_on(gated=False)
    helm(node, "workers.cpu=999")
    wait_for_workers(node, 0)
    with contextlib.ExitStack() as stack:
        for folder in (node.journals, *node.journals.glob("submitted-*")):  # As a volume is without fsGroup.
            os.chown(folder, 0, 0)
            stack.callback(os.chown, folder, 1000, 1000)
        study.submit("early")
        wait_for(lambda: "Insufficient cpu" in study.status("early")["note"])
        waiting = node.start(
            "lipquant", "result", "early", *SCHEDULER, "--wait", on_the_laptop=True, stderr=subprocess.PIPE
        )
        assert "Waiting for a worker to join the cluster. Kubernetes reports" in waiting.stderr.readline()
        helm(node)
        assert "chown 1000" in waiting.communicate()[1] and waiting.returncode == 2
        assert "chown 1000" in study.lipquant("submit", *SCHEDULER, code=2).stderr
    study.submit("late")
    study.assert_right(study.result("late"))


def test_the_studys_job_resumes_after_an_eviction(cluster, study_on, tmp_path):
    study = study_on()
    shutil.copytree(tmp_path, cluster.journals / "job")
    (cluster.journals / "job").chmod(0o755)
    helm(cluster, "study=/journals/job/study.toml")
    wait_for(lambda: len(study.waiting()) == 2)
    name = pods(cluster, "--selector", "job-name")[0]["metadata"]["name"]
    eviction = json.dumps({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}})
    kubectl(cluster, "create", "--raw", f"/api/v1/namespaces/lipquant/pods/{name}/eviction", "-f", "-", input=eviction)
    wait_for(lambda: name not in [each["metadata"]["name"] for each in pods(cluster, "--selector", "job-name")])
    kubectl(cluster, "delete", "pod", *WORKERS, "--grace-period=1")  # Their two calls have no driver left.
    study.go()
    kubectl(cluster, "wait", "--for=condition=Complete", "job/lipquant-study", "--timeout=240s")
    study.assert_right(result := strict_json(kubectl(cluster, "logs", "job/lipquant-study").splitlines()[-1]))
    assert result["new_calls"] <= result["calls"] - 9


def test_the_operator_adds_workers_for_a_run_and_then_removes_them(node, study_on):
    """The operator runs as a process on the node, since its image cannot be pulled."""
    operator = Path(package("dask_kubernetes").__file__).parent / "operator/deployment/helm/dask-kubernetes-operator"
    laptop(node, "helm", "uninstall", "lipquant", "--namespace", "lipquant", "--wait", "--ignore-not-found")
    node.run("kubectl", "apply", "--server-side", "--filename", operator / "crds")
    node.run("kubectl", "wait", "--for=condition=Established", "crd", "--all")
    node.start(sys.executable, "-m", "kopf", "run", "-A", "--standalone", "-m", "dask_kubernetes.operator.controller")
    helm(node, "operator.enabled=true")
    (study := study_on()).submit("scaled")
    wait_for(lambda: len(set(study.waiting())) == 2)
    assert len(pods(node, *WORKERS)) == 2
    study.go()
    study.assert_right(study.result("scaled"))
    wait_for(lambda: not pods(node, *WORKERS))
