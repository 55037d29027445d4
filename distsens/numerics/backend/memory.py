"""How much memory there is, so that what cannot fit is refused before it is tried."""

from contextlib import suppress
from functools import cache

from distsens.errors import InputError
from distsens.numerics.backend.limits import memory_limit


@cache
def total_bytes() -> float:
    """The memory of the machine, or the smaller limit of a container or a batch allocation."""
    limits = [memory_limit()]  # where the system will not say, nothing is refused
    with suppress(OSError, ImportError):  # on Linux psutil needs /proc, and modules that a sandbox may lack
        import psutil

        limits.append(float(psutil.virtual_memory().total))
    return min(limits)


def check_fits(needed: float, what: str, advice: str) -> None:
    if needed > (total := total_bytes()):
        raise InputError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, and there are {total / 1e9:,.1f}. {advice}"
        )
