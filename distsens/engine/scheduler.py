"""Runs several plans at once on one pool. A worker that falls idle takes the next task of any of them."""

import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from distsens.engine.tasks import Plan, Pool, Stage


@dataclass(frozen=True)
class Record:
    """Who ran a task, and when on the driver's clock."""

    stage: str
    role: str
    worker: str
    started: float
    finished: float


@dataclass
class _Running:
    plan: Plan[Any]
    stage: Stage | None = None
    waiting: deque[int] = field(default_factory=deque)
    results: dict[int, Any] = field(default_factory=dict)
    outcome: Any = None


class Scheduler:
    def __init__(self, pool: Pool, on_progress: Callable[[str, int, int], None]) -> None:
        self.pool = pool
        self.records: list[Record] = []
        self._on_progress = on_progress

    def run(self, *plans: Plan[Any]) -> list[Any]:
        """The plans' outcomes."""
        running = [_Running(plan) for plan in plans]
        for entry in running:
            self._next_stage(entry, None)
        turns, idle = deque(running), deque(self.pool.workers)
        busy: dict[str, tuple[_Running, Stage, int, float]] = {}
        while True:
            while idle and (ready := _whose_turn(turns)) and ready.stage:
                worker, index = idle.popleft(), ready.waiting.popleft()
                busy[worker] = ready, ready.stage, index, time.perf_counter()
                self.pool.start(worker, ready.stage.tasks[index])
            if not busy:
                return [entry.outcome for entry in running]
            worker, batch = self.pool.wait()
            entry, stage, index, started = busy.pop(worker)
            idle.append(worker)
            self.records.append(Record(stage.label, stage.tasks[index].role, worker, started, time.perf_counter()))
            entry.results[index] = batch
            self._on_progress(stage.label, len(entry.results), len(stage.tasks))
            if len(entry.results) == len(stage.tasks):
                self._next_stage(entry, [entry.results[index] for index in range(len(stage.tasks))])

    def task_counts(self) -> dict[str, dict[str, int]]:
        """By worker, then by role."""
        return {name: dict(Counter(r.role for r in self.records if r.worker == name)) for name in self.pool.workers}

    def stage_seconds(self) -> dict[str, float]:
        """The time that workers spent on each stage, summed over them."""
        seconds: dict[str, float] = {}
        for record in self.records:
            seconds[record.stage] = seconds.get(record.stage, 0.0) + record.finished - record.started
        return seconds

    def _next_stage(self, entry: _Running, results: Any) -> None:
        try:
            stage = entry.plan.send(results)
            while not stage.tasks:
                stage = entry.plan.send([])
        except StopIteration as stop:
            entry.stage, entry.outcome = None, stop.value
            return
        entry.stage, entry.waiting, entry.results = stage, deque(range(len(stage.tasks))), {}
        self._on_progress(stage.label, 0, len(stage.tasks))


def _whose_turn(turns: deque[_Running]) -> _Running | None:
    for _ in range(len(turns)):
        turns.rotate(-1)
        if turns[-1].waiting:
            return turns[-1]
    return None
