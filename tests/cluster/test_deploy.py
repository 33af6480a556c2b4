"""These need no Kubernetes. The manifests are validated, and their commands are run as local processes."""

import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import tomllib
import urllib.request
from pathlib import Path

import pytest
import yaml

from lipquant_dask import __version__
from lipquant_dask.cluster.batch import BatchCluster
from lipquant_dask.cluster.systems import KINDS
from lipquant_dask.cluster.versions import MUST_AGREE

from ..conftest import ROOT, lipquant, need, package, strict_json, wait_for
from ..models.test_command import CIRCUIT, CIRCUIT_TRUTH
from .test_slurm import free_ports

MANIFESTS = {
    path.name: list(yaml.safe_load_all(path.read_text())) for path in (ROOT / "deploy/kubernetes").glob("*.yaml")
}


def walk(tree):
    if isinstance(tree, dict):
        yield tree
    for branch in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from walk(branch)


def containers(name):
    return {each["name"]: each for node in walk(MANIFESTS[name]) for each in node.get("containers", ())}


def validate(resource):
    if not resource["apiVersion"].startswith("kubernetes.dask.org"):
        package("kubernetes_validate").validate(resource, "1.31", strict=True)
        return
    operator = Path(package("dask_kubernetes").__file__).parent / "operator/deployment/helm/dask-kubernetes-operator"
    text = (operator / "crds" / f"{resource['kind'].lower()}.yaml").read_text()
    (version,) = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]["versions"]
    schema = version["schema"]["openAPIV3Schema"]
    for node in list(walk(schema)):  # Otherwise a misspelt field passes.
        if node.get("type") == "object" and "properties" in node:
            node.setdefault("additionalProperties", False)
    schema["properties"] = {"apiVersion": {}, "kind": {}, "metadata": {}} | schema["properties"]
    package("jsonschema").Draft4Validator(schema).validate(resource)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(MANIFESTS))
def test_manifests_are_valid_and_a_misspelling_is_not(name):
    for resource in MANIFESTS[name]:
        validate(resource)
    with pytest.raises((package("jsonschema").ValidationError, package("kubernetes_validate").ValidationError)):
        text = yaml.dump_all(MANIFESTS[name]).replace("requests:", "reqests:")
        for resource in yaml.safe_load_all(text):
            validate(resource)


def test_nothing_is_exposed_and_the_restricted_standard_is_met():
    for node in walk(list(MANIFESTS.values())):
        assert not node.keys() & {"nodePort", "hostPort", "hostNetwork", "hostPID", "hostIPC", "initContainers"}
        assert node.get("type", "ClusterIP") in ("ClusterIP", "RuntimeDefault")
        for container in node.get("containers", ()):
            assert node["securityContext"]["runAsNonRoot"] and node["securityContext"]["runAsUser"]
            assert node["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "capabilities": {"drop": ["ALL"]},
            }
            assert all(each.keys() == {"name", "persistentVolumeClaim"} for each in node.get("volumes", ()))
            assert container["resources"]["requests"]
            assert container["image"] == f"lipquant-dask:{__version__}"
    dockerfile = (ROOT / "deploy" / "Dockerfile").read_text()
    assert re.findall(r"^USER (.*)", dockerfile, re.MULTILINE) == ["1000"]
    for sources in re.findall(r"^COPY ([^$]*?) \S+$", dockerfile, re.MULTILINE):
        assert all((ROOT / source).exists() for source in sources.split())


def test_the_image_is_built_with_this_environments_versions(tmp_path):
    build = [
        sys.executable,
        ROOT / "deploy" / "build_image.py",
        "--engine",
        "echo",
        "--platform",
        "linux/amd64",
        "--with",
    ]
    said = subprocess.check_output([*build, "pytest"], cwd=tmp_path, text=True)
    for name in {*MUST_AGREE, "dask", "pytest"} - {"Python", "lipquant_dask"}:
        assert f"{name}=={importlib.metadata.version(name)}" in said
    assert f"PYTHON=3.{sys.version_info.minor} " in said and f":{__version__} --platform linux/amd64 {ROOT}" in said
    assert (
        "nothing-such is not installed"
        in subprocess.run([*build, "nothing-such"], capture_output=True, text=True).stderr
    )


def healthy(url):
    try:
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=5).status == 200
    except OSError:
        return False


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain.yaml", "operator-cluster.yaml", "operator-job.yaml"])
def test_the_manifests_commands_give_a_result(processes, tmp_path, name):
    need(shutil.which("ngspice"), "ngspice")
    port, *http_ports = free_ports(3)
    address = f"tcp://127.0.0.1:{port}"
    # What the cluster would supply, with loopback for every address and a folder for every volume.
    local = {"LISTEN": "127.0.0.1", "POD_IP": "127.0.0.1", "PORT": port, "STUDY": CIRCUIT / "study.toml"}
    local |= {"JOURNAL": tmp_path / "journal.jsonl", "DASK_SCHEDULER_ADDRESS": address, "DASK_WORKER_NAME": "worker"}

    def command(container, **more):
        declared = {each["name"] for each in container["env"]}
        declared |= {"DASK_SCHEDULER_ADDRESS", "DASK_WORKER_NAME"} if name.startswith("operator") else set()
        values = {key: str(value) for key, value in (local | more).items() if key in declared}
        return [re.sub(r"\$\((\w+)\)", lambda found: values[found[1]], word) for word in container["args"]]

    for role, http_port in zip(("scheduler", "worker"), http_ports, strict=True):
        container = containers(name)[role]
        processes.start(*command(container, HTTP_PORT=http_port))
        url = f"http://127.0.0.1:{http_port}{container['readinessProbe']['httpGet']['path']}"
        wait_for(lambda url=url: healthy(url))
    if "study" in containers(name):
        output = subprocess.check_output(command(containers(name)["study"]), cwd=tmp_path, text=True)
    else:
        flags = "--scheduler", address, "--journal", local["JOURNAL"], "--name", "divider"
        lipquant("submit", local["STUDY"], *flags, cwd=tmp_path)
        output = lipquant("result", "divider", "--scheduler", address, "--wait", "--json", cwd=tmp_path).stdout
    assert strict_json(output)["lower"] <= CIRCUIT_TRUTH <= strict_json(output)["upper"]
    assert local["JOURNAL"].exists()


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_batch_system_has_a_job_script(kind):
    queue = {} if kind == "htcondor" else {"queue": "short", "account": "physics"}
    script = BatchCluster(kind, cores=4, calls=2, setup=("module load solver",), **queue).job_script({"GPU": 1})
    assert all(words in script for words in ("module load solver", "--nthreads 2", "GPU=2", *queue.values()))


#: What each system's script must say of 4 cores, 8 GiB, 26 hours and a half, and the folder for logs.
WANTED = {
    "slurm": ["--cpus-per-task=4", "--mem=8G", "-t 26:30:00", "#SBATCH --extra=1", "-A physics"],
    "pbs": ["ncpus=4:mem=8", "walltime=26:30:00", "#PBS --extra=1", "-A physics"],
    "moab": ["nodes=1:ppn=4,mem=8192mb", "walltime=26:30:00", "#PBS --extra=1", "-A physics"],
    "sge": ["-pe smp 4", "mem_free=2048M", "h_rt=26:30:00", "#$ --extra=1", "-P physics"],
    "lsf": ["-n 4", "#BSUB -M ", "-W 26:30\n", "#BSUB --extra=1", '-P "physics"'],
    "oar": ["core=4,walltime=26:30:00", "memcore>=2048", "#OAR --extra=1", "--project physics"],
    "htcondor": ["Cores = 4", "Memory = 8589934592", "Status > 95400", "--extra = 1", "accounting_group = physics"],
}


@pytest.mark.parametrize("kind", KINDS)
def test_no_key_of_a_cluster_is_ignored(kind, tmp_path):
    keys = {"cores": 4, "calls": 1, "memory": "8GiB", "walltime": "1-02:30:00", "directives": ("--extra=1",)}
    script = BatchCluster(kind, account="physics", logs=str(tmp_path), **keys).job_script({"MEMORY": 8589934592.0})
    for words in (*WANTED[kind], str(tmp_path), "MEMORY=8589934592", "OMP_NUM_THREADS=4"):
        assert words in script


def test_keys_that_cannot_be_honoured_are_refused():
    for keys, message in (({"queue": "short"}, "no queues"), ({"host": "a", "interface": "b"}, "not both")):
        with pytest.raises(ValueError, match=message):
            BatchCluster("htcondor", **keys)


def test_a_study_that_fails_is_not_started_again():
    assert MANIFESTS["operator-job.yaml"][0]["spec"]["job"]["spec"]["restartPolicy"] == "Never"


@pytest.mark.slow
def test_the_pbs_script_as_a_plain_shell_script(tmp_path):
    lipquant("init", cwd=tmp_path)
    environment = os.environ | {"PBS_O_WORKDIR": str(tmp_path), "PBS_O_PATH": os.environ["PATH"], "NCPUS": "2"}
    assert "Certified" in subprocess.check_output(["bash", ROOT / "deploy/pbs/study.pbs"], env=environment, text=True)


def test_environment_yml_agrees_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = {f"python{project['requires-python']}", *project["dependencies"], *extras["plot"], *extras["hpc"], "pip"}
    assert {
        x for x in yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"] if isinstance(x, str)
    } == wanted
