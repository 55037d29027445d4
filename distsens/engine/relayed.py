"""The driver's side of a pool of actors that is held by a relay process. `relay` says why there is one."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from distsens.engine.bulk import Packer
from distsens.engine.messages import Parcel, listen, send
from distsens.engine.tasks import Finished, Task
from distsens.errors import Outage

START_SECONDS, STOP_SECONDS = 300, 15
HEAD_LOST = "its head died"


class DidNotStart(Outage):
    """Ray could not be started or joined, so no task has been given to it."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"Ray did not start ({cause}). --workers 0 runs the same job without it.")
        self.cause = cause


@dataclass(frozen=True)
class Launch:
    """How to start a relay."""

    module: str
    arguments: Sequence[str]
    environment: Mapping[str, str]
    folder: Path | None = None
    clear_up: Callable[[int], None] = lambda pid: None  # ends whatever the relay of that process id left running


class RelayedPool:
    def __init__(
        self,
        launch: Launch,
        size: int | None,
        roles: Sequence[str],
        initialise: Callable[[], Any],
        say: Callable[[str], None],
        gpus: float = 0,
    ) -> None:
        """Returns at once, so that the driver can work while Ray starts."""
        self._launch = launch
        self._say = say
        self._connected = False
        self._idle: dict[str, str] = {}
        self._packer = Packer(partial(self._send, "store"), partial(self._send, "forget"))
        self._answers: SimpleQueue[tuple[Any, ...]] = SimpleQueue()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed with the pool)
        import_folders = [sys.path[0] or str(Path.cwd()), str(Path.cwd())]
        opening = "open", size, list(roles), Parcel.of(initialise), import_folders, gpus
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", launch.module, *launch.arguments],
            env=launch.environment,
            cwd=launch.folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            start_new_session=True,  # Ctrl-C then reaches the driver alone
        )
        self._send(*opening)
        assert self._process.stdout
        listen(self._process.stdout, self._answers.put)

    def is_up(self) -> bool:
        if not self._connected and self._answers.empty():
            return False
        if not self.idle():
            self._send("is_up")
            self._receive()
        return bool(self._idle)

    def idle(self) -> dict[str, str]:
        if not self._connected:
            self._receive(time.monotonic() + START_SECONDS)
        return dict(self._idle)

    def start(self, worker: str, tasks: Sequence[Task], title: str, attempt: int) -> None:
        packed = self._packer.packed(tasks, attempt)
        send(self._process.stdin, "start", worker, title, *packed, flush=False)  # it goes with the `wait` that follows
        del self._idle[worker]

    def wait(self, backlog: int) -> list[Finished]:
        self._send("wait", backlog)
        return self._receive()

    def close(self) -> None:
        self._send("closed")  # closing is not enough, because a forked child of this process may hold the pipe too
        with suppress(OSError):
            self._process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(STOP_SECONDS)
        self._process.kill()
        self._launch.clear_up(self._process.pid)
        self._process.wait()
        self._log.close()

    def _send(self, *message: Any) -> None:
        send(self._process.stdin, *message)

    def _receive(self, deadline: float = float("inf")) -> list[Finished]:
        while time.monotonic() < deadline:
            try:
                answer = self._answers.get(timeout=0.2)  # on Windows, Ctrl-C cannot interrupt an endless wait
            except Empty:
                continue
            match answer:
                case "say", text:
                    self._say(text)
                case "state", idle, replies:
                    self._connected = True
                    self._idle = idle
                    return [reply.opened() for reply in replies]
                case "raise", error, remote_traceback:
                    raise error.opened() from (RuntimeError(remote_traceback) if remote_traceback else None)
                case _, *cause:
                    self._answers.put(answer)  # for any later call
                    raise self._outage(cause[0] if cause else self._last_words())
        raise self._outage("no answer")

    def _outage(self, cause: str) -> Outage:
        cause = cause[:200].rstrip(".")
        if not self._connected:
            return DidNotStart(cause)
        return Outage(f"Ray was lost during the run ({cause}). A run that has a folder can be resumed.")

    def _last_words(self) -> str:
        self._log.seek(0)
        log = self._log.read().decode(errors="replace").strip()
        if HEAD_LOST in log or "Failed to connect to GCS" in log:
            return HEAD_LOST
        with suppress(subprocess.TimeoutExpired):
            if self._process.wait(1) < 0:
                return "its process was killed"
        return log.rpartition("\n")[2] or "its process ended"
