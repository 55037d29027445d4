"""The time and memory of a whole command, with nothing compiled beforehand."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

JOBS = Path(__file__).parents[1] / "jobs"
DISTSENS = Path(sys.executable).with_name("distsens")
HOUSEHOLDS = "spend ~ price + promotion + income + (1 + price + promotion | household)"


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the peak of all its processes together, with shared pages counted once


def measure(command: list[object], scratch: Path) -> Cost:
    cache = tempfile.mkdtemp(dir=scratch)
    caches = {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "NUMBA_CACHE_DIR": cache,
        "PYTENSOR_FLAGS": f"base_compiledir={cache}",
    }
    started, peak = time.perf_counter(), 0
    process = psutil.Popen([*map(str, command)], env=os.environ | caches, stdout=subprocess.DEVNULL)
    while process.returncode is None:
        # Reading the pages is slow, and would take time from what is measured if it were done often.
        with suppress(psutil.TimeoutExpired):
            process.wait(min(2.0, 0.05 + (time.perf_counter() - started) / 10))
        with suppress(psutil.Error):
            peak = max(
                peak, sum(member.memory_full_info().pss for member in [process, *process.children(recursive=True)])
            )
    if process.returncode:
        sys.exit(f"{command} exited with {process.returncode}")
    return Cost(time.perf_counter() - started, peak / 1e9)


def simulated(model: str, units: int, scratch: Path) -> Path:
    path = scratch / f"{model}-{units}.csv"
    if not path.exists():
        measure([DISTSENS, "simulate", model, "--units", units, "--out", path], scratch)
    return path
