"""The relay that starts and holds a private Ray: `python -m distsens.engine.head FOLDER CPUS GPUS`.

It leads a process session that all of Ray belongs to, and ends that session when the driver closes its pipe. The pipe
closes however the driver ends, even by `kill -9`.
"""

import ctypes
import os
import sys
import threading
import time
from contextlib import suppress
from functools import partial

import psutil

from distsens.engine.connection import connect
from distsens.engine.relay import serve
from distsens.engine.relayed import HEAD_LOST

VITAL = ("gcs_server", "raylet")
PR_SET_CHILD_SUBREAPER = 36


def _start(folder: str, cpus: int, gpus: int, import_folders: list[str]) -> str | None:
    # Ray would ask a cloud metadata address for the name of any TPU that it found.
    dashboard = connect("local", import_folders, num_cpus=cpus, num_gpus=gpus, resources={"TPU": 0}, _temp_dir=folder)
    vital = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            vital += [child] if child.name() in VITAL else []
    threading.Thread(target=_watch, args=[vital, folder], daemon=True).start()
    return dashboard


def _watch(vital: list[psutil.Process], folder: str) -> None:
    """Ends as soon as the head dies. Ray would wait a minute for it to come back."""
    with suppress(psutil.NoSuchProcess):
        while all(process.status() != psutil.STATUS_ZOMBIE for process in vital):
            time.sleep(0.5)
    print(HEAD_LOST, file=sys.stderr, flush=True)
    _end(folder)


def _end(folder: str) -> None:
    """Becomes a program without Ray, which would end this one halfway through, as soon as its raylet died."""
    os.execv(sys.executable, [sys.executable, "-P", "-m", "distsens.engine.ending", folder])


if __name__ == "__main__":
    if sys.platform == "linux":  # adopt Ray's orphans: a container's first process may never bury them
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    serve(partial(_start, sys.argv[1], int(sys.argv[2]), int(sys.argv[3])), partial(_end, sys.argv[1]))
    _end(sys.argv[1])
