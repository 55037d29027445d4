"""Runs several plans at once on one pool. It checkpoints each result, and retries a task whose worker is lost."""

import time
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import pyarrow as pa

from distsens.engine.journal import Journal
from distsens.engine.local import LocalPool
from distsens.engine.tasks import Finished, Plan, Pool, Stage
from distsens.errors import RunError

MOST_ATTEMPTS = 4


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
    waiting: deque[int] = field(default_factory=deque)
    attempts: Counter[int] = field(default_factory=Counter)
    results: dict[int, pa.RecordBatch] = field(default_factory=dict)
    finished: bool = False
    outcome: Any = None

    @property
    def progress(self) -> tuple[int, int]:
        number, count = self.stage.of_rounds
        return number * len(self.stage.tasks) + len(self.results), count * len(self.stage.tasks)

    def title(self, index: int) -> str:
        done, total = self.progress
        return f"{self.stage.label} {done - len(self.results) + index + 1}" + f" of {total}" * bool(total)


class Scheduler:
    def __init__(self, pool: Pool, listener: Listener, journal: Journal | None = None) -> None:
        self.journal = journal
        self._pool = pool
        self._listener = listener
        self._stages: Counter[str] = Counter()
        self._tasks: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._reused = self._retries = 0
        self.waves: list[dict[str, float]] = []  # for each call of `run`: its tasks, their seconds, and its own
        self._shards: defaultdict[str, set[int]] = defaultdict(set)  # that each worker has
        self._holders: Counter[int] = Counter()

    def run(self, *plans: Plan[Any], at_once: bool = False) -> list[Any]:
        """Runs the plans and returns their outcomes. With `at_once`, this process runs them if no worker is up."""
        running = [_Running(plan) for plan in plans]
        for entry in running:
            self._advance(entry, None)
        pool = LocalPool() if at_once and not self._pool.is_up() else self._pool
        turns = deque(running)
        busy = dict[str, tuple[_Running, int, float]]()
        began = time.perf_counter()
        wave = {"tasks": 0.0, "busy_seconds": 0.0}
        while not all(entry.finished for entry in running):
            for worker, role in pool.idle().items():
                if not (taken := self._take_of_shards(turns, worker) or _take(turns, role)):
                    break
                entry, index = taken
                busy[worker] = entry, index, time.perf_counter()
                pool.start(worker, entry.stage.tasks[index], entry.title(index), entry.attempts[index])
            finished = pool.wait(sum(len(entry.waiting) for entry in running))
            if finished and finished.worker in busy:  # else it is left over from a run that failed
                wave["tasks"] += 1
                wave["busy_seconds"] += time.perf_counter() - busy[finished.worker][2]
                self._settle(finished, *busy.pop(finished.worker))
        self.waves.append(wave | {"seconds": time.perf_counter() - began})
        return [entry.outcome for entry in running]

    def account(self) -> dict[str, Any]:
        """The record of the work: tasks by worker and role, seconds by stage, retries and use of checkpoints."""
        return {
            "tasks": {worker: dict(counts) for worker, counts in sorted(self._tasks.items())},
            "seconds": dict(self._seconds),
            "tasks_from_checkpoints": self._reused,
            "retries": self._retries,
            "checkpoint_seconds": self.journal.seconds if self.journal else 0.0,
        }

    def _take_of_shards(self, turns: deque[_Running], worker: str) -> tuple[_Running, int] | None:
        """A task on a shard that the worker has; or else on one that the fewest others have, which it will read."""
        entry = next((entry for entry in turns if entry.waiting and entry.stage.tasks[0].shards), None)
        if not entry:
            return None
        held = self._shards[worker]
        tasks = entry.stage.tasks
        index = next((index for index in entry.waiting if held.issuperset(tasks[index].shards)), None)
        if index is None:
            index = min(entry.waiting, key=lambda index: self._holders[tasks[index].shards[0]])
            self._holders.update(set(tasks[index].shards) - held)
            held.update(tasks[index].shards)
        entry.waiting.remove(index)
        return entry, index

    def _settle(self, finished: Finished, entry: _Running, index: int, started: float) -> None:
        stage = entry.stage
        batch = finished.batch
        if batch is None:
            self._holders.subtract(self._shards.pop(finished.worker, ()))
            entry.attempts[index] += 1
            if entry.attempts[index] < MOST_ATTEMPTS:
                self._listener.say(f"The actor {finished.worker} {finished.loss}. Its task will be run again.")
                self._retries += 1
                entry.waiting.appendleft(index)
                return
            if not stage.tasks[index].optional:
                raise RunError(
                    f"A task of the stage '{stage.label}' lost its actor {MOST_ATTEMPTS} times; "
                    f"the last {finished.loss}. "
                    "If memory is short, use fewer --workers."
                )
            batch = pa.record_batch({})
        elif self.journal:
            self.journal.record(entry.keys[index], batch)
        self._tasks[finished.worker][stage.tasks[index].role] += 1
        self._seconds[stage.label] += time.perf_counter() - started
        entry.results[index] = batch
        self._listener.progress(stage.label, *entry.progress)
        if len(entry.results) == len(stage.tasks):
            self._advance(entry, _in_order(entry))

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
            entry.attempts = Counter()
            if journal := self.journal:
                place = f"{stage.label} {self._stages[stage.label]}"
                entry.keys = [journal.key(f"{place} {index}", task) for index, task in enumerate(stage.tasks)]
                recorded = enumerate(map(journal.find, entry.keys))
                entry.results = {index: batch for index, batch in recorded if batch is not None}
                self._reused += len(entry.results)
            entry.waiting = deque(index for index in range(len(stage.tasks)) if index not in entry.results)
            if entry.waiting:
                self._listener.progress(stage.label, *entry.progress)
                return
            results = _in_order(entry)


def in_process() -> Scheduler:
    return Scheduler(LocalPool(), Silent())


def _in_order(entry: _Running) -> Sequence[pa.RecordBatch]:
    return [entry.results[index] for index in range(len(entry.stage.tasks))]


def _take(turns: deque[_Running], role: str) -> tuple[_Running, int] | None:
    """Chooses a worker's next task: one of its role if that is near the front, or else from each plan in turn."""
    ready = [entry for entry in turns if entry.waiting]
    near = [(entry, index) for entry in ready for index, _ in zip(entry.waiting, range(4), strict=False)]
    if not near:
        return None
    entry, index = next((pair for pair in near if pair[0].stage.tasks[pair[1]].role == role), near[0])
    entry.waiting.remove(index)
    turns.rotate(-1 - next(place for place, other in enumerate(turns) if other is entry))
    return entry, index
