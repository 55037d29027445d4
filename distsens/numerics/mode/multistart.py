"""Searches from several starts, and tells which of their ends are distinct modes.

By Laplace's approximation (Tierney and Kadane, 1986), a mode x with minus the Hessian H has the log mass

    log p(x) − ½ log det H + a constant.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Protocol, Self, TypeVar

import numpy as np

from distsens.numerics.mode.trust_region import NotFinite

NEGLIGIBLE_LOG_SHARE = np.log(1e-10)
CLEARLY_HIGHER = 1.0  # in log density


class Peak(Protocol):
    """Where a search ended."""

    @property
    def log_density(self) -> float: ...

    @property
    def log_mass(self) -> float: ...

    @property
    def converged(self) -> bool: ...

    def covers(self, other: Self) -> bool:
        """Whether the other is so near as to be the same mode."""


P = TypeVar("P", bound=Peak)
S = TypeVar("S")


def modes_from(first: P, starts: Iterable[S], search: Callable[[S, Sequence[P]], P | None]) -> list[P]:
    """The distinct modes among the first peak and those that the starts lead to.

    `search` is also given the modes so far, and may give up on reaching one of them.
    """
    peaks = [first]
    for start in starts:
        # Some starts are far-fetched on purpose, and the density may not be computable near one.
        with suppress(NotFinite, np.linalg.LinAlgError), np.errstate(all="ignore"):
            if peak := search(start, distinct(peaks)):
                peaks.append(peak)
    return distinct(peaks)


def distinct(peaks: Sequence[P]) -> list[P]:
    """The modes among the peaks, the heaviest first.

    A search that has not converged is no second mode. If it is clearly higher than every mode it comes first, because
    the posterior is then not where the modes are.
    """
    modes: list[P] = []
    for peak in peaks:
        if peak.converged and not any(mode.covers(peak) for mode in modes):
            modes.append(peak)
    heaviest = max((mode.log_mass for mode in modes), default=0.0)
    modes.sort(key=lambda mode: round(heaviest - mode.log_mass, 5))  # symmetric modes keep their order
    highest = max(peaks, key=lambda peak: peak.log_density)
    if not highest.converged and all(highest.log_density > mode.log_density + CLEARLY_HIGHER for mode in modes):
        modes.insert(0, highest)
    return [mode for mode in modes if not mode.log_mass - modes[0].log_mass < NEGLIGIBLE_LOG_SHARE]
