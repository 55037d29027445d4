"""A pool of Ray actors that keeps itself full: it replaces those that die or stall, and grows with the cluster."""

import os
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

import ray

from distsens.engine.tasks import Finished, Shared, Task
from distsens.engine.worker import Worker, versions
from distsens.errors import Outage, WrongVersion

POLL_SECONDS, GATHER_SECONDS, EMPTY_SECONDS = 1.0, 5.0, 1800
GROW_SECONDS = 10  # how long tasks must have queued before more nodes are asked for
PATIENT_SECONDS = 30  # how long the pool may have no actor before it says so, and again
STRIKES = 4
LEAST_CPU_SHARE = 0.05  # Ray's own threads use a little even when the task is stuck
MOST_FAILED_STARTS = 3


@dataclass
class _Actor:
    handle: Any
    role: str
    call: Any  # its preparation, a task, or None if it is idle
    ready: bool = False
    ping: Any = None
    checked: float = 0.0
    cpu_seconds: float = 0.0
    strikes: int = 0


class ActorPool:
    def __init__(
        self, size: int | None, roles: Sequence[str], initialise: Callable[[], Any], say: Callable[[str], None]
    ) -> None:
        """With no size, the pool has an actor for each core of the cluster. Each calls `initialise` first."""
        self._size = size
        self._roles = roles
        self._initialise = initialise
        self._say = say
        self._remote: Any = ray.remote(Worker)
        self._namespace = f"distsens-{secrets.token_hex(4)}"
        self._numbers = count()
        self._actors: dict[str, _Actor] = {}
        self._objects: WeakKeyDictionary[Shared, Any] = WeakKeyDictionary()
        self._check_seconds = float(os.environ.get("DISTSENS_STALL_SECONDS", 120)) / STRIKES
        self._first_ready: float | None = None
        self._last_staffed = time.monotonic()
        self._tended = 0.0
        self._failed_starts = self.most_ready = self._asked_for = 0
        self._queued_seconds = 0.0
        self._said_waiting = 0.0
        self._tend()

    def is_up(self) -> bool:
        self._collect(0)
        return bool(self.idle())

    def idle(self) -> dict[str, str]:
        # The first to be ready waits a moment for the others, or it would take all of a short stage.
        gathering = self._first_ready is None or time.monotonic() < self._first_ready + GATHER_SECONDS
        if gathering and self.most_ready < len(self._actors):
            return {}
        return {name: actor.role for name, actor in self._actors.items() if actor.call is None}

    def start(self, worker: str, task: Task, title: str, attempt: int) -> None:
        actor = self._actors[worker]
        arguments = map(self._reference, task.arguments)
        actor.call = actor.handle.run.options(name=f"{worker}: {title}").remote(task.function, attempt, *arguments)
        actor.ping = None
        actor.checked = time.monotonic()
        actor.strikes = 0

    def wait(self, backlog: int) -> Finished | None:
        started = time.monotonic()
        finished = self._tend() or self._collect(POLL_SECONDS)
        self._queued_seconds += (time.monotonic() - started) * bool(backlog)
        if backlog and self._queued_seconds > GROW_SECONDS:
            self._ask_for_more(backlog)
        return finished

    def close(self) -> None:
        for actor in self._actors.values():
            ray.kill(actor.handle)

    def _reference(self, argument: Any) -> Any:
        if isinstance(argument, Shared) and argument not in self._objects:
            self._objects[argument] = ray.put(argument.value)
        return self._objects[argument] if isinstance(argument, Shared) else argument

    def _collect(self, seconds: float) -> Finished | None:
        calls = {actor.call: name for name, actor in self._actors.items() if actor.call is not None}
        for call in ray.wait(list(calls), timeout=seconds)[0] if calls else ():
            name = calls[call]
            actor = self._actors[calls[call]]
            actor.call = None
            try:
                value = ray.get(call)
            except ray.exceptions.RayError as error:
                if (
                    isinstance(error, ray.exceptions.RayTaskError)
                    and actor.ready
                    and not isinstance(error.cause, ray.exceptions.RayError)
                ):
                    raise error.cause from error
                return self._lose(name, "was lost" if actor.ready else str(error).strip().splitlines()[-1])
            if actor.ready:
                return Finished(name, value)
            self._welcome(actor, *value)
        return None

    def _welcome(self, actor: _Actor, node: str, theirs: dict[str, str]) -> None:
        for package, ours in versions().items():
            if theirs[package] != ours:
                raise WrongVersion(
                    f"The node {node} has {package} {theirs[package]}, and this one has {ours}. Install the same "
                    "versions on every node."
                )
        actor.ready = True
        self._failed_starts = 0
        self._first_ready = self._first_ready or time.monotonic()
        self.most_ready = max(self.most_ready, sum(other.ready for other in self._actors.values()))

    def _lose(self, name: str, loss: str) -> Finished | None:
        actor = self._actors.pop(name)
        ray.kill(actor.handle)
        self._tended = 0.0
        if actor.ready:
            return Finished(name, None, loss)
        self._failed_starts += 1
        if self._failed_starts >= MOST_FAILED_STARTS * (len(self._actors) + 1):
            raise Outage(f"Ray cannot start an actor ({loss}). Check that every node has distsens installed.")
        return None

    def _tend(self) -> Finished | None:
        now = time.monotonic()
        if now > self._tended + 2 * POLL_SECONDS:
            self._tended = now
            cores = int(ray.cluster_resources().get("CPU", 0))
            for _ in range((self._size or max(1, cores, self._asked_for)) - len(self._actors)):
                self._hire()
            self._report_waiting(cores, now)
        if any(actor.ready for actor in self._actors.values()):
            self._last_staffed = now
        elif now > self._last_staffed + EMPTY_SECONDS and not ray.available_resources().get("CPU"):
            raise Outage(f"The cluster has had no free core for {EMPTY_SECONDS // 60} minutes. Add a worker node.")
        for name, actor in self._actors.items():
            if actor.ready and actor.call is not None and now > actor.checked + self._check_seconds:
                self._check(actor, now)
            if actor.strikes >= STRIKES and actor.call is not None:
                return self._lose(name, "stalled, and was replaced")
        return None

    def _ask_for_more(self, backlog: int) -> None:
        """Aims at up to twice the actors that are ready. An autoscaler adds nodes for those that have no core.

        Unlike a request for resources, they replace no one else's request, and they go however the driver ends.
        """
        ready = sum(actor.ready for actor in self._actors.values())
        self._queued_seconds = 0.0
        self._asked_for = ready + min(ready, backlog)

    def _report_waiting(self, cores: int, now: float) -> None:
        if any(actor.ready for actor in self._actors.values()):
            if self._said_waiting:
                self._say("An actor has started, and the run goes on.")
            self._said_waiting = 0.0
        elif now > max(self._said_waiting, self._last_staffed if cores else 0.0) + PATIENT_SECONDS:
            state = f"none has started on the cluster's {cores} cores" if cores else "the cluster has no worker node"
            self._say(f"Waiting for an actor: {state}. An autoscaler, if there is one, has been asked for room.")
            self._said_waiting = now

    def _hire(self) -> None:
        taken = [actor.role for actor in self._actors.values()]
        role = min(self._roles, key=lambda wanted: taken.count(wanted) / self._roles.count(wanted))
        name = f"{role}-{next(self._numbers)}"
        # The second thread answers `cpu_seconds` while a task runs.
        handle = self._remote.options(name=name, namespace=self._namespace, num_cpus=1, max_concurrency=2).remote(name)
        self._actors[name] = _Actor(handle, role, handle.prepare.remote(self._initialise))

    def _check(self, actor: _Actor, now: float) -> None:
        """Gives a busy actor a strike if it does not answer, or has used no processor since the last check."""
        working = actor.ping is None
        if not working and ray.wait([actor.ping], timeout=0)[0]:
            try:
                before = actor.cpu_seconds
                actor.cpu_seconds = ray.get(actor.ping)
                working = actor.cpu_seconds - before > LEAST_CPU_SHARE * self._check_seconds
            except ray.exceptions.RayError:
                working = False
        actor.strikes = 0 if working else actor.strikes + 1
        actor.ping = actor.handle.cpu_seconds.remote()
        actor.checked = now
