"""A head and workers from `cluster/start-node`, each in its own network namespace. No worker can see the data."""

import json
import re
import shutil
import signal
import sys
from itertools import takewhile

import pytest

import distsens
from tests.helpers import ROOT, assert_same_tables, every_stage_job
from tests.hosts import Cluster, wait_for

FETCH = """
import sys, urllib.request
print(urllib.request.urlopen(urllib.request.Request(sys.argv[1], headers=dict([sys.argv[2:]]))).read().decode())
"""


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    job = every_stage_job(tmp_path_factory.mktemp("job"), units=60, draws=2000)
    return job, distsens.run(job, workers=0, out=tmp_path_factory.mktemp("expected"))


@pytest.fixture(scope="module")
def cluster(expected, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), expected[0].parent).with_two_workers() as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def no_driver_is_left(request):
    """One that a failed test left would hold the cores that the next needs."""
    cluster = request.getfixturevalue("cluster") if "cluster" in request.fixturenames else None
    yield
    for process in cluster.head.processes("distsens run") if cluster else ():
        process.kill()


def fetch(cluster, url):
    return cluster.head.run(sys.executable, "-c", FETCH, url, "Authorization", f"Bearer {cluster.read('token')}")


def listed(cluster, kind):
    return json.loads(fetch(cluster, f"{cluster.read('dashboard')}/api/v0/{kind}"))["data"]["result"]["result"]


def measured(cluster, *names):
    """One actor's value of each metric, from the workers' endpoints, once all of these are there."""
    targets = json.loads(fetch(cluster, f"{cluster.read('dashboard')}/api/prometheus/sd"))[0]["targets"]

    def read():
        text = "".join(fetch(cluster, f"http://{at}/metrics") for at in targets if not at.startswith("192.0.2.1:"))
        found = {name: float(value) for name, value in re.findall(r"(?m)^ray_distsens_(\w+)\{.*\} (\S+)", text)}
        return found if set(names) <= set(found) else None

    return wait_for(read, 60)


def begin(cluster, job, out, **environment):
    command = ["distsens", "run", job, "--out", out, "--address", cluster.address]
    return cluster.head.start(*command, **cluster.token, **environment)


def after_tasks(out, count):
    wait_for(lambda: len(list(out.glob("unfinished/tasks/*.arrow"))) >= count)


def ended(driver, out, expected):
    output = driver.communicate(timeout=400)[0]
    assert driver.returncode == 0, output
    assert_same_tables(expected[1], result := distsens.load(out))
    return output, result.info["engine"]


@pytest.mark.integration
def test_two_nodes_give_the_same_tables_and_show_their_work(cluster, expected, tmp_path):
    driver = begin(cluster, expected[0], tmp_path)
    output = "".join(takewhile(lambda line: "Gradients at the draws" not in line, driver.stdout))
    driver.send_signal(signal.SIGSTOP)  # so that its actors stay to be looked at
    actors = [actor for actor in listed(cluster, "actors") if actor["state"] == "ALIVE"]
    assert {actor["name"] for actor in actors} == {"threshold-0", "gibbs-1"}
    assert len({actor["node_id"] for actor in actors}) == 2
    wait_for(lambda: any(re.match(r"threshold-0: .* \d+ of \d+", task["name"]) for task in listed(cluster, "tasks")))
    metrics = measured(cluster, "proposals_per_second", "acceptance", "draws_total", "proposals_total", "sweeps_total")
    assert (
        0.1 < metrics["acceptance"] < 1
        and 0 < metrics["draws_total"] < metrics["proposals_total"]
        and metrics["proposals_per_second"] > 1
    )
    driver.send_signal(signal.SIGCONT)
    engine = ended(driver, tmp_path, expected)[1]
    assert len(engine["tasks"]) == 2 and engine["retries"] == 0 and "ssh -N -L" in output


@pytest.mark.parametrize(
    "address",
    [pytest.param("address", marks=pytest.mark.integration), pytest.param("client", marks=pytest.mark.validate)],
)
def test_a_client_without_the_token_is_refused(cluster, expected, tmp_path, address):
    (tmp_path / "token").write_text("0" * 64)
    for token in ({}, cluster.token | {"RAY_AUTH_TOKEN_PATH": tmp_path / "token"}):
        command = ["distsens", "run", expected[0], "--out", tmp_path / "out", "--address", cluster.read(address)]
        assert "refused this client's token" in cluster.head.run(*command, code=2, **token)
        assert not (tmp_path / "out").exists()


@pytest.mark.integration
def test_another_version_of_ray_is_named(cluster, expected, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import ray\nray.__version__ = '2.0.1'\n")
    command = ["distsens", "run", expected[0], "--out", tmp_path / "out", "--address", cluster.address]
    output = cluster.head.run(*command, code=2, PYTHONPATH=tmp_path, **cluster.token)
    assert re.search(r"does not match.* 2\.\d\d.* 2\.0\.1.*Install the same", output)


@pytest.mark.integration
def test_an_address_where_nothing_answers_is_refused(cluster, expected, tmp_path):
    for address in ("192.0.2.1:1", "192.0.2.200:6379"):
        command = ["timeout", 30, "distsens", "run", expected[0], "--out", tmp_path / "out", "--address", address]
        assert "Nothing answers" in cluster.head.run(*command, code=2)


@pytest.mark.validate
def test_a_job_goes_through_the_jobs_api(cluster, expected, tmp_path):
    expected[0].with_name(".gitignore").write_text("*.csv\n")
    command = [ROOT / "cluster/submit-job", cluster.read("dashboard"), "run", expected[0], tmp_path / "$HOME `x`"]
    assert "Cannot submit" in cluster.head.run(*command, code=1)
    elsewhere = dict.fromkeys(["RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"], "http://127.0.0.1:1")
    ended(cluster.head.start(*command, **cluster.token, **elsewhere), tmp_path / "$HOME `x`", expected)


@pytest.mark.validate
def test_a_driver_outside_the_cluster_joins_as_a_client(cluster, expected, tmp_path):
    command = ["distsens", "run", expected[0], "--out", tmp_path, "--address", cluster.read("client")]
    ended(cluster.add_host().start(*command, **cluster.token), tmp_path, expected)


@pytest.mark.integration
def test_killed_and_stalled_actors_are_replaced(cluster, expected, tmp_path):
    driver = begin(cluster, expected[0], tmp_path, DISTSENS_STALL_SECONDS=8)
    after_tasks(tmp_path, 5)
    for host, sent in zip(cluster.workers, (signal.SIGKILL, signal.SIGSTOP), strict=True):
        wait_for(lambda host=host: host.processes("ray::Worker"))[0].send_signal(sent)
    output = "".join(takewhile(lambda line: "Gradients at the draws" not in line, driver.stdout))
    driver.send_signal(signal.SIGSTOP)
    assert measured(cluster, "retries_total")["retries_total"] in (1, 2)
    driver.send_signal(signal.SIGCONT)
    assert "was lost" in output and "stalled" in output and ended(driver, tmp_path, expected)[1]["retries"] == 2


@pytest.mark.validate
def test_nodes_are_killed_and_cut_off_and_a_late_one_finishes(cluster, expected, tmp_path):
    driver = begin(cluster, expected[0], tmp_path)
    after_tasks(tmp_path, 5)
    cluster.workers[0].kill_all()
    after_tasks(tmp_path, 12)
    cluster.cut_off(cluster.workers[1])
    cluster.workers = [cluster.add_worker()]
    output, engine = ended(driver, tmp_path, expected)
    assert engine["retries"] == 2 and set(engine["tasks"]) - {"threshold-0", "gibbs-1"}, output


@pytest.mark.validate
def test_the_cluster_connects_to_its_own_nodes_only(expected, tmp_path):
    if not shutil.which("strace"):
        pytest.skip("strace is not installed")
    (folder := tmp_path / "cluster").mkdir()
    strace = ["strace", "-ff", "--seccomp-bpf", "-qq", "-e", "trace=connect,sendto,sendmsg,sendmmsg", "-s", "0"]
    strace += ["-o", folder / "trace"]
    with Cluster(folder, expected[0].parent, strace).with_two_workers() as cluster:
        command = ["distsens", "run", expected[0], "--out", tmp_path / "out", "--address", cluster.address]
        cluster.head.run(*strace, *command, **cluster.token)
    trace = "".join(path.read_text() for path in folder.glob("trace.*"))
    reached = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"(?:::ffff:)?([^"]+)"', trace))
    assert reached - {"127.0.0.1", "::1"} == {"192.0.2.1", "192.0.2.2", "192.0.2.3"} and "htons(53)" not in trace
