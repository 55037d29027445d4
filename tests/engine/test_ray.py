"""Real Ray processes, each inside a network namespace with no route out."""

import ipaddress
import os
import re
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import pytest

import distsens
from tests import isolation
from tests.helpers import COMMAND, assert_same_tables, every_stage_job


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return every_stage_job(tmp_path_factory.mktemp("job"), units=600)


@pytest.fixture(scope="module")
def traced(job):
    """A run on two actors with every socket call recorded, and a home folder to watch."""
    if not shutil.which("strace"):
        pytest.skip("strace is not installed")
    (home := job.with_name("home")).mkdir()
    strace = ["strace", "-f", "--seccomp-bpf", "-qq", "-e", "trace=bind,connect,sendto,sendmsg,sendmmsg", "-s", "0"]
    command = [*strace, "-o", job.with_name("trace"), COMMAND, "run", job, "--workers", 2, "--out", job.with_name("2")]
    cache = os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")
    return (
        isolation.run(command, HOME=home, XDG_CACHE_HOME=cache, XDG_CONFIG_HOME=job.parent),
        job.with_name("trace").read_text(),
        home,
    )


def test_embedded_ray_listens_on_and_connects_to_loopback_only(traced):
    output, trace, home = traced
    calls = re.findall(r'(\w+)\(\d+,.*?_port=htons\((\d+)\).*?(?:inet_addr\(|AF_INET6, )"([^"]+)"', trace)
    assert {"bind", "connect"} <= {call for call, _, _ in calls}
    assert len(calls) == len(re.findall(r"sa_family=AF_INET", trace))
    for call, port, text in calls:
        address = ipaddress.ip_address(text)
        assert (getattr(address, "ipv4_mapped", None) or address).is_loopback, (call, text)
        assert port != "53", "a name was looked up"
    assert "http://127.0.0.1:" in output
    assert not list(home.iterdir())


def test_tables_are_identical_for_0_1_and_2_workers(job, traced):
    isolation.run([COMMAND, "run", job, "--workers", 1, "--out", job.with_name("1")])
    in_process = distsens.run(job, workers=0, out=job.with_name("0"))
    for workers in "12":
        on_ray = distsens.load(job.with_name(workers))
        assert_same_tables(in_process, on_ray)
    tasks = on_ray.info["engine"]["tasks"]
    assert len(tasks) == 2 and "threshold-0" in tasks and all(tasks.values())
    assert {role for counts in tasks.values() for role in counts} == {
        "threshold",
        "gibbs",
        "bump",
        "units",
        "gradients",
    }


def start_long_run(job, out, until):
    scratch = tempfile.mkdtemp(dir="/tmp")
    process, mark = isolation.start(
        [COMMAND, "run", job, "--workers", 2, "--draws", 100_000, "--out", out], TMPDIR=scratch
    )
    assert any(until in line for line in process.stdout)
    return process, mark, Path(scratch)


@pytest.mark.parametrize(
    ("sent", "moment"),
    [
        (signal.SIGINT, "Pilot"),
        (signal.SIGINT, "Finding the mode"),
        pytest.param(signal.SIGTERM, "Pilot", marks=pytest.mark.validate),
        (signal.SIGKILL, "Pilot"),
    ],
)
def test_nothing_is_left_running_after_a_signal(job, tmp_path, sent, moment):
    process, mark, scratch = start_long_run(job, tmp_path / "out", moment)
    assert len(isolation.marked(mark)) > (5 if moment == "Pilot" else 1)
    os.killpg(process.pid, sent)  # as a terminal sends Ctrl-C
    output = process.communicate(timeout=60)[0]
    assert not isolation.survivors(mark, seconds=20 if sent == signal.SIGKILL else 0)
    assert not list(scratch.glob("ds-*"))
    shutil.rmtree(scratch)
    if sent != signal.SIGKILL:
        assert process.returncode == 130 and "Traceback" not in output
        assert f"distsens resume {tmp_path / 'out'}" in output


SCRIPT = """
import os, signal, urllib.error, urllib.request
import distsens, numpy as np, psutil, pytest, ray
from distsens.engine.connection import connected
from distsens.engine.embedded import embedded_ray
from distsens.engine.pools import Where, open_pool
from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Shared, Stage, Task, to_batch
from tests.helpers import Heard

def one(pool, function, *arguments):
    def plan():
        return (yield Stage("Trying", [Task("trial", function, arguments)]))[0]
    return Scheduler(pool, Heard()).run(plan())[0]

before = dict(os.environ), signal.getsignal(signal.SIGTERM)
said = []
with pytest.raises(ZeroDivisionError), open_pool(Where(1), ["trial"], dict, said.append) as pool:
    one(pool, lambda: 1 / 0)
assert not psutil.Process().children()

with open_pool(Where(1), ["trial"], dict, said.append) as pool:
    assert one(pool, lambda x: to_batch({"x": 2 * x}), Shared(np.ones(1)))["x"].to_pylist() == [2]
    assert [found["name"] for found in ray.util.list_named_actors(all_namespaces=True)] == ["trial-0"]
    url, token = said[-3].split()[5] + "/api/jobs/", open(said[-3].split()[-1][:-1]).read()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError, match="401"):
        opener.open(url)
    assert opener.open(urllib.request.Request(url, headers={"Authorization": "Bearer " + token})).status == 200
assert (dict(os.environ), signal.getsignal(signal.SIGTERM)) == before

with embedded_ray(1, {}) as embedded, connected(embedded):  # as if the user had called ray.init
    result = distsens.fit({"y": [1, 2, 4, 3, 5, 4]}, "y ~ 1", workers=1)
    assert result.info["engine"]["tasks"]["threshold-0"] and ray.is_initialized()
print("all held")
"""


def test_one_process_survives_an_error_needs_the_token_and_uses_a_ray_it_has_joined():
    assert "all held" in isolation.run([sys.executable, "-c", SCRIPT])
