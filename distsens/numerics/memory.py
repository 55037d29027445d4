"""How much memory there is, so that what cannot fit is refused before it is tried."""

from contextlib import suppress
from pathlib import Path

import psutil

from distsens.errors import InputError

CGROUPS = Path("/sys/fs/cgroup")


def total_bytes() -> float:
    """The memory of the machine, or the smaller limit of a container or a batch allocation."""
    limits = [float(psutil.virtual_memory().total)]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for level in (Path(group), *Path(group).parents):
                for name in ("memory.max", "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(float((CGROUPS / controllers / level.relative_to("/") / name).read_text()))
    return min(limits)


def check_fits(needed: float, what: str, advice: str) -> None:
    if needed > (total := total_bytes()):
        raise InputError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, and there are {total / 1e9:,.1f}. {advice}"
        )
