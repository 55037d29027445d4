"""A pool of one: this process."""

from typing import Any

import pyarrow as pa

from distsens.engine.tasks import Task


class LocalPool:
    workers = ("driver",)

    def share(self, value: Any) -> Any:
        return value

    def start(self, worker: str, task: Task) -> None:
        self._task = task

    def wait(self) -> tuple[str, pa.RecordBatch]:
        return self.workers[0], self._task.function(*self._task.arguments)
