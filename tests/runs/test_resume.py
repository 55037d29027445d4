"""A run that is stopped at any moment, or is extended, ends with the tables of one that was not."""

import os
import shutil
import signal
import time

import numpy as np
import pandas as pd
import pytest

import distsens
from distsens import InputError
from distsens.runs.results.folder import is_unfinished
from tests import isolation
from tests.helpers import COMMAND, MEANS, SLOPES, assert_same_tables, every_stage_job, panel, quick_for
from tests.hosts import Host, wait_for


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    job = every_stage_job(tmp_path_factory.mktemp("job"), units=60)
    return job, distsens.run(job, workers=0, out=job.with_name("expected"))


def shards(out):
    return sorted(out.glob("unfinished/tasks/*.arrow"))


def task_count(result):
    return sum(sum(counts.values()) for counts in result.info["engine"]["tasks"].values())


def kill_at(job, out, tasks, delay, workers=0):
    process, mark = isolation.start([COMMAND, "run", job, "--out", out, "--workers", workers])
    wait_for(lambda: (is_unfinished(out) and len(shards(out)) >= tasks) or process.poll() is not None)
    time.sleep(delay)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert not isolation.survivors(mark, seconds=20)


@pytest.mark.integration
@pytest.mark.parametrize("moment", quick_for([0, 11, 19], range(20)))
def test_a_killed_driver_is_resumed(expected, tmp_path, moment):
    """From before the first task, when the mode is being sought, to after the last, when tables are being written."""
    job, whole = expected
    delay = np.random.default_rng(moment).uniform(0, 0.1)
    kill_at(job, tmp_path, round(task_count(whole) * moment / 19), delay, workers=2 * (moment % 4 == 1))
    assert is_unfinished(tmp_path) or moment > 15  # the last kills race the end of the run
    saved = len(shards(tmp_path))
    if moment % 4 == 2:
        isolation.run([COMMAND, "resume", tmp_path, "--workers", 2])
    assert_same_tables(whole, result := distsens.resume(tmp_path, workers=0))
    assert result.info["engine"]["tasks_from_checkpoints"] == saved and not (tmp_path / "unfinished").exists()


@pytest.fixture(scope="module")
def stopped(expected, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    kill_at(job := every_stage_job(folder, units=60), folder / "out", 8, 0)
    return job, folder / "out"


@pytest.mark.integration
def test_a_truncated_shard_is_redone_and_the_data_file_is_not_needed(expected, stopped, tmp_path):
    shutil.copytree(stopped[1], tmp_path, dirs_exist_ok=True)
    os.truncate((saved := shards(tmp_path))[0], 100)
    away = stopped[0].with_name("data.csv").rename(stopped[0].with_name("away"))
    try:
        assert_same_tables(expected[1], result := distsens.resume(tmp_path, workers=0))
    finally:
        away.rename(away.with_name("data.csv"))
    assert result.info["engine"]["tasks_from_checkpoints"] == len(saved) - 1


@pytest.mark.integration
@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("job.toml", lambda text: text.replace("500", "600"), "sampler.draws was 500, and is 600"),
        ("data.csv", lambda text: text.rpartition("\n")[0].rpartition("\n")[0], r"it had \d+ usable rows, and has"),
        ("data.csv", lambda text: text.replace("unit\n", "unit\n9").replace("9-", "9", 1), "column 'y' was"),
    ],
)
def test_a_changed_job_or_changed_data_are_refused(stopped, name, change, message):
    job, out = stopped
    before = job.with_name(name).read_text()
    job.with_name(name).write_text(change(before))
    try:
        for attempt in (lambda: distsens.resume(out), lambda: distsens.run(job, out=out, resume=True)):
            with pytest.raises(InputError, match=message):
                attempt()
    finally:
        job.with_name(name).write_text(before)
    with pytest.raises(InputError, match=r"not finished.*distsens resume"):
        distsens.run(job, out=out)


@pytest.mark.integration
def test_a_changed_function_or_order_of_levels_is_refused(tmp_path):
    def attempt(factor, levels):
        data = {"y": [1, 2, 4, 3, 5, 7], "f": pd.Categorical(list("ababab"), levels)}
        job = {"model": {"formula": "y ~ f"}, "derived": {"d": lambda p: factor * p["coef"][1]}}
        return distsens.run(job, data=data, out=tmp_path, resume=True, workers=0)

    assert_same_tables(attempt(2, ["a", "b"]), attempt(2, ["a", "b"]))
    for arguments in ((5, ["a", "b"]), (2, ["b", "a"])):
        with pytest.raises(InputError, match="is not what it was"):
            attempt(*arguments)


@pytest.mark.integration
def test_a_finished_run_is_left_alone(expected):
    job, whole = expected
    before = {path: path.stat().st_mtime_ns for path in whole.path.iterdir()}
    assert_same_tables(whole, distsens.resume(whole.path))
    assert_same_tables(whole, distsens.run(job, out=whole.path, resume=True, workers=0))
    with pytest.raises(InputError, match="can only be extended"):
        distsens.resume(whole.path, draws=100)
    assert {path: path.stat().st_mtime_ns for path in whole.path.iterdir()} == before


@pytest.mark.integration
@pytest.mark.parametrize(
    ("formula", "method"),
    [(SLOPES, "threshold"), (MEANS, "gibbs"), pytest.param(MEANS, "nuts", marks=pytest.mark.validate)],
)
@pytest.mark.filterwarnings("ignore:The verdict")
def test_an_extended_run_is_the_longer_run(tmp_path, formula, method):
    options = {"sampler": {"method": method}, "workers": 0}
    data = panel() | {"y": panel()["y"] + 1e5}  # so that the two runs' draws are alike to many digits
    distsens.fit(data, formula, draws=1000, out=tmp_path, **options)
    extended, longer = distsens.resume(tmp_path, draws=2000), distsens.fit(data, formula, draws=2000, **options)
    assert_same_tables(longer, extended)
    assert extended.info["engine"]["tasks_from_checkpoints"] > 0


@pytest.mark.integration
def test_a_full_disk_is_one_message_and_the_run_resumes(expected, tmp_path):
    (job, whole), host = expected, Host()
    (disk := tmp_path / "disk").mkdir()
    try:
        host.run("mount", "-t", "tmpfs", "-o", "size=300k", "none", disk)
        output = host.run(COMMAND, "run", job, "--out", disk / "out", "--workers", 0, code=1)
        assert "No space left" in output and "distsens resume" in output and "Traceback" not in output
        host.run("mount", "-o", "remount,size=100m", disk)
        host.run(COMMAND, "resume", disk / "out", "--workers", 0)
        host.run("cp", "-r", disk / "out", tmp_path)
    finally:
        host.close()
    assert_same_tables(whole, distsens.load(tmp_path / "out"))


def test_a_run_that_chose_its_own_number_of_draws_can_be_extended_but_not_cut(tmp_path):
    first = distsens.fit(panel(), MEANS, out=tmp_path, workers=0)
    assert_same_tables(first, distsens.resume(tmp_path, draws=2000))
    assert_same_tables(first, distsens.run(first.info["job"], data=panel(), workers=0))
    assert (len(first.draws), len(distsens.resume(tmp_path, draws=5000).draws)) == (4000, 5000)
