"""A private Ray on this machine, which listens on loopback and connects to nothing else."""

import json
import os
import secrets
import select
import shutil
import site
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from distsens.engine.head import end_session
from distsens.errors import Outage

START_SECONDS = 300
LONGEST_TEMP_PATH = 25  # Ray's socket names must fit in 107 bytes

QUIET_RAY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
# This keeps Ray off the machine's outside address.
LOOPBACK_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


@dataclass(frozen=True)
class Embedded:
    folder: Path
    token_file: Path
    reply: IO[str]

    def has_answered(self) -> bool:
        return bool(select.select([self.reply], [], [], 0)[0])

    def addresses(self) -> tuple[str, str | None]:
        """Waits for Ray, and gives its address and that of its dashboard."""
        ready, _, _ = select.select([self.reply], [], [], START_SECONDS)
        if not (line := self.reply.readline() if ready else ""):
            log = (self.folder / "head.log").read_text(errors="replace").strip().splitlines() or ["no answer"]
            raise Outage(f"Ray did not start ({log[-1]}). --workers 0 runs the same job without it.")
        found = json.loads(line)
        return found["address"], found["dashboard"]


@contextmanager
def embedded_ray(cpus: int, worker_environment: Mapping[str, str]) -> Iterator[Embedded]:
    """Returns at once, so that the driver can work while Ray starts."""
    with ExitStack() as stack:
        parent = tempfile.gettempdir() if len(tempfile.gettempdir()) <= LONGEST_TEMP_PATH else "/tmp"
        folder = Path(tempfile.mkdtemp(prefix="ds-", dir=parent))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        # Without this file in its home, a Ray head probes cloud metadata addresses, statistics on or off.
        (folder / "ray_bootstrap_config.yaml").write_text("{}")
        token_file = folder / "token"
        token_file.touch(mode=0o600)
        token_file.write_text(secrets.token_hex(32))
        private = {
            "HOME": str(folder),
            "PYTHONUSERBASE": site.getuserbase(),  # it would otherwise move with HOME
            "RAY_AUTH_TOKEN_PATH": str(token_file),
        }
        inherited = {name: value for name, value in os.environ.items() if name not in ("RAY_AUTH_TOKEN", "RAY_ADDRESS")}
        reading, writing = os.pipe()
        reply = stack.enter_context(os.fdopen(reading))
        with (folder / "head.log").open("wb") as log, os.fdopen(writing):
            head = subprocess.Popen(
                [sys.executable, "-m", "distsens.engine.head", str(folder), str(cpus), str(writing)],
                env={**inherited, **worker_environment, **QUIET_RAY, **LOOPBACK_ONLY, **private},
                cwd=folder,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                pass_fds=[writing],
                start_new_session=True,  # Ctrl-C then reaches the driver alone
            )
        stack.callback(_stop, head)
        yield Embedded(folder, token_file, reply)


def _stop(head: subprocess.Popen[bytes]) -> None:
    with suppress(subprocess.TimeoutExpired):
        head.communicate(b"stop", timeout=15)
    end_session(head.pid)  # in case it was stuck, or had died
    head.wait()
