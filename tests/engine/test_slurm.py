"""The batch script under a real Slurm of one node, in a network namespace of its own."""

import os
import platform
import shutil
import tempfile
from pathlib import Path

import psutil
import pytest

import distsens
from tests.helpers import ROOT, assert_same_tables, every_stage_job
from tests.hosts import Host, wait_for

SETTINGS = """
ClusterName=trial
SlurmctldHost={node}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge,cred_expire=10
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MpiDefault=none
NodeName={node} NodeAddr=127.0.0.1 CPUs={cores}
PartitionName=all Nodes=ALL Default=YES
"""


@pytest.fixture
def slurm():
    if not all(map(shutil.which, ["munged", "slurmctld", "slurmd", "sbatch"])):
        pytest.skip("Slurm is not installed (Debian: slurmctld slurmd slurm-client munge)")
    host = Host()
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        folder, node = Path(name), platform.node().partition(".")[0]
        (folder / "slurm.conf").write_text(SETTINGS.format(folder=folder, node=node, cores=os.cpu_count()))
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # unused, but that of v2 needs systemd
        (folder / "spool").mkdir()
        (folder / "key").write_bytes(os.urandom(128))
        files = {"socket": "munge", "key-file": "key", "pid-file": "pid", "log-file": "log", "seed-file": "seed"}
        environment = {"SLURM_CONF": folder / "slurm.conf"}
        try:
            host.run("sh", "-c", "ip link add out type veth peer name other && ip addr add 192.0.2.1/24 dev out")
            host.run("sh", "-c", "ip link set out up && ip link set other up")
            host.run("munged", "--force", *(f"--{key}={folder / file}" for key, file in files.items()))
            with (folder / "daemons.log").open("w") as log:
                for daemon in ("slurmctld", "slurmd"):
                    host.start(daemon, "-D", log=log, **environment)
            wait_for(lambda: "idle" in host.start("sinfo", **environment).communicate()[0], 60)
            yield lambda *command, **keys: host.run(*command, **environment, **keys)
        finally:
            host.close()
            print(*(path.read_text()[-3000:] for path in folder.glob("daemons.log")))


@pytest.mark.validate
def test_a_job_is_requeued_at_its_time_limit_and_ends_with_the_same_tables(slurm, tmp_path):
    job, out, log = every_stage_job(tmp_path, units=60, draws=2000), tmp_path / "out", tmp_path / "log"
    expected = distsens.run(job, workers=0, out=tmp_path / "expected")
    # Slurm sends the signal up to a minute early, so it comes from 30 to 90 s after the start.
    limits = ["--cpus-per-task=1", "--time=3", "--signal=B:USR1@90", f"--output={log}", "--parsable"]
    number = slurm("sbatch", *limits, ROOT / "cluster/slurm.sbatch", "run", job, out, folder=tmp_path).strip()
    wait_for(lambda: len(list(out.glob("unfinished/tasks/*.arrow"))) > 5)
    (driver,) = [p for p in psutil.process_iter(["cmdline"]) if {str(out), "--address"} <= {*p.info["cmdline"]}]
    driver.suspend()  # so that it outlasts its time on a machine of any speed
    wait_for(lambda: "time limit is near" in log.read_text(), 150)
    driver.resume()
    wait_for(lambda: "JobState=COMPLETED" in slurm("scontrol", "show", "job", number), 600)
    assert "Restarts=0" not in slurm("scontrol", "show", "job", number)
    assert_same_tables(expected, result := distsens.load(out))
    assert result.info["engine"]["tasks_from_checkpoints"] > 5
    assert len(result.info["engine"]["tasks"]) == 1  # the allocation's one core, not the machine's
    assert not list(tmp_path.glob(".distsens-*"))
    print(log.read_text())
