"""Several hosts on one machine: network namespaces on a bridge, with no route out."""

import os
import shutil
import signal
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests import isolation
from tests.helpers import ROOT

PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


class Host:
    """A namespace, held by a sleeping process. `hidden` is a folder that it sees as empty."""

    def __init__(self, hidden=None):
        self.mark = uuid.uuid4().hex
        hide = f"mount -t tmpfs none '{hidden}' &&" if hidden else ""
        script = f"{hide} ip link set lo up && echo up && exec cat"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._holder = subprocess.Popen(["unshare", "-nm", "sh", "-c", script], **pipes)
        if self._holder.stdout.readline() != "up\n":
            pytest.skip("cannot make network namespaces here (needs root, unshare and iproute2)")
        self.pid = self._holder.pid

    def start(self, *command, log=subprocess.PIPE, folder="/", **environment):
        marked = {isolation.MARK: self.mark, "SPT_NOENV": 1, "PATH": PATH, "PYTHONPATH": ROOT, "no_proxy": "*"}
        entering = ["nsenter", "-t", self.pid, "-n", "-m", "env", "-C", folder, "--default-signal=INT"]
        return subprocess.Popen(
            [*map(str, [*entering, *command])],
            env={name: str(value) for name, value in (os.environ | marked | environment).items()},
            stdout=log,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )

    def run(self, *command, code=0, **environment):
        process = self.start(*command, **environment)
        output = process.communicate(timeout=600)[0]
        assert process.returncode == code, output
        return output

    def processes(self, titled=""):
        found = []
        for process in isolation.marked(self.mark):
            with suppress(psutil.Error):
                found += [process] * (titled in " ".join(process.cmdline()))
        return found

    def kill_all(self):
        while found := self.processes():
            for process in found:
                with suppress(psutil.Error):
                    process.send_signal(signal.SIGKILL)

    def close(self):
        self.kill_all()
        self._holder.communicate()


class Cluster:
    """A head that does no tasks, and workers of one core, all started by our script."""

    def __init__(self, folder, hidden, prefix=()):
        self.folder, self._hidden, self._prefix = folder, hidden, prefix
        self._switch, self.hosts, self._nodes = Host(), [], []
        self._switch.run("sh", "-c", "ip link add bridge0 type bridge && ip link set bridge0 up")
        self.token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": folder / "token"}

    @contextmanager
    def with_two_workers(self):
        try:
            self.head = self._add("head", 0, None)
            self.address = wait_for(lambda: self.read("address"))
            self.workers = [self.add_worker(), self.add_worker()]
            yield self
        finally:
            self.close()

    def read(self, name):
        return (self.folder / name).read_text().strip() if (self.folder / name).exists() else ""

    def add_worker(self):
        host = self._add("worker", 1, self._hidden)
        wait_for(lambda: "runtime started" in self.read(f"{len(self.hosts)}.log"))
        return host

    def add_host(self, hidden=None):
        self.hosts.append(host := Host(hidden))
        number = len(self.hosts)
        self._switch.run("ip", "link", "add", f"to{number}", "type", "veth", "peer", "name", "eth0", "netns", host.pid)
        self._switch.run("ip", "link", "set", f"to{number}", "master", "bridge0", "up")
        host.run("sh", "-c", f"ip addr add 192.0.2.{number}/24 dev eth0 && ip link set eth0 up")
        return host

    def cut_off(self, host):
        """Packets are dropped, so neither side is told."""
        self._switch.run("ip", "link", "set", f"to{self.hosts.index(host) + 1}", "nomaster")

    def _add(self, role, cores, hidden):
        host = self.add_host(hidden)
        command = [*self._prefix, ROOT / "cluster/start-node", role, self.folder, "--num-cpus", cores]
        with (self.folder / f"{len(self.hosts)}.log").open("w") as log:
            # A lost node is noticed sooner than in Ray's usual minute.
            quick = {"RAY_health_check_period_ms": 1000, "RAY_health_check_timeout_ms": 3000}
            self._nodes.append(host.start(*command, "--object-store-memory", 200_000_000, log=log, **quick))
        wait_for(host.processes)
        return host

    def close(self):
        homes = {process.info["environ"].get("HOME", "") for host in self.hosts for process in host.processes()}
        for host in (*self.hosts, self._switch):
            host.close()
        for node in self._nodes:
            node.wait()
        for home in homes:
            if home.startswith("/tmp/ds-"):
                shutil.rmtree(home, ignore_errors=True)
