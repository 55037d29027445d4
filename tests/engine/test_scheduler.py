import math
from types import SimpleNamespace

import numpy as np
import pytest

from distsens.engine import bulk
from distsens.engine.journal import Journal
from distsens.engine.local import LocalPool
from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Finished, Shared, Stage, Task, gather, to_batch
from distsens.errors import RunError
from tests.helpers import Heard


class ClockedPool:
    """Workers on a simulated clock. A task's argument is how long it takes. The first few calls lose their worker."""

    def __init__(self, losses=0, names="ab"):
        self.now, self.running, self.losses, self.names, self.calls = 0, {}, losses, names, []

    def idle(self):
        return {name: "" for name in self.names if name not in self.running}

    def start(self, worker, tasks, title, attempt):
        ends = np.cumsum([task.arguments[0] for task in tasks])
        tasks = tasks[: 1 + np.sum(ends[:-1] <= bulk.BULK_SECONDS)]
        self.calls.append((worker, tasks))
        self.running[worker] = self.now + ends[len(tasks) - 1], tasks

    def wait(self, backlog):
        worker = min(self.running, key=lambda name: self.running[name][0])
        self.now, tasks = self.running.pop(worker)
        self.losses -= 1
        done = bulk.run_calls(bulk.Call(task.function, task.arguments, task.term) for task in tasks)
        done = done._replace(seconds=sum(task.arguments[0] for task in tasks))
        return [Finished(worker, None if self.losses >= 0 else done, "was lost")]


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
    scheduler = Scheduler(pool := ClockedPool(), Heard())
    for order in [(0, 1, 2, 3), (1, 0, 3, 2), (3, 1, 0, 2)]:
        scheduler.run_stage(Stage("sums", [Task("sums", abs, (2,), shards=(shard,)) for shard in order]))
    seen = [(worker, *task.shards) for worker, tasks in pool.calls for task in tasks]
    assert len(seen) == 12 and len(set(seen)) == 4


TERMS = np.random.default_rng(0).normal(size=(3, 101, 5)) * np.logspace(-8, 8, 101)[:, None]


def sums_on(pool, seconds):
    tasks = [
        Task("sums", lambda _, term: term, (seconds(), TERMS[number, shard]), shards=(shard,), term=(number, shard))
        for number, shard in np.ndindex(TERMS.shape[:2])
    ]
    return np.array(Scheduler(pool, Heard()).run_stage(Stage("sums", tasks)))


def test_sums_are_the_same_to_the_last_digit_on_any_pool_and_after_losses():
    rng = np.random.default_rng(1)
    expected = sums_on(LocalPool(), lambda: 0)
    np.testing.assert_allclose(expected, np.apply_along_axis(math.fsum, 1, TERMS), rtol=1e-12)
    assert not np.array_equal(expected, TERMS[:, ::-1].sum(axis=1)), "the order does not matter for these terms"
    for names, losses in [("a", 0), ("ab", 1), ("abcdefg", 0), ("abcdefg", 3)]:
        np.testing.assert_array_equal(sums_on(ClockedPool(losses, names), lambda: rng.exponential(0.1)), expected)


def test_a_wave_of_short_tasks_is_one_call_for_each_worker():
    sums_on(pool := ClockedPool(names="abcdefgh"), lambda: 0.001)
    assert len(pool.calls) == 8


def test_a_worker_sends_back_one_array_for_neighbouring_terms():
    done = bulk.run_calls(bulk.Call(abs, [place], (0, place)) for place in range(8, 16))
    assert list(done.sums.nodes.values()) == [92]


def test_other_tasks_go_in_bulk_only_once_they_are_seen_to_be_short():
    for seconds, most in [(5, 1), (0.125, 8)]:
        assert Scheduler(pool := ClockedPool(), Heard()).run(plan("one", [seconds] * 100)) == [[seconds] * 100]
        assert max(len(tasks) for _, tasks in pool.calls) == most and pool.now == 50 * seconds


def test_a_worker_reports_when_its_time_is_up_so_that_its_loss_costs_little(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(bulk, "time", SimpleNamespace(perf_counter=lambda: sum(now), process_time=float))
    assert len(bulk.run_calls([bulk.Call(now.append, [0.3 * bulk.BULK_SECONDS], None)] * 20).results) == 4


def test_only_the_task_that_kills_its_workers_is_given_up():
    class Poisoned(ClockedPool):
        def wait(self, backlog):
            ((_, tasks),) = self.running.values()
            self.losses = any(task.shards == (5,) for task in tasks)
            return super().wait(backlog)

    tasks = [Task("one", lambda _: "done", (0.01,), optional=True, shards=(shard,)) for shard in range(9)]
    results = Scheduler(Poisoned(names="a"), Heard()).run_stage(Stage("one", tasks))
    assert [isinstance(result, str) for result in results] == [shard != 5 for shard in range(9)]


def test_a_shared_value_is_stored_once_opened_once_and_forgotten_with_the_drivers():
    stored, unpacker = {}, bulk.Unpacker()
    packer = bulk.Packer(stored.__setitem__, stored.pop)

    def sent(*arguments):
        packed, numbers = packer.packed([Task("one", max, arguments)] * 2, 0)
        return unpacker.unpacked(packed, [stored[number] for number in numbers])[0][1].arguments

    shared = Shared([1])
    assert sent(shared, shared.number) == [[1], shared.number] and sent(shared)[0] is sent(shared)[0]
    assert len(stored) == 1
    del shared
    assert sent(2) == [2] and not stored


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
