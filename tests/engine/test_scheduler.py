import numpy as np

from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Stage, Task, gather, to_batch


class ClockedPool:
    """Two workers on a simulated clock. A task's argument is how long it takes."""

    workers = ("a", "b")

    def __init__(self):
        self.now, self.running = 0, {}

    def start(self, worker, task):
        self.running[worker] = self.now + task.arguments[0], task

    def wait(self):
        worker = min(self.running, key=lambda name: self.running[name][0])
        self.now, task = self.running.pop(worker)
        return worker, task.function(*task.arguments)


def plan(role, *stages):
    seen = []
    for lengths in stages:
        batches = yield Stage(role, [Task(role, lambda n: to_batch({"n": np.array([n])}), (n,)) for n in lengths])
        seen += [batch["n"][0].as_py() for batch in batches]
    return seen


def test_plans_share_the_pool_and_results_keep_their_order():
    pool = ClockedPool()
    scheduler = Scheduler(pool, lambda *_: None)
    outcomes = scheduler.run(plan("slow", [10, 1]), plan("quick", [3, 1], [], [2, 2, 1]))
    assert outcomes == [[10, 1], [3, 1, 2, 2, 1]]
    assert pool.now == 10  # all else was done beside the one long task
    assert scheduler.task_counts() == {"a": {"slow": 1}, "b": {"quick": 5, "slow": 1}}


def test_arrays_survive_arrow():
    arrays = {
        "flat": np.array([1.0, np.nan]),
        "deep": np.arange(12.0).reshape(2, 3, 2),
        "thin": np.ones((2, 1)),
        "none": np.ones((2, 0, 3)),
    }
    for name, joined in gather([to_batch(arrays)] * 2).items():
        np.testing.assert_array_equal(joined, np.concatenate([arrays[name]] * 2))
