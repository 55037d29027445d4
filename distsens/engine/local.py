"""A pool whose only worker is this process."""

from distsens.engine.tasks import Finished, Shared, Task

DRIVER = "driver"


class LocalPool:
    def __init__(self) -> None:
        self._task: Task | None = None

    def is_up(self) -> bool:
        return True

    def idle(self) -> dict[str, str]:
        return {} if self._task else {DRIVER: ""}

    def start(self, worker: str, task: Task, title: str, attempt: int) -> None:
        self._task = task

    def wait(self, backlog: int) -> Finished:
        task = self._task
        self._task = None
        assert task
        return Finished(
            DRIVER, task.function(*(given.value if isinstance(given, Shared) else given for given in task.arguments))
        )
