"""What runs in each Ray actor: tasks on one core or one GPU, and the metrics of what they did."""

import os
import platform
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cloudpickle
import pyarrow as pa
from ray.util import metrics

from distsens.engine.bulk import Unpacker, run_calls
from distsens.engine.messages import Parcel
from distsens.engine.tasks import Done
from distsens.numerics.backend.limits import cpu_quota, visible_cores

COUNTERS = {
    "proposals": "Proposals whose weight was computed",
    "draws": "Independent draws that the weighed proposals could give",
    "sweeps": "Sweeps or transitions of chains",
    "tasks": "Tasks finished",
    "retries": "Tasks run again after their actor was lost",
}
GAUGES = {
    "proposals_per_second": "In the last tasks that made any",
    "acceptance": "Draws for each proposal, in the last tasks that drew any",
}


def versions() -> dict[str, str]:
    """The versions of the software that must be the same on every node."""
    return {"Python": ".".join(platform.python_version_tuple()[:2])} | {
        name: version(name) for name in ("distsens", "jax")
    }


class Worker:
    def __init__(self, name: str, has_gpu: bool) -> None:
        self._name = name
        if not has_gpu:
            _keep_to_one_core()
        self._counters = {key: metrics.Counter(f"distsens_{key}", text, ("actor",)) for key, text in COUNTERS.items()}
        self._gauges = {key: metrics.Gauge(f"distsens_{key}", text, ("actor",)) for key, text in GAUGES.items()}
        self._levels: dict[str, float] = {}
        self._unpacker = Unpacker()

    def prepare(self, initialise: Callable[[], Any]) -> tuple[str, dict[str, str]]:
        initialise()
        return platform.node(), versions()

    def run(self, packed: bytes, *shared: Parcel) -> bytes:
        calls, attempt = self._unpacker.unpacked(packed, shared)
        done = run_calls(calls)
        self._export(done, attempt)
        return cloudpickle.dumps(done)

    def _export(self, done: Done, attempt: int) -> None:
        tags = {"actor": self._name}
        counts = Counter[str]({"tasks": len(done.results), "retries": min(attempt, 1)})
        for batch in (result for result in done.results if isinstance(result, pa.RecordBatch)):
            attached = {key.decode(): text for key, text in (batch.schema.metadata or {}).items()}  # not all are counts
            counts.update({key: float(text) for key, text in attached.items() if key in COUNTERS})
        for key, count in (+counts).items():
            self._counters[key].inc(count, tags)
        if counts["proposals"]:
            self._levels["proposals_per_second"] = counts["proposals"] / done.seconds
        if counts["draws"]:
            self._levels["acceptance"] = counts["draws"] / counts["proposals"]
        for key, level in self._levels.items():  # after every call, because Ray drops a gauge that is not set again
            self._gauges[key].set(level, tags)

    def cpu_seconds(self) -> float:
        return time.process_time()

    def __repr__(self) -> str:
        return self._name  # shown by the dashboard


def _keep_to_one_core() -> None:
    # A GPU build of JAX would reserve three quarters of the GPU's memory in each actor. This precedes its import.
    os.environ["JAX_PLATFORMS"] = "cpu"
    if "jax" in sys.modules:  # a cluster's set-up hook may have imported it
        sys.modules["jax"].config.update("jax_platforms", "cpu")
    os.environ["PJRT_NPROC"] = "1"  # the size of XLA's pool, for an actor that gets no core of its own
    _claim_core()


def _claim_core() -> None:
    """Pins this process to a core that no other actor has, if one is free. The lock on it lasts as the process does.

    Containers see all their host's cores but not each other's locks, so under a quota nothing is pinned.
    """
    if sys.platform != "linux" or os.environ.get("DISTSENS_PIN_CORES") == "0" or cpu_quota() < visible_cores():
        return
    import fcntl

    for core in sorted(os.sched_getaffinity(0)):
        with suppress(OSError), ExitStack() as unless_won:
            lock = os.open(f"/sys/devices/system/cpu/cpu{core}", os.O_RDONLY)  # the same for every user
            unless_won.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            unless_won.pop_all()
            for thread in Path("/proc/self/task").iterdir():
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread.name), [core])
            return
