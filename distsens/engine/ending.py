"""Ends a private Ray and removes its folder. Its head turns into `python -m distsens.engine.ending FOLDER`."""

import os
import shutil
import signal
import sys
import time
from contextlib import suppress

import psutil


def end_session(leader: int) -> None:
    """Kills the session's other processes. Ray holds nothing that is worth a slow, orderly stop."""
    deadline = time.monotonic() + 10
    alive = True
    while alive and time.monotonic() < deadline:
        alive = False
        for pid in set(psutil.pids()) - {os.getpid()}:
            with suppress(OSError, psutil.Error):
                if os.getsid(pid) == leader and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                    os.kill(pid, signal.SIGKILL)
                    alive = True
        time.sleep(0.01)


if __name__ == "__main__":
    end_session(os.getpid())
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    shutil.rmtree(sys.argv[1], ignore_errors=True)
    os.killpg(0, signal.SIGKILL)
