"""Eliminates the effects of AR(1) series in time that is linear in their length, as an information filter does.

An effect is u[t] = slope[t] u[t − 1] + sd[t] z[t], with z standard normal. The rows give it the precision d[t], and
the linear term r[t]. From the last time to the first, with m = 1 + sd² d,

    d[t − 1] += slope[t]² d[t] / m[t],    r[t − 1] += slope[t] r[t] / m[t].

Every m is at least one, so a correlation may be as near to ±1 as it likes.
Arrays are (times, columns, points, series).
"""

from typing import NamedTuple

from distsens.latent.factor.units import Factor
from distsens.numerics import recurrences
from distsens.numerics.backend.arrays import Array, xp


class Steps(NamedTuple):
    """The slope of each time's effect on the one before, and its sd given that one, as (points, times)."""

    slopes: Array
    sds: Array


class SeriesFactor(Factor):
    """Its axes are a root of the prior covariance. `with_itself` holds each effect's d, in one column."""

    def __init__(self, with_itself: Array, steps: Steps) -> None:
        slopes, sds = (part.T[:, None, :, None] for part in steps)
        alone = 1 + sds**2 * with_itself  # m, if no later time passed anything on
        share = (slopes**2 / alone)[::-1]
        passed = recurrences.fractional(share, share * with_itself[::-1], (sds**2 / alone)[::-1])
        pivots = alone + sds**2 * recurrences.shifted(passed)[::-1]
        self._pivots = pivots
        self._slopes = slopes / pivots
        self._sds = sds / xp.sqrt(pivots)

    @property
    def log_dets(self) -> Array:
        return xp.log(self._pivots).sum(axis=(0, 1))

    def halfway(self, columns: Array) -> Array:
        following = recurrences.shifted(self._slopes[::-1])
        return self._sds * recurrences.linear(following, columns[::-1])[::-1]

    def effects(self, halfway: Array) -> Array:
        return recurrences.linear(self._slopes, self._sds * halfway)

    def variances(self) -> Array:
        return recurrences.linear(self._slopes**2, self._sds**2)[:, 0]
