"""The time and memory of a whole command, with nothing compiled beforehand."""

import os
import resource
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
    cpu_seconds: float  # of all its processes


def measure(command: list[object], scratch: Path) -> Cost:
    cache = tempfile.mkdtemp(dir=scratch)
    caches = {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "NUMBA_CACHE_DIR": cache,
        "PYTENSOR_FLAGS": f"base_compiledir={cache}",
    }
    started, peak, cpu_before, cpu_seen = time.perf_counter(), 0, _cpu_of_children(), {}
    process = psutil.Popen([*map(str, command)], env=os.environ | caches, stdout=subprocess.DEVNULL)
    while process.returncode is None:
        # Reading the pages is slow, and would take time from what is measured if it were done often.
        with suppress(psutil.TimeoutExpired):
            process.wait(min(2.0, 0.05 + (time.perf_counter() - started) / 10))
        with suppress(psutil.Error):
            members = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_full_info().pss for member in members))
            cpu_seen |= {member.pid: sum(member.cpu_times()[:2]) for member in members}
    if process.returncode:
        sys.exit(f"{command} exited with {process.returncode}")
    # The system's count is exact, but misses processes that nobody waited for, such as Ray's workers.
    cpu_seconds = max(_cpu_of_children() - cpu_before, sum(cpu_seen.values()))
    return Cost(time.perf_counter() - started, peak / 1e9, cpu_seconds)


def _cpu_of_children() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def simulated(model: str, units: int, scratch: Path) -> Path:
    path = scratch / f"{model}-{units}.csv"
    if not path.exists():
        measure([DISTSENS, "simulate", model, "--units", units, "--out", path], scratch)
    return path
