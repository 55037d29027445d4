"""How much memory there is, so that what cannot fit is refused before it is tried."""

import os
from contextlib import suppress
from pathlib import Path

from distsens.errors import InputError

CGROUPS = Path("/sys/fs/cgroup")


def total_bytes() -> float:
    """The memory of the machine, or the smaller limit of a container or a batch allocation."""
    limits = [float("inf")]  # where the system will not say, nothing is refused
    with suppress(OSError, ImportError):  # on Linux psutil needs /proc, and modules that a sandbox may lack
        import psutil

        limits.append(float(psutil.virtual_memory().total))
    with suppress(OSError):  # only Linux has control groups
        for line in os.fsdecode(Path("/proc/self/cgroup").read_bytes()).splitlines():
            _, controllers, group = line.split(":", 2)
            for level in (Path(group), *Path(group).parents):
                for name in ("memory.max", "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(float((CGROUPS / controllers / level.relative_to("/") / name).read_bytes()))
    return min(limits)


def check_fits(needed: float, what: str, advice: str) -> None:
    if needed > (total := total_bytes()):
        raise InputError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, and there are {total / 1e9:,.1f}. {advice}"
        )
