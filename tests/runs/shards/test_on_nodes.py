"""Sharded runs on nodes in network namespaces of their own, which share the disk but for one hidden folder."""

import re
import signal

import pytest

import distsens
from distsens.runs.results.result import with_parts_read
from tests.helpers import SLOPES, assert_same_tables
from tests.hosts import Cluster, wait_for
from tests.runs.shards.folders import RATINGS, assert_agree, awkward, in_folder, ratings

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"), hidden := tmp_path_factory.mktemp("hidden"))
    cluster.hidden, cluster.data = hidden, in_folder(awkward(), tmp_path_factory.mktemp("shared") / "data")
    with cluster.with_two_workers():
        yield cluster


@pytest.fixture(scope="module")
def expected(cluster):
    result = distsens.fit(cluster.data, SLOPES, read={"shards": 4}, workers=0)
    assert_agree(result, distsens.fit(awkward(), SLOPES, workers=0))
    return result


def command(cluster, data, out, *flags):
    return ["distsens", "fit", data, SLOPES, "--read", "shards=4", "--out", out, "--address", cluster.address, *flags]


def test_a_path_that_a_worker_cannot_see_is_named(cluster, tmp_path):
    data = in_folder(awkward(), cluster.hidden / "data")
    output = cluster.head.run(*command(cluster, data, tmp_path / "out"), code=2, COLUMNS=500, **cluster.token)
    assert re.search(rf"cannot see {data}/part-\d\.parquet", output) and not (tmp_path / "out").exists()
    output = cluster.head.run(*command(cluster, cluster.data, cluster.hidden / "out"), code=2, **cluster.token)
    assert f"cannot see {cluster.hidden}/out" in output and 'scratch = "FOLDER"' in output


def test_one_worker_with_a_scratch_folder_gives_the_same_tables(cluster, expected, tmp_path):
    flags = "--workers", 1, "--read", f"scratch={tmp_path}"
    cluster.head.run(*command(cluster, cluster.data, cluster.hidden / "one", *flags), **cluster.token)
    assert_same_tables(expected, result := distsens.load(cluster.hidden / "one"))
    assert result.info["engine"]["workers"] == 1 and not list(tmp_path.iterdir())


def test_two_workers_give_the_same_tables_though_a_node_with_shards_is_killed(cluster, expected, tmp_path):
    driver = cluster.head.start(*command(cluster, cluster.data, tmp_path), **cluster.token)
    wait_for(lambda: len(list(tmp_path.glob("unfinished/tasks/*.arrow"))) >= 20)
    driver.send_signal(signal.SIGSTOP)
    cluster.workers[0].kill_all()
    for built in tmp_path.glob("unfinished/shards/*/pieces-*.pickle"):  # so its shards have to be built from their rows
        built.unlink()
    driver.send_signal(signal.SIGCONT)
    output = driver.communicate(timeout=400)[0]
    assert driver.returncode == 0, output
    assert_same_tables(expected, result := distsens.load(tmp_path))
    assert result.info["engine"]["workers"] == 2 and result.info["engine"]["retries"] >= 1


@pytest.mark.validate
def test_a_chain_gives_the_same_tables_on_any_workers_though_a_node_is_killed(cluster, tmp_path):
    cluster.workers[0].kill_all()  # which leaves one, whichever tests ran before
    data = in_folder(ratings(), tmp_path / "data")
    expected = distsens.fit(data, RATINGS, read={"shards": 2}, draws=400, workers=0)
    chain = ["distsens", "fit", data, RATINGS, "--read", "shards=2", "--draws", 400, "--address", cluster.address]
    cluster.head.run(*chain, "--out", tmp_path / "one", "--workers", 1, **cluster.token)
    assert_same_tables(expected, with_parts_read(distsens.load(tmp_path / "one")))

    node = cluster.add_worker()
    driver = cluster.head.start(*chain, "--out", tmp_path / "two", **cluster.token)
    wait_for(lambda: list(tmp_path.glob("two/unfinished/tasks/*.arrow")), 400)
    node.kill_all()
    output = driver.communicate(timeout=400)[0]
    assert driver.returncode == 0, output
    assert_same_tables(expected, result := with_parts_read(distsens.load(tmp_path / "two")))
    assert (
        result.method == "whitened" and result.info["engine"]["workers"] >= 2 and result.info["engine"]["retries"] >= 1
    )
