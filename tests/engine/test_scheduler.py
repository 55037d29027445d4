import numpy as np
import pytest

from distsens.engine.journal import Journal
from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Finished, Stage, Task, gather, to_batch
from distsens.errors import RunError
from tests.helpers import Heard


class ClockedPool:
    """Two workers on a simulated clock. A task's argument is how long it takes. The first few lose their worker."""

    def __init__(self, losses=0):
        self.now, self.running, self.losses = 0, {}, losses

    def idle(self):
        return {name: "" for name in "ab" if name not in self.running}

    def start(self, worker, task, title, attempt):
        self.running[worker] = self.now + task.arguments[0], task

    def wait(self, backlog):
        worker = min(self.running, key=lambda name: self.running[name][0])
        self.now, task = self.running.pop(worker)
        self.losses -= 1
        return Finished(worker, None if self.losses >= 0 else task.function(*task.arguments), "was lost")


def plan(role, *stages):
    seen = []
    for lengths in stages:
        batches = yield Stage(role, [Task(role, lambda n: to_batch({"n": np.array([n])}), (n,)) for n in lengths])
        seen += [batch["n"][0].as_py() for batch in batches]
    return seen


def test_plans_share_the_pool_and_results_keep_their_order():
    pool = ClockedPool()
    scheduler = Scheduler(pool, Heard())
    outcomes = scheduler.run(plan("slow", [10, 1]), plan("quick", [3, 1], [], [2, 2, 1]))
    assert outcomes == [[10, 1], [3, 1, 2, 2, 1]]
    assert pool.now == 10  # all else was done beside the one long task
    assert scheduler.account()["tasks"] == {"a": {"slow": 1}, "b": {"quick": 5, "slow": 1}}


def test_a_task_goes_to_the_worker_that_has_its_shard():
    pool, seen = ClockedPool(), []
    start = pool.start
    pool.start = lambda worker, task, *rest: (seen.append((worker, *task.shards)), start(worker, task, *rest))

    def wave(*shards):
        yield Stage("sums", [Task("sums", lambda n: to_batch({}), (1,), shards=(shard,)) for shard in shards])

    scheduler = Scheduler(pool, Heard())
    for order in [(0, 1, 2, 3), (1, 0, 3, 2), (3, 1, 0, 2)]:
        scheduler.run(wave(*order))
    assert len(seen) == 12 and len(set(seen)) == 4


def test_retries_are_bounded():
    assert Scheduler(ClockedPool(losses=3), Heard()).run(plan("one", [7])) == [[7]]
    with pytest.raises(RunError, match="lost its actor 4 times"):
        Scheduler(ClockedPool(losses=4), Heard()).run(plan("one", [7]))


def test_only_damaged_and_new_tasks_are_done_again(tmp_path):
    def seconds(*lengths):
        pool = ClockedPool()
        assert Scheduler(pool, Heard(), Journal(tmp_path)).run(plan("one", lengths)) == [list(lengths)]
        return pool.now

    assert [seconds(5), seconds(5), seconds(5, 2)] == [5, 0, 2]
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-20] + bytes(20))
    assert seconds(5, 2) == 5


def test_arrays_survive_arrow():
    arrays = {
        "flat": np.array([1.0, np.nan]),
        "deep": np.arange(12.0).reshape(2, 3, 2),
        "thin": np.ones((2, 1)),
        "none": np.ones((2, 0, 3)),
    }
    for name, joined in gather([to_batch(arrays)] * 2).items():
        np.testing.assert_array_equal(joined, np.concatenate([arrays[name]] * 2))
