"""The image, built with Podman, and the manifests' scheduler and workers as its containers.

No base image can be pulled here, so Debian's own Python stands in for python:3.11-slim.
"""

import copy
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from deploy.build_image import build_arguments

from ..conftest import lines_of, strict_json, wait_for
from ..models.test_command import CIRCUIT, CIRCUIT_TRUTH
from .network import PATH, need_programs
from .test_deploy import MANIFESTS

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]
#: This machine's certificates and settings, so that apt and pip reach what they reach from here.
STAND_IN = """
FROM scratch
ADD debian.tar /
COPY ca-certificates.crt /etc/ssl/certs/
COPY apt.conf /etc/apt/apt.conf.d/99host
ENV PIP_CERT=/etc/ssl/certs/ca-certificates.crt PIP_BREAK_SYSTEM_PACKAGES=1
"""
SETTINGS = """
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=4096:4096"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
"""


@pytest.fixture
def podman(tmp_path):
    """With a store of its own."""
    need_programs("podman", "runc", "catatonit", "mmdebstrap")
    (tmp_path / "containers.conf").write_text(SETTINGS)
    environment = os.environ | {"PATH": PATH, "CONTAINERS_CONF": str(tmp_path / "containers.conf")}
    state = Path(subprocess.check_output(["mktemp", "-d"], text=True).strip())  # Its sockets need a short path.

    def podman(*arguments, on=None):
        command = [
            "podman",
            "--root",
            state / "store",
            "--runroot",
            state / "run",
            "--tmpdir",
            state / "tmp",
            *arguments,
        ]
        command = ["nsenter", "-t", on.pid, "-n", *command] if on else command
        run = subprocess.run(list(map(str, command)), env=environment, capture_output=True, text=True)
        assert not run.returncode, run.stdout[-3000:] + run.stderr[-3000:]
        return run.stdout.strip()

    yield podman
    podman("pod", "rm", "--all", "--force", "--time", 0)
    subprocess.run(["umount", state / "store" / "overlay"], capture_output=True)
    shutil.rmtree(state, ignore_errors=True)


def build(podman, folder):
    if not (folder / "debian.tar").exists():
        sources = [path for path in Path("/etc/apt").glob("sources.list*/debian.sources")] or ["/etc/apt/sources.list"]
        release = re.search(r"VERSION_CODENAME=(\w+)", Path("/etc/os-release").read_text())[1]
        packages = "--include=apt,python3,python3-pip,ca-certificates"
        subprocess.run(
            ["mmdebstrap", "--variant=essential", packages, release, folder / "new.tar", *sources], check=True
        )
        (folder / "new.tar").rename(folder / "debian.tar")
    shutil.copy("/etc/ssl/certs/ca-certificates.crt", folder)
    settings = subprocess.check_output(["apt-config", "dump", "Acquire"], text=True)
    (folder / "apt.conf").write_text("".join(re.findall(r"(?m)^Acquire::(?:Check-|https?::).*\n", settings)))
    (folder / "Containerfile").write_text(STAND_IN)
    podman("build", "--pull-never", "-t", "docker.io/library/python:3.11-slim", folder)
    podman(*build_arguments(flags=["--pull-never", "--network", "host"]))


def as_a_pod(deployment, name, address):
    """Podman has no field for a pod's address, fills no $(VARIABLE), and has no Services. So those are done here."""
    pod = {"apiVersion": "v1", "kind": "Pod", **copy.deepcopy(deployment["spec"]["template"])}
    pod["metadata"]["name"], (container,) = name, pod["spec"]["containers"]
    fields = {"metadata.name": name, "status.podIP": address}
    values = {x["name"]: x.get("value") or fields[x["valueFrom"]["fieldRef"]["fieldPath"]] for x in container["env"]}
    values = {key: value.replace("lipquant-scheduler", "192.0.2.2") for key, value in values.items()}
    container["env"] = [{"name": key, "value": value} for key, value in values.items()]
    container["args"] = [re.sub(r"\$\((\w+)\)", lambda found: values[found[1]], word) for word in container["args"]]
    container["imagePullPolicy"] = "Never"
    return pod


def probes_of(pod, address):
    (container,) = pod["spec"]["containers"]
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    gets = [container[kind]["httpGet"] for kind in ("readinessProbe", "livenessProbe") if kind in container]
    return [f"http://{address}:{ports[get['port']]}{get['path']}" for get in gets]


def test_a_study_is_submitted_from_outside_and_outlives_a_container(network_of, podman, request, tmp_path):
    build(podman, request.config.cache.mkdir("stand-in-base"))
    network = network_of("laptop", "scheduler", "left", "right")
    laptop, deployments = network["laptop"], [each for each in MANIFESTS["plain.yaml"] if each["kind"] == "Deployment"]
    podman("volume", "create", "journals")
    journals = Path(podman("volume", "inspect", "journals", "--format", "{{.Mountpoint}}"))
    for k, name in enumerate(("scheduler", "left", "right")):
        pod = as_a_pod(deployments[min(k, 1)], name, address := f"192.0.2.{k + 2}")
        probes = probes_of(pod, address)
        del pod["spec"]["containers"][0]["ports"]  # Podman would publish them.
        (tmp_path / "pod.yaml").write_text(yaml.dump(pod))
        podman("kube", "play", "--network", "host", tmp_path / "pod.yaml", on=network[name])
        for url in probes:
            get = f"import urllib.request as u; u.build_opener(u.ProxyHandler({{}})).open({url!r}, timeout=5)"
            wait_for(lambda get=get: not laptop.run(sys.executable, "-S", "-c", get, code=None).returncode, 60)
    status = podman("exec", "left-worker", "cat", "/proc/self/status")
    assert re.search(r"(?s)Uid:\s1000.*CapBnd:\s0+\n.*NoNewPrivs:\s1.*Seccomp:\s2", status)

    flags = "--scheduler", "tcp://scheduler:8786", "--json"
    more = "--journal", "/journals/divider.jsonl", "--name", "divider", "--method", "levels", "--budget", 700
    os.chown(journals, 0, 0)  # As a volume is to which fsGroup was not applied.
    refused = laptop.run("lipquant", "submit", CIRCUIT / "study.toml", *flags, *more, code=2)
    assert "chown 1000" in refused.stderr and "fsGroup" in refused.stderr
    os.chown(journals, 1000, 1000)
    laptop.run("lipquant", "submit", CIRCUIT / "study.toml", *flags, *more)
    wait_for(lambda: len(lines_of(journals / "divider.jsonl")) > 5)
    podman("kill", "left-worker")
    before = len(lines_of(journals / "divider.jsonl"))
    result = strict_json(laptop.run("lipquant", "result", "divider", "--wait", *flags, timeout=300).stdout)
    assert result["certified"] and result["lower"] <= CIRCUIT_TRUTH <= result["upper"] and result["calls"] > before
