"""Eliminates the effects of AR(1) series in time that is linear in their length, as an information filter does.

An effect is u[t] = slope[t] u[t − 1] + sd[t] z[t], with z standard normal. The rows give it the precision d[t], and
the linear term r[t]. From the last time to the first, with m = 1 + sd² d,

    d[t − 1] += slope[t]² d[t] / m[t],    r[t − 1] += slope[t] r[t] / m[t].

Every m is at least one, so a correlation may be as near to ±1 as it likes. Arrays have the series on their last axis.
"""

from typing import NamedTuple

from distsens.numerics.arrays import Array
from distsens.numerics.lazy_jax import jax, jnp


class Steps(NamedTuple):
    """For each time, the slope of its effect on the one before, and its sd given that one."""

    slopes: Array
    sds: Array


class SeriesFactor:
    """`products` are (times; the precision of each effect, then its products with other columns; series)."""

    def __init__(self, products: Array, steps: Steps) -> None:
        def eliminate(passed: Array, step: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            of_time, slope, sd = step
            total = of_time + passed
            pivot = 1 + sd**2 * total[:1]
            shrunk = slope * total / pivot
            return shrunk.at[0].multiply(slope), (pivot[0], sd * total[1:] / jnp.sqrt(pivot))

        pivots, self.rows = jax.lax.scan(eliminate, jnp.zeros(products.shape[1:]), (products, *steps), reverse=True)[1]
        self.log_det = jnp.log(pivots).sum()
        self._slopes = steps.slopes[:, None] / pivots
        self._sds = steps.sds[:, None] / jnp.sqrt(pivots)

    def effects(self, halfway: Array) -> Array:
        """Back-substitution, for a combination of `rows` plus standard normals."""
        return _accumulated(self._slopes, self._sds * halfway)

    def variances(self) -> Array:
        """The variance of each effect, given all that was eliminated later."""
        return _accumulated(self._slopes**2, self._sds**2)


def _accumulated(slopes: Array, additions: Array) -> Array:
    def advance(last: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return (step[0] * last + step[1],) * 2

    return jax.lax.scan(advance, jnp.zeros(additions.shape[1]), (slopes, additions))[1]
