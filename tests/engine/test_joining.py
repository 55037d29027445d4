"""Clusters of one host, in a network namespace with only loopback: which one is joined, its growth, and its death."""

import json
import shutil
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

import distsens
from tests.helpers import ROOT, assert_same_tables, every_stage_job
from tests.hosts import Host, wait_for

PRELUDE = """
import os, sys
import psutil, pytest
from distsens import RunError
from distsens.engine.pools import Where, open_pool
from tests.engine.trials import node_id, on_pool, variable
"""


@contextmanager
def head(folder, *options, **environment):
    """Yields a function that runs a command beside the head, with its token."""
    host, token = Host(), {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": folder / "token"}
    loopback = {"DISTSENS_NODE_IP": "127.0.0.1", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": 0}
    command = [ROOT / "cluster/start-node", "head", folder, "--object-store-memory", 100_000_000, *options]
    with (folder / "head.log").open("w") as log:
        node = host.start(*command, log=log, **loopback, **environment)
    try:
        wait_for(lambda: node.poll() is not None or (folder / "address").exists())
        assert node.poll() is None, (folder / "head.log").read_text()
        yield lambda *command, **more: host.run(*command, **(token | loopback | more)), node
    finally:
        homes = {process.info["environ"].get("HOME", "") for process in host.processes()}
        host.close()
        node.wait()
        for home in (home for home in homes if home.startswith("/tmp/ds-")):
            shutil.rmtree(home, ignore_errors=True)


@contextmanager
def private_home():
    """The variables that keep a plain `ray.init` from probing cloud metadata addresses."""
    with tempfile.TemporaryDirectory(dir="/tmp") as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        yield {"HOME": home, "RAY_USAGE_STATS_ENABLED": 0, "RAY_USAGE_STATS_REPORT_URL": "nowhere"}


def read(path):
    return Path(path).read_text().strip()


AFTER_INIT = """
import ray
ray.init("local", num_cpus=1, resources={"TPU": 0}, include_dashboard=False, _temp_dir=os.environ["HOME"])
joined, named = Where.choose(3, None, 1), Where.choose("auto", sys.argv[1], 1)
assert (joined.actors_here, named.actors_here) == (1, 0)
assert "has joined" in str(joined) and sys.argv[1] in str(named)
for where, mark in ((joined, ""), (named, "named")):
    with open_pool(where, ["trial"], dict, print) as pool:
        assert on_pool(pool, variable, "WHICH_CLUSTER") == [mark]
assert ray.get(ray.put(1)) == 1
ray.shutdown()
"""
AUTO = """
with open_pool(where := Where.choose("auto", "auto", 1), ["trial"], dict, print) as pool:
    assert on_pool(pool, variable, "WHICH_CLUSTER") == ["named"] and "ray://" in str(where)
"""
DEATH = """
with open_pool(Where.choose("auto", sys.argv[1], 1), ["trial"], dict, print) as pool:
    on_pool(pool, node_id)
    next(p for p in psutil.Process(int(sys.argv[2])).children(True) if p.name() == "gcs_server").kill()
    with pytest.raises(RunError, match="Ray was lost"):
        on_pool(pool, node_id, 1, times=200)
assert not psutil.Process().children()
"""


@pytest.mark.validate
def test_the_cluster_that_is_named_is_the_one_used_and_its_death_is_an_error(tmp_path):
    with head(tmp_path, "--num-cpus", 1, WHICH_CLUSTER="named") as (run, node), private_home() as home:
        python = [sys.executable, "-c"]
        run(*python, PRELUDE + AFTER_INIT, read(tmp_path / "address"), **home)
        run(*python, PRELUDE + AUTO, RAY_ADDRESS=read(tmp_path / "client"))
        run(*python, PRELUDE + DEATH, read(tmp_path / "address"), node.pid)


GROWTH = """
with open_pool(Where.choose("auto", sys.argv[1], 1), ["trial"], dict, print) as pool:
    assert any(len(set(on_pool(pool, node_id, 1, times=12))) == 3 for _ in range(30))
"""


@pytest.mark.validate
def test_an_autoscaler_adds_nodes_for_a_run_and_the_run_uses_them(tmp_path):
    job = every_stage_job(tmp_path, units=30)
    worker = {"resources": {"CPU": 1, "TPU": 0, "object_store_memory": 100_000_000}, "node_config": {}}
    # By its own type, Ray would look for a file of defaults that its wheel lacks.
    fake = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
    settings = {
        "cluster_name": "trial",
        "max_workers": 3,
        "idle_timeout_minutes": 5,
        "provider": {"type": "external", "module": fake, "use_node_id_as_ip": True, "launch_multiple": True}
        | dict.fromkeys(["disable_node_updaters", "disable_launch_config_check"], True),
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "worker": worker | {"min_workers": 0, "max_workers": 3},
        },
        "head_node_type": "ray.head.default",
        **{key: {} for key in ("auth", "docker", "file_mounts")},
        **{f"{kind}_commands": [] for kind in ("initialization", "setup", "head_setup", "worker_setup")},
        **{key: [] for key in ("head_start_ray_commands", "worker_start_ray_commands", "cluster_synced_files")},
    }
    (tmp_path / "autoscaling.json").write_text(json.dumps(settings))
    head_id = "fffffffffffffffffffffffffffffffffffffffffffffffffff00000"
    faking = {"RAY_FAKE_CLUSTER": 1, "RAY_CLOUD_INSTANCE_ID": head_id, "RAY_OVERRIDE_NODE_ID_FOR_TESTING": head_id}
    address = "127.0.0.1:6379"  # where the fake provider's nodes look for their head
    options = ["--num-cpus", 0, "--port", 6379, "--autoscaling-config", tmp_path / "autoscaling.json"]
    with head(tmp_path, *options, **faking) as (run, _):
        output = run("distsens", "run", job, "--out", tmp_path / "out", "--address", address)
        assert "Waiting for an actor: the cluster has no worker node" in output and "the run goes on" in output
        run(sys.executable, "-c", PRELUDE + GROWTH, address)
    assert_same_tables(distsens.run(job, workers=0, out=tmp_path / "expected"), distsens.load(tmp_path / "out"))
    print(output)
