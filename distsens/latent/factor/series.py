"""Eliminates the effects of AR(1) series in time that is linear in their length, as an information filter does.

An effect is u[t] = slope[t] u[t − 1] + sd[t] z[t], with z standard normal. The rows give it the precision d[t], and
the linear term r[t]. From the last time to the first, with m = 1 + sd² d,

    d[t − 1] += slope[t]² d[t] / m[t],    r[t − 1] += slope[t] r[t] / m[t].

Every m is at least one, so a correlation may be as near to ±1 as it likes.
Arrays are (times, columns, points, series).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distsens.latent.factor.units import Factor
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.linalg import scan


class Steps(NamedTuple):
    """The slope of each time's effect on the one before, and its sd given that one, as (points, times)."""

    slopes: Array
    sds: Array


class SeriesFactor(Factor):
    """Its axes are a root of the prior covariance. `with_itself` holds each effect's d, in one column."""

    def __init__(self, with_itself: Array, steps: Steps) -> None:
        def eliminate(passed: Array, step: Sequence[Array]) -> tuple[Array, tuple[Array]]:
            precision, slope_squared, variance = step
            total = precision + passed
            pivot = 1 + variance * total
            return slope_squared * total / pivot, (pivot,)

        slopes, sds = (part.T[:, None, :, None] for part in steps)
        nothing = np.zeros((1, len(steps.sds), with_itself.shape[-1]))
        (pivots,) = scan(eliminate, nothing, (with_itself, slopes**2, sds**2), reverse=True)
        self._pivots = pivots
        self._slopes = slopes / pivots
        self._sds = sds / xp.sqrt(pivots)

    @property
    def log_dets(self) -> Array:
        return xp.log(self._pivots).sum(axis=(0, 1))

    def halfway(self, columns: Array) -> Array:
        following = xp.roll(self._slopes, -1, axis=0)
        return self._sds * _accumulated(following, columns, reverse=True)

    def effects(self, halfway: Array) -> Array:
        return _accumulated(self._slopes, self._sds * halfway)

    def variances(self) -> Array:
        return _accumulated(self._slopes**2, self._sds**2)[:, 0]


def _accumulated(slopes: Array, additions: Array, *, reverse: bool = False) -> Array:
    def advance(last: Array, step: Sequence[Array]) -> tuple[Array, tuple[Array]]:
        total = step[0] * last + step[1]
        return total, (total,)

    nothing = np.zeros(np.broadcast_shapes(slopes.shape, additions.shape)[1:])
    return scan(advance, nothing, (slopes, additions), reverse=reverse)[0]
