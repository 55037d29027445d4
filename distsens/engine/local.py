"""A pool whose only worker is this process."""

from collections.abc import Sequence

from distsens.engine.bulk import Call, run_calls
from distsens.engine.tasks import Finished, Shared, Task

DRIVER = "driver"


class LocalPool:
    def __init__(self) -> None:
        self._task: Task | None = None

    def is_up(self) -> bool:
        return True

    def idle(self) -> dict[str, str]:
        return {} if self._task else {DRIVER: ""}

    def start(self, worker: str, tasks: Sequence[Task], title: str, attempt: int) -> None:
        self._task = tasks[0]  # there is no journey to save, so each result is checkpointed at once

    def wait(self, backlog: int) -> list[Finished]:
        task = self._task
        self._task = None
        assert task
        arguments = [given.value if isinstance(given, Shared) else given for given in task.arguments]
        return [Finished(DRIVER, run_calls([Call(task.function, arguments, task.term)]))]
