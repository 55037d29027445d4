"""Runs several plans at once on one pool. It checkpoints each result, and retries a task whose worker is lost.

Short tasks are handed out several at a time. The clock decides how many, which changes no result.
"""

import math
import time
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from distsens.engine.bulk import BULK_SECONDS
from distsens.engine.journal import Journal
from distsens.engine.local import LocalPool
from distsens.engine.sums import Sums
from distsens.engine.tasks import Finished, Plan, Pool, Stage
from distsens.errors import RunError

MOST_ATTEMPTS = 4
MOST_IN_BULK = 64


class Listener(Protocol):
    def say(self, text: str) -> None: ...

    def progress(self, stage: str, done: int, total: int) -> None:
        """Reports how many tasks of a stage are done. `total` is zero if it is not known."""


class Silent:
    def say(self, text: str) -> None: ...

    def progress(self, stage: str, done: int, total: int) -> None: ...


@dataclass
class _Running:
    plan: Plan[Any]
    stage: Stage = field(default_factory=lambda: Stage("", []))
    keys: list[str] = field(default_factory=list)
    waiting: OrderedDict[int, None] = field(default_factory=OrderedDict)  # a queue that any task can leave at no cost
    by_shards: dict[tuple[int, ...], list[int]] = field(default_factory=dict)
    attempts: Counter[int] = field(default_factory=Counter)
    results: dict[int, Any] = field(default_factory=dict)
    sums: Sums = field(default_factory=Sums)
    bulk: int = 1  # the tasks that a worker does in BULK_SECONDS, as last seen
    share: int = 1  # the tasks that a worker is to be given now
    finished: bool = False
    outcome: Any = None

    @property
    def progress(self) -> tuple[int, int]:
        number, count = self.stage.of_rounds
        return number * len(self.stage.tasks) + len(self.results), count * len(self.stage.tasks)

    def title(self, index: int) -> str:
        done, total = self.progress
        return f"{self.stage.label} {done - len(self.results) + index + 1}" + f" of {total}" * bool(total)

    def share_among(self, workers: int) -> None:
        """Tasks on shards are alike, and are all dealt at once. Of others, half are kept for whoever is free first."""
        parts = max(workers, 1) * (1 if self.by_shards else 2)
        self.share = min(self.bulk, math.ceil(len(self.waiting) / parts))

    def take(self, indexes: Iterable[int]) -> list[int]:
        """Takes a share of these from the queue. A task that has lost a worker goes alone, as it may be the cause."""
        taken = list(islice(indexes, self.share))
        if any(self.attempts[index] for index in taken):
            del taken[1:]
        for index in taken:
            del self.waiting[index]
        return taken

    def put_back(self, indexes: list[int]) -> None:
        for index in reversed(indexes):
            self.waiting[index] = None
            self.waiting.move_to_end(index, last=False)

    def answers(self) -> list[Any]:
        """What the plan is sent when its stage is done."""
        return self.sums.totals() or [self.results[index] for index in range(len(self.stage.tasks))]


class _Given(NamedTuple):
    """The tasks that a worker has."""

    entry: _Running
    indexes: list[int]
    since: float


class Scheduler:
    def __init__(self, pool: Pool, listener: Listener, journal: Journal | None = None) -> None:
        self.journal = journal
        self._pool = pool
        self._listener = listener
        self._stages: Counter[str] = Counter()
        self._tasks: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._reused = self._retries = 0
        # For each call of `run`: its tasks, the calls that took them to workers, their processor time, and its length.
        self.waves: list[dict[str, float]] = []
        self._shards: defaultdict[str, dict[tuple[int, ...], None]] = defaultdict(dict)  # as each worker came by them
        self._holders: Counter[tuple[int, ...]] = Counter()

    def run(self, *plans: Plan[Any], at_once: bool = False) -> list[Any]:
        """Runs the plans and returns their outcomes. With `at_once`, this process runs them if no worker is up."""
        running = [_Running(plan) for plan in plans]
        for entry in running:
            self._advance(entry, None)
        pool = LocalPool() if at_once and not self._pool.is_up() else self._pool
        turns = deque(running)
        busy = dict[str, _Given]()
        began = time.perf_counter()
        wave = {"tasks": 0.0, "calls": 0.0, "busy_seconds": 0.0}
        while not all(entry.finished for entry in running):
            self._hand_out(pool, turns, busy)
            for finished in pool.wait(sum(len(entry.waiting) for entry in running)):
                if finished.worker not in busy:  # it is left over from a run that failed
                    continue
                if done := finished.done:
                    wave["tasks"] += len(done.results)
                    wave["calls"] += 1
                    wave["busy_seconds"] += done.cpu_seconds
                self._settle(finished, busy.pop(finished.worker))
        self.waves.append(wave | {"seconds": time.perf_counter() - began})
        return [entry.outcome for entry in running]

    def run_stage(self, stage: Stage) -> list[Any]:
        """Returns the results of one stage's tasks, or their sums."""

        def plan() -> Plan[list[Any]]:
            return (yield stage)

        return self.run(plan())[0]

    def account(self) -> dict[str, Any]:
        """The record of the work: tasks by worker and role, seconds by stage, retries and use of checkpoints."""
        return {
            "tasks": {worker: dict(counts) for worker, counts in sorted(self._tasks.items())},
            "seconds": dict(self._seconds),
            "tasks_from_checkpoints": self._reused,
            "retries": self._retries,
            "checkpoint_seconds": self.journal.seconds if self.journal else 0.0,
        }

    def _hand_out(self, pool: Pool, turns: deque[_Running], busy: dict[str, _Given]) -> None:
        """Every idle worker first takes the tasks on its own shards, so that no other has to read those."""

        def start(worker: str, entry: _Running, indexes: list[int]) -> None:
            tasks = [entry.stage.tasks[index] for index in indexes]
            held = self._shards[worker]
            for shards in (task.shards for task in tasks if task.shards and task.shards not in held):
                held[shards] = None
                self._holders[shards] += 1
            busy[worker] = _Given(entry, indexes, time.perf_counter())
            pool.start(worker, tasks, entry.title(indexes[0]), entry.attempts[indexes[0]])

        idle = pool.idle()
        for entry in turns:
            entry.share_among(len(idle) + len(busy))
        for entry in (entry for entry in turns if entry.waiting and entry.by_shards):
            for worker in list(idle):
                own = (index for shards in self._shards[worker] for index in entry.by_shards.get(shards, ()))
                if indexes := entry.take(filter(entry.waiting.__contains__, own)):
                    start(worker, entry, indexes)
                    del idle[worker]
        for worker, role in idle.items():
            if not (taken := _take(turns, role)):
                break
            start(worker, *taken)

    def _settle(self, finished: Finished, given: _Given) -> None:
        entry, indexes, since = given
        stage = entry.stage
        if done := finished.done:
            results = done.results
            entry.sums.merge(done.sums)
            entry.bulk = max(1, min(MOST_IN_BULK, int(len(results) * BULK_SECONDS / max(done.seconds, 1e-6))))
        else:
            results = self._after_loss(finished, given)
        entry.put_back(indexes[len(results) :])
        if not results:
            return
        for index, result in zip(indexes, results, strict=False):
            if self.journal and done and not stage.tasks[index].term:
                self.journal.record(entry.keys[index], result)
            self._tasks[finished.worker][stage.tasks[index].role] += 1
            entry.results[index] = result
        self._seconds[stage.label] += time.perf_counter() - since
        self._listener.progress(stage.label, *entry.progress)
        if len(entry.results) == len(stage.tasks):
            self._advance(entry, entry.answers())

    def _after_loss(self, finished: Finished, given: _Given) -> list[pa.RecordBatch]:
        """Returns no result, so that the tasks are run again; or an empty one for a task that is given up."""
        entry, indexes, _ = given
        self._holders.subtract(list(self._shards.pop(finished.worker, ())))
        entry.attempts.update(indexes)
        if entry.attempts[indexes[0]] < MOST_ATTEMPTS:
            tasks = f"{len(indexes)} tasks" if indexes[1:] else "task"
            self._listener.say(f"The actor {finished.worker} {finished.loss}. Its {tasks} will be run again.")
            self._retries += 1
            return []
        if not entry.stage.tasks[indexes[0]].optional:
            raise RunError(
                f"A task of the stage '{entry.stage.label}' lost its actor {MOST_ATTEMPTS} times; "
                f"the last {finished.loss}. If memory is short, use fewer --workers."
            )
        return [pa.record_batch({})]

    def _advance(self, entry: _Running, results: Any) -> None:
        """Moves a plan on to its next stage that has a task with no checkpoint, or to its end."""
        while True:
            try:
                entry.stage = stage = entry.plan.send(results)
            except StopIteration as stop:
                entry.finished = True
                entry.outcome = stop.value
                return
            self._stages[stage.label] += 1
            entry.results = {}
            entry.sums = Sums()
            entry.attempts = Counter()
            if journal := self.journal:
                place = f"{stage.label} {self._stages[stage.label]}"
                entry.keys = [journal.key(f"{place} {index}", task) for index, task in enumerate(stage.tasks)]
                recorded = enumerate(map(journal.find, entry.keys))
                entry.results = {index: batch for index, batch in recorded if batch is not None}
                self._reused += len(entry.results)
            self._queue(entry)
            if entry.waiting:
                self._listener.progress(stage.label, *entry.progress)
                return
            results = entry.answers()

    def _queue(self, entry: _Running) -> None:
        """A shard's tasks stay together, and those that the fewest workers have come first."""
        tasks = entry.stage.tasks
        waiting = [index for index in range(len(tasks)) if index not in entry.results]
        waiting.sort(key=lambda index: (self._holders[tasks[index].shards], tasks[index].shards))
        entry.waiting = OrderedDict.fromkeys(waiting)
        entry.by_shards = {}
        for index in (index for index in waiting if tasks[index].shards):
            entry.by_shards.setdefault(tasks[index].shards, []).append(index)
        entry.bulk = MOST_IN_BULK if entry.by_shards else 1  # other tasks may be long and unequal


def in_process() -> Scheduler:
    return Scheduler(LocalPool(), Silent())


def _take(turns: deque[_Running], role: str) -> tuple[_Running, list[int]] | None:
    """Chooses a worker's next tasks: of its role if one is near the front, or else from each plan in turn."""
    near = [(entry, index) for entry in turns for index in islice(entry.waiting, 4)]
    if not near:
        return None
    entry, first = next((pair for pair in near if pair[0].stage.tasks[pair[1]].role == role), near[0])
    turns.rotate(-1 - next(place for place, other in enumerate(turns) if other is entry))
    return entry, entry.take(chain([first], (index for index in entry.waiting if index != first)))
