"""A pool of Ray actors that keeps itself full: it replaces those that die or stall, and grows with the cluster."""

import os
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import ray

from distsens.engine.bulk import Packer, Reply
from distsens.engine.messages import Parcel
from distsens.engine.tasks import Finished, Task
from distsens.engine.worker import Worker, versions
from distsens.errors import Outage, WrongVersion

POLL_SECONDS, GATHER_SECONDS, EMPTY_SECONDS = 1.0, 5.0, 1800
GROW_SECONDS = 10  # how long tasks must have queued before more nodes are asked for
PATIENT_SECONDS = 30  # how long the pool may have no actor before it says so, and again
LINGER_SECONDS, MOST_LINGER_SECONDS = 0.0002, 0.02  # for each busy actor, and in all
STRIKES = 4
LEAST_CPU_SHARE = 0.05  # Ray's own threads use a little even when the task is stuck
MOST_FAILED_STARTS = 3


@dataclass
class _Actor:
    handle: Any
    role: str
    call: Any  # its preparation, some tasks, or None if it is idle
    ready: bool = False
    ping: Any = None
    checked: float = 0.0
    cpu_seconds: float = 0.0
    strikes: int = 0


class ActorPool:
    def __init__(
        self,
        size: int | None,
        roles: Sequence[str],
        initialise: Callable[[], Any],
        say: Callable[[str], None],
        gpus: float = 0,
    ) -> None:
        """Each actor takes a core and so many `gpus`, and calls `initialise` first. With no size, they take all."""
        self._size = size
        self._gpus = gpus
        self._resource, self._processor = ("GPU", "GPU") if gpus else ("CPU", "core")
        self._roles = roles
        self._initialise = initialise
        self._say = say
        self._remote: Any = ray.remote(Worker)
        self._namespace = f"distsens-{secrets.token_hex(4)}"
        self._numbers = count()
        self._actors: dict[str, _Actor] = {}
        self._objects: dict[int, Any] = {}
        self._packer = Packer(self.store, self.forget)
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

    def start(self, worker: str, tasks: Sequence[Task], title: str, attempt: int) -> None:
        self.send(worker, title, *self._packer.packed(tasks, attempt))

    def wait(self, backlog: int) -> list[Finished]:
        return [reply.opened() for reply in self.replies(backlog)]

    def close(self) -> None:
        for actor in self._actors.values():
            ray.kill(actor.handle)

    # A relay calls the next four, with what the driver has packed.
    def store(self, number: int, parcel: Parcel) -> None:
        self._objects[number] = ray.put(parcel)

    def forget(self, number: int) -> None:
        del self._objects[number]

    def send(self, worker: str, title: str, packed: bytes, numbers: list[int]) -> None:
        actor = self._actors[worker]
        shared = (self._objects[number] for number in numbers)
        actor.call = actor.handle.run.options(name=f"{worker}: {title}").remote(packed, *shared)
        actor.ping = None
        actor.checked = time.monotonic()
        actor.strikes = 0

    def replies(self, backlog: int) -> list[Reply]:
        started = time.monotonic()
        replies = self._tend() or self._collect(POLL_SECONDS)
        self._queued_seconds += (time.monotonic() - started) * bool(backlog)
        if backlog and self._queued_seconds > GROW_SECONDS:
            self._ask_for_more(backlog)
        return replies

    def _collect(self, seconds: float) -> list[Reply]:
        calls = {actor.call: name for name, actor in self._actors.items() if actor.call is not None}
        ended = ray.wait(list(calls), timeout=seconds)[0] if calls else []
        if ended and len(calls) > 1:
            # Each look costs time for every actor, so a large pool waits a moment to take many replies at one look.
            linger = min(seconds, LINGER_SECONDS * len(calls), MOST_LINGER_SECONDS)
            ended = ray.wait(list(calls), num_returns=len(calls), timeout=linger)[0]
        return [reply for call in ended for reply in self._reply(calls[call])]

    def _reply(self, name: str) -> list[Reply]:
        """What came of an actor's call, unless that was its preparation."""
        actor = self._actors[name]
        call = actor.call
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
            return [Reply(name, value)]
        self._welcome(actor, *value)
        return []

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

    def _lose(self, name: str, loss: str) -> list[Reply]:
        actor = self._actors.pop(name)
        ray.kill(actor.handle)
        self._tended = 0.0
        if actor.ready:
            return [Reply(name, None, loss)]
        self._failed_starts += 1
        if self._failed_starts >= MOST_FAILED_STARTS * (len(self._actors) + 1):
            raise Outage(f"Ray cannot start an actor ({loss}). Check that every node has distsens installed.")
        return []

    def _tend(self) -> list[Reply]:
        now = time.monotonic()
        if now > self._tended + 2 * POLL_SECONDS:
            self._tended = now
            cores = int(ray.cluster_resources().get(self._resource, 0))
            for _ in range((self._size or max(1, cores, self._asked_for)) - len(self._actors)):
                self._hire()
            self._report_waiting(cores, now)
        if any(actor.ready for actor in self._actors.values()):
            self._last_staffed = now
        elif now > self._last_staffed + EMPTY_SECONDS and not ray.available_resources().get(self._resource):
            minutes = EMPTY_SECONDS // 60
            raise Outage(f"The cluster has had no free {self._processor} for {minutes} minutes. Add a worker node.")
        for name, actor in self._actors.items():
            if actor.ready and actor.call is not None and now > actor.checked + self._check_seconds:
                self._check(actor, now)
            if actor.strikes >= STRIKES and actor.call is not None:
                return self._lose(name, "stalled, and was replaced")
        return []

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
            lack = "the cluster has no worker node" + " with a GPU" * bool(self._gpus)
            state = f"none has started on the cluster's {cores} {self._processor}s" if cores else lack
            self._say(f"Waiting for an actor: {state}. An autoscaler, if there is one, has been asked for room.")
            self._said_waiting = now

    def _hire(self) -> None:
        taken = [actor.role for actor in self._actors.values()]
        role = min(self._roles, key=lambda wanted: taken.count(wanted) / self._roles.count(wanted))
        name = f"{role}-{next(self._numbers)}"
        # The second thread answers `cpu_seconds` while a task runs.
        options = {"namespace": self._namespace, "num_cpus": 1, "num_gpus": self._gpus, "max_concurrency": 2}
        handle = self._remote.options(name=name, **options).remote(name, bool(self._gpus))
        self._actors[name] = _Actor(handle, role, handle.prepare.remote(self._initialise))

    def _check(self, actor: _Actor, now: float) -> None:
        """Gives a busy actor a strike if it does not answer, or has used no processor since the last check."""
        working = actor.ping is None
        if not working and ray.wait([actor.ping], timeout=0)[0]:
            try:
                before = actor.cpu_seconds
                actor.cpu_seconds = ray.get(actor.ping)
                is_computing = actor.cpu_seconds - before > LEAST_CPU_SHARE * self._check_seconds
                working = is_computing or bool(self._gpus)  # it may be waiting for its GPU
            except ray.exceptions.RayError:
                working = False
        actor.strikes = 0 if working else actor.strikes + 1
        actor.ping = actor.handle.cpu_seconds.remote()
        actor.checked = now
