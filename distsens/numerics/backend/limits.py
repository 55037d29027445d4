"""The cores and the memory that this process may use: a container or a batch job has less than its machine."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
LEAST_SLURM_MEGABYTES = 100  # a Slurm that does not share out memory says 0 or 1


def usable_cores() -> int:
    """The affinity, which also shows a cpuset, or a smaller quota or allocation."""
    counts = [visible_cores(), cpu_quota(), _slurm("CPUS_ON_NODE"), _slurm("CPUS_PER_TASK")]
    return max(1, int(min(count for count in counts if count)))


def visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cpu_quota() -> float:
    """The time that the control groups allow, in cores."""
    quotas = [math.inf]
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # with no quota, version 2 says "max" and version 1 says -1
                allowed, period = (float(word) for name in names for word in (group / name).read_bytes().split())
                quotas.append(allowed / period if allowed > 0 else math.inf)
    return min(quotas)


def memory_limit() -> float:
    """The bytes that the control groups and Slurm allow."""
    limits = [slurm_memory()]
    for group in _groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(float((group / name).read_bytes()))
    return min(limits)


def slurm_memory() -> float:
    """The bytes of this node's allocation, from `--mem` or `--mem-per-cpu`."""
    megabytes = _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE")
    return megabytes * 2**20 if megabytes >= LEAST_SLURM_MEGABYTES else math.inf


def _slurm(name: str) -> int:
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group, and of every group that holds it, under both versions."""
    with suppress(OSError):  # only Linux has control groups
        for line in os.fsdecode(MEMBERSHIP.read_bytes()).splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            root = CGROUPS / controller if controllers else CGROUPS
            names = Path(group).parts[1:]
            while names and not root.joinpath(*names).is_dir():  # a container sees only its own branch of the tree
                names = names[1:]
            yield from (root.joinpath(*names[:depth]) for depth in range(len(names) + 1))
