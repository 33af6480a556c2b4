"""Hosts in namespaces of their own, on a bridge that leads nowhere."""

import contextlib
import os
import shutil
import signal
import subprocess
from pathlib import Path

from ..conftest import Processes, need, wait_for

PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
#: Dask's shortest wait for a silent link, and a cut that outlasts it.
TIMEOUTS = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s", "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s"}
CUT_SECONDS = 18


def need_programs(*programs):
    need(os.geteuid() == 0 and all(shutil.which(x, path=PATH) for x in programs), f"root and {', '.join(programs)}")


class Host:
    """It has a name, a network and mounts of its own. Its `home` is the same path on all hosts, and none shares it."""

    def __init__(self, processes, name, home):
        self._processes, self.name, self._home = processes, name, home
        self.environment = os.environ | TIMEOUTS | {"PATH": PATH, "HOME": str(home), "TMPDIR": str(home)}
        script = f"mount -t tmpfs tmpfs {home} && hostname {name} && ip link set lo up && exec sleep infinity"
        self.pid = processes.start("unshare", "-n", "-m", "-u", "sh", "-c", script, env=self.environment).pid
        wait_for(lambda: Path(f"/proc/{self.pid}/comm").read_text() == "sleep\n")
        #: Its home, as seen from outside.
        self.home = Path(f"/proc/{self.pid}/root{home}")

    def _inside(self, command):
        return ["nsenter", "-t", str(self.pid), "-n", "-m", "-u", f"--wd={self.home}", *map(str, command)]

    def start(self, *command, **options):
        return self._processes.start(*self._inside(command), env=self.environment, **options)

    def run(self, *command, code=0, **options):
        """With `code` None, any exit code will do."""
        run = subprocess.run(self._inside(command), env=self.environment, capture_output=True, text=True, **options)
        assert code in (None, run.returncode), run.stdout + run.stderr
        return run

    def log_of(self, process):
        return (self._processes.folder / f"process-{self._processes.started.index(process)}.log").read_text()


class Network:
    def __init__(self, folder, *names):
        need_programs("ip", "unshare", "nsenter")
        self.folder, self.processes = folder, Processes(folder)
        (folder / "home").mkdir()
        self._addresses = {name: f"192.0.2.{k}" for k, name in enumerate(names, 1)}
        lines = ["127.0.0.1 localhost", *(f"{address} {name}" for name, address in self._addresses.items())]
        (folder / "hosts").write_text("\n".join([*lines, ""]))
        (folder / "nsswitch.conf").write_text(
            "passwd: files\ngroup: files\nshadow: files\nhosts: files\nservices: files\n"
        )

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            stack.callback(self.close)
            self._hosts = {"switch": (switch := Host(self.processes, "switch", self.folder / "home"))}
            switch.run("sh", "-c", "ip link add bridge0 type bridge && ip link set bridge0 up")
            for name, address in self._addresses.items():
                self._hosts[name] = host = Host(self.processes, name, self.folder / "home")
                switch.run("ip", "link", "add", name, "type", "veth", "peer", "name", "ib0", "netns", host.pid)
                host.run("sh", "-c", f"ip address add {address}/24 dev ib0 && ip link set ib0 up")
                for file in ("hosts", "nsswitch.conf"):  # So that no name is asked of a server.
                    host.run("mount", "--bind", self.folder / file, f"/etc/{file}")
                self.join(name)
            stack.pop_all()
        return self

    def __exit__(self, *error):
        self.close()

    def __getitem__(self, name):
        return self._hosts[name]

    def cut(self, name):
        """Its packets are dropped in silence."""
        self["switch"].run("ip", "link", "set", name, "nomaster")

    def join(self, name):
        self["switch"].run("ip", "link", "set", name, "master", "bridge0", "up")

    def close(self):
        """Daemons leave their parents, so whatever is in one of these namespaces is ended too."""
        ours = {os.readlink(f"/proc/{host.pid}/ns/net") for host in getattr(self, "_hosts", {}).values()}
        assert os.readlink("/proc/self/ns/net") not in ours
        self.processes.close()
        while left := list(_processes_in(ours)):  # They may be forking.
            for pid in left:
                with contextlib.suppress(OSError):
                    os.kill(pid, signal.SIGKILL)


def _processes_in(namespaces):
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if os.readlink(process / "ns" / "net") in namespaces:
                yield int(process.name)
