"""The pool is as large as a container, a Slurm job and the memory allow."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from distsens.engine import pools
from distsens.engine.pools import Where
from distsens.inputs.job.reader import read_job
from distsens.numerics.backend import limits, memory
from distsens.runs import parts
from distsens.runs.driver import Request, prepare
from tests.helpers import MEANS, ROOT, Heard, panel

GB = 10**9


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A host of 64 cores, outside Slurm. It gives a function that writes its control groups."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "membership")
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def write(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def version_1(group, quota, limit):
    cpu = {f"cpu/{group}/cpu.cfs_quota_us": quota, f"cpu/{group}/cpu.cfs_period_us": 100_000}
    return cpu | {f"memory/{group}/memory.limit_in_bytes": limit}


def version_2(group, quota, limit):
    return {f"{group}/cpu.max": f"{quota} 100000", f"{group}/memory.max": limit}


def in_version_1(group):
    return f"4:memory:{group}\n3:cpu,cpuacct:{group}\n1:name=systemd:/\n0::/"


@pytest.mark.parametrize(
    ("membership", "files", "cores", "limit"),
    [
        ("0::/", version_2(".", 200_000, 4 * GB), 2, 4 * GB),
        ("0::/", version_2(".", 50_000, "max"), 1, float("inf")),
        ("0::/", version_2(".", "max", "max"), 64, float("inf")),
        ("0::/pod/box", version_2("pod", 350_000, 9 * GB) | version_2("pod/box", "max", 5 * GB), 3, 5 * GB),
        (in_version_1("/job/step"), version_1("job", 800_000, 3 * GB) | version_1("job/step", -1, 2**62), 8, 3 * GB),
        (in_version_1("/docker/abc"), version_1(".", 200_000, 4 * GB), 2, 4 * GB),
        (in_version_1("/docker/abc/in"), version_1(".", -1, 8 * GB) | version_1("in", 400_000, 6 * GB), 4, 6 * GB),
    ],
)
def test_control_groups_limit_the_cores_and_the_memory(host, membership, files, cores, limit):
    host(membership, files)
    assert (limits.usable_cores(), limits.memory_limit()) == (cores, limit)


def test_a_cpuset_that_is_smaller_than_the_quota_holds(host, monkeypatch):
    host("0::/", version_2(".", 800_000, "max"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {4, 5, 6})
    assert limits.usable_cores() == 3


@pytest.mark.parametrize(
    ("variables", "cores", "megabytes"),
    [
        ({"CPUS_ON_NODE": 8, "MEM_PER_NODE": 6000}, 8, 6000),
        ({"CPUS_ON_NODE": 8, "CPUS_PER_TASK": 4, "MEM_PER_CPU": 500}, 4, 4000),
        ({"CPUS_ON_NODE": 8, "MEM_PER_NODE": 0}, 8, float("inf")),
    ],
)
def test_slurm_limits_them_even_where_it_does_not_enforce_them(host, monkeypatch, variables, cores, megabytes):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert (limits.usable_cores(), limits.memory_limit()) == (cores, megabytes * 2**20)


@pytest.mark.parametrize(
    ("asked", "quota", "gigabytes", "workers"),
    [("auto", 200_000, 8, 2), ("auto", "max", 4, 4), (16, "max", 4, 4), ("auto", "max", 2, 0), (1, "max", 1, 0)],
)
def test_a_long_fit_takes_the_workers_that_fit(host, monkeypatch, asked, quota, gigabytes, workers):
    """Ray takes 1 GB, and the driver and each actor 0.55."""
    host("0::/", version_2(".", quota, "max"))
    monkeypatch.setattr(memory, "total_bytes", lambda: gigabytes * GB)
    monkeypatch.setattr(parts, "WORK_WORTH_RAY", 0)
    prepared = prepare(read_job({"model": {"formula": MEANS}}, workers=asked), panel())
    where = parts.one_table(prepared, Request(None, None, Heard())).where
    assert where.workers == workers
    assert ("memory" in str(where)) == (quota == "max")


def test_the_workers_of_a_cluster_do_not_depend_on_the_memory_here(monkeypatch):
    monkeypatch.setattr(memory, "total_bytes", lambda: GB)
    monkeypatch.setattr(pools, "check_address", lambda address: None)
    assert Where.choose(100, "head:6379", 1).workers == 100


@pytest.mark.integration
@pytest.mark.parametrize(("megabytes", "actors"), [(2000, 2), (800, 1)])
def test_a_node_honours_the_memory_for_each_cpu(tmp_path, megabytes, actors):
    """A stand-in for Ray prints the options that it is started with."""
    stand_in = {"_private/services.py": "", "scripts/scripts.py": "import sys\ndef main(): print(*sys.argv)"}
    for name, text in (stand_in | {"__init__.py": ""}).items():
        (tmp_path / "ray" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "ray" / name).write_text(text)
    (tmp_path / "address").write_text("127.0.0.1:1")
    environment = {
        "PATH": f"{Path(sys.executable).parent}:{os.defpath}",
        "PYTHONPATH": f"{tmp_path}:{ROOT}",
        "HOME": str(tmp_path),
        "SLURM_CPUS_ON_NODE": "2",
        "SLURM_CPUS_PER_TASK": "1",
        "SLURM_MEM_PER_CPU": str(megabytes),
    }
    command = [ROOT / "cluster/start-node", "worker", tmp_path]
    options = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
    assert f"--num-cpus {min(actors, limits.usable_cores())} " in options
    assert f"--object-store-memory {int(0.3 * 2 * megabytes * 2**20)} " in options
