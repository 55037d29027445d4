"""The process that holds an embedded Ray: `python -m distsens.engine.head FOLDER CPUS REPLY_FD`.

It leads a session of its own, and ends that session when its standard input has anything to read or closes.
It closes however the driver ends, even by `kill -9`.
"""

import ctypes
import json
import os
import shutil
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import psutil

PR_SET_CHILD_SUBREAPER = 36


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


def _serve(folder: str, cpus: int, reply: int) -> None:
    import ray

    # Ray would ask a cloud metadata address for the name of any TPU that it found.
    context: Any = ray.init(
        address="local", num_cpus=cpus, num_gpus=0, resources={"TPU": 0}, log_to_driver=False, _temp_dir=folder
    )
    addresses = {"address": context.address_info["gcs_address"], "dashboard": context.dashboard_url}
    with os.fdopen(reply, "w") as pipe:
        print(json.dumps(addresses), file=pipe)


def _end_with_driver(folder: str) -> None:
    os.read(sys.stdin.fileno(), 1)
    end_session(os.getpid())
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    shutil.rmtree(folder, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    if sys.platform == "linux":  # adopt Ray's orphans: a container's first process may never bury them
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    watcher = threading.Thread(target=_end_with_driver, args=[sys.argv[1]], daemon=True)
    watcher.start()
    _serve(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
    watcher.join()
