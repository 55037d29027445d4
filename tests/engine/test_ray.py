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
from distsens.engine.connection import QUIET_RAY
from distsens.engine.embedded import LOOPBACK_ONLY
from tests import isolation
from tests.helpers import COMMAND, assert_same_tables, every_stage_job


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return every_stage_job(tmp_path_factory.mktemp("job"), units=600)


@pytest.fixture(scope="module")
def in_process(job):
    return distsens.run(job, workers=0, out=job.with_name("0"))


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


@pytest.mark.integration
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


@pytest.mark.integration
def test_tables_are_identical_for_0_1_and_2_workers(job, in_process, traced):
    isolation.run([COMMAND, "run", job, "--workers", 1, "--out", job.with_name("1")])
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
        pytest.param(signal.SIGINT, "Pilot", marks=pytest.mark.integration),
        pytest.param(signal.SIGINT, "Finding the mode", marks=pytest.mark.integration),
        pytest.param(signal.SIGTERM, "Pilot", marks=pytest.mark.validate),
        pytest.param(signal.SIGKILL, "Pilot", marks=pytest.mark.integration),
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
import os, signal, sys, urllib.error, urllib.request
import numpy as np, psutil, pytest
from distsens.engine.pools import Where, open_pool
from distsens.engine.tasks import Shared
from tests.engine.trials import on_pool, variable

before, said = (dict(os.environ), signal.getsignal(signal.SIGTERM)), []
with open_pool(Where(1), ["trial"], dict, said.append) as pool:
    with pytest.raises(ZeroDivisionError) as raised:
        on_pool(pool, lambda: 1 / 0)
    assert "in <lambda>" in str(raised.value.__cause__)
    for size in (3, 2_000_000):
        assert on_pool(pool, lambda x, y: x.sum() + y, Shared(np.ones(size)), 2, times=2) == [size + 2] * 2
    in_place = lambda x: not x.flags.writeable and x.ctypes.data % 64 == 0  # as JAX needs, to make no copy
    assert on_pool(pool, in_place, Shared(np.ones(2_000_000))) == [True]
    assert os.environ["JAX_PLATFORMS"] == "cuda" and on_pool(pool, variable, "JAX_PLATFORMS") == ["cpu"]

    url, token = said[0].split()[5] + "/api/jobs/", open(said[0].split()[-1][:-1]).read()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError, match="401"):
        opener.open(url)
    assert opener.open(urllib.request.Request(url, headers={"Authorization": "Bearer " + token})).status == 200
assert (dict(os.environ), signal.getsignal(signal.SIGTERM)) == before
assert "ray" not in sys.modules and not psutil.Process().children()
"""


@pytest.mark.integration
def test_a_pool_survives_an_error_shares_arrays_keeps_off_the_gpu_and_needs_the_token():
    isolation.run([sys.executable, "-c", SCRIPT], JAX_PLATFORMS="cuda")


LOST_IN_BULK = """
import os, sys
from pathlib import Path
import numpy as np, ray
from distsens.engine.pools import Where, open_pool
from distsens.engine.scheduler import Scheduler, Silent, in_process
from distsens.engine.tasks import Shared, Stage, Task

def term(terms, shard, driver, mark):
    if shard == 13 and os.getpid() != driver and not mark.exists():
        mark.touch()
        os._exit(1)
    return terms[shard]

terms = Shared(np.random.default_rng(0).normal(size=(40, 5)) * np.logspace(-8, 8, 40)[:, None])
given = os.getpid(), Path(sys.argv[1])
stage = Stage("Sums", [Task("trial", term, (terms, n, *given), shards=(n,), term=(0, n)) for n in range(40)])
ray.init(num_cpus=2, num_gpus=0, resources={"TPU": 0}, include_dashboard=False)
with open_pool(Where(2), ["trial"], dict, print) as pool:
    workers = Scheduler(pool, Silent())
    for _ in range(2):
        assert np.array_equal(workers.run_stage(stage), in_process().run_stage(stage))
ray.shutdown()
assert workers.account()["retries"] == 1 and workers.waves[1]["calls"] < 20
"""


@pytest.mark.integration
def test_on_a_joined_ray_sums_are_exact_though_an_actor_dies_amid_its_tasks(tmp_path):
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    command = [sys.executable, "-c", LOST_IN_BULK, tmp_path / "died"]
    process, mark = isolation.start(command, HOME=tmp_path, **QUIET_RAY, **LOOPBACK_ONLY)
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0, output
    assert not isolation.survivors(mark, 60)


HEAD_DIES = """
import sys, tempfile, threading
from pathlib import Path
import distsens, psutil, pytest
from tests.hosts import wait_for

job, out, victim = sys.argv[1:]

def kill():
    wait_for(lambda: len(list(Path(out).glob("unfinished/tasks/*.arrow"))) > 3)
    (relay,) = psutil.Process().children()
    next((child for child in relay.children() if child.name() == victim), relay).kill()

threading.Thread(target=kill, daemon=True).start()
with pytest.raises(distsens.RunError, match="Ray was lost") as raised:
    distsens.run(job, workers=1, out=out)
print(raised.value)
assert not psutil.Process().children() and not list(Path(tempfile.gettempdir()).glob("ds-*"))
assert distsens.resume(out, workers=1).info["engine"]["tasks_from_checkpoints"] > 3
"""


@pytest.mark.parametrize(
    "victim",
    [
        pytest.param("gcs_server", marks=pytest.mark.integration),
        pytest.param("raylet", marks=pytest.mark.validate),
        pytest.param("relay", marks=pytest.mark.validate),
    ],
)
def test_the_death_of_the_head_is_an_error_and_the_same_process_resumes(job, in_process, tmp_path, victim):
    with tempfile.TemporaryDirectory(dir="/tmp") as scratch:
        print(isolation.run([sys.executable, "-c", HEAD_DIES, job, tmp_path, victim], TMPDIR=scratch))
    assert_same_tables(in_process, distsens.load(tmp_path))
