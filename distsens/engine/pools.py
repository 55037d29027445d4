"""Opens the pool that a run asks for."""

import os
import platform
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from distsens.engine.connection import check_address, connected, joined
from distsens.engine.embedded import Embedded, embedded_ray
from distsens.engine.local import LocalPool
from distsens.engine.tasks import Finished, Pool, Task
from distsens.errors import InputError

MOST_WORKERS_A_CORE = 4


def usable_cores() -> int:
    """The number of cores that this process may use. A batch allocation has fewer than the machine."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@dataclass(frozen=True)
class Where:
    workers: int | None  # None is all the cores of the cluster at the address
    address: str | None = None

    def check(self) -> None:
        if self.address and self.workers == 0:
            raise InputError("--workers 0 runs in this process, and --address on a cluster. Leave one of them out.")
        if self.address and not _has_joined():
            check_address(self.address)
        elif self.workers and not _has_joined() and self.workers > (most := MOST_WORKERS_A_CORE * usable_cores()):
            raise InputError(f"There are too few cores for {self.workers} workers. Ask for {most} or fewer.")


@contextmanager
def open_pool(
    where: Where, roles: Sequence[str], initialise: Callable[[], Mapping[str, str]], say: Callable[[str], None]
) -> Iterator[Pool]:
    """A private Ray starts in the background. One that this process has joined already is used as it is.

    Each actor calls `initialise`, which gives the variables that a private Ray must inherit for it.
    """
    if where.workers == 0:
        yield LocalPool()
        return
    with ExitStack() as stack:
        embedded = None
        if not (where.address or _has_joined()):
            embedded = stack.enter_context(embedded_ray(where.workers or 1, initialise()))

        def connect() -> Any:
            if not _has_joined():
                dashboard = stack.enter_context(connected(embedded) if embedded else joined(where.address or ""))
                for text in _how_to_watch(dashboard, embedded):
                    say(text)
            from distsens.engine.actors import ActorPool

            return stack.enter_context(closing(ActorPool(where.workers, roles, initialise)))

        pool = _Starting(connect, embedded)
        pool.is_up()
        yield pool


class _Starting:
    """A pool that connects when Ray has started, or when it is first needed."""

    def __init__(self, connect: Callable[[], Pool], embedded: Embedded | None) -> None:
        self._connect, self._embedded = connect, embedded

    @cached_property
    def _pool(self) -> Pool:
        return self._connect()

    def is_up(self) -> bool:
        starting = "_pool" not in vars(self) and self._embedded and not self._embedded.has_answered()
        return not starting and self._pool.is_up()

    def idle(self) -> dict[str, str]:
        return self._pool.idle()

    def start(self, worker: str, task: Task, title: str, attempt: int) -> None:
        self._pool.start(worker, task, title, attempt)

    def wait(self) -> Finished | None:
        return self._pool.wait()


def _has_joined() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def _how_to_watch(dashboard: str | None, embedded: Embedded | None) -> list[str]:
    if not dashboard:
        return []
    nodes = [node for node in sys.modules["ray"].nodes() if node["Alive"]]
    head = next((node for node in nodes if "node:__internal_head__" in node["Resources"]), nodes[0])
    host, _, port = dashboard.rpartition(":")
    token = embedded.token_file if embedded else os.environ.get("RAY_AUTH_TOKEN_PATH")
    machine = platform.node() if embedded else head["NodeManagerHostname"]
    return [
        f"Ray dashboard, while this runs: http://{dashboard}" + f" (its token is in {token})" * bool(token),
        f"  From another machine: ssh -N -L {port}:{host}:{port} {machine}, then http://127.0.0.1:{port}",
        f"  Metrics of the head node: http://{head['NodeManagerAddress']}:{head['MetricsExportPort']}/metrics",
    ]
