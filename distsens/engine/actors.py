"""A pool of named Ray actors."""

import os
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import ray

from distsens.engine.tasks import Task
from distsens.errors import RunError


class Worker:
    def __init__(self, name: str, cores: Sequence[int]) -> None:
        self._name = name
        # XLA has no cap on its threads that holds. It sizes its pool by the affinity, so this comes first.
        for thread in Path("/proc/self/task").iterdir() if cores else ():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), cores)

    def run(self, function: Callable[..., pa.RecordBatch], *arguments: Any) -> pa.RecordBatch:
        return function(*arguments)

    def __repr__(self) -> str:
        return self._name  # shown by the dashboard


class ActorPool:
    def __init__(self, cores: Sequence[Sequence[int]]) -> None:
        """One actor for each set of cores. An empty set leaves it unpinned."""
        self.workers = [f"distsens-worker-{number}" for number in range(len(cores))]
        actor: Any = ray.remote(Worker)
        namespace = f"distsens-{secrets.token_hex(4)}"
        self._actors = {
            name: actor.options(name=name, namespace=namespace, num_cpus=1).remote(name, own)
            for name, own in zip(self.workers, cores, strict=True)
        }
        self._running: dict[Any, str] = {}

    def share(self, value: Any) -> Any:
        return ray.put(value)

    def start(self, worker: str, task: Task) -> None:
        self._running[self._actors[worker].run.remote(task.function, *task.arguments)] = worker

    def wait(self) -> tuple[str, pa.RecordBatch]:
        (done,), _ = ray.wait(list(self._running))
        worker = self._running.pop(done)
        try:
            return worker, ray.get(done)
        except ray.exceptions.RayTaskError as error:
            raise error.cause from error
        except ray.exceptions.RayError as error:
            raise RunError(
                f"The actor {worker} was lost ({type(error).__name__}), perhaps for lack of memory. "
                "Run again, with fewer --workers."
            ) from None

    def close(self) -> None:
        for actor in self._actors.values():
            ray.kill(actor)
