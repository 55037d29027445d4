"""The units of a generalised linear hierarchy: normal effects in a linear predictor, and a family.

When a unit's rows span fewer dimensions than it has effects, only `reduce · effects` reaches its likelihood,
and only that is integrated. A dispersion of the unit's own, in logs, is the last dimension.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from distsens.models.families import Family
from distsens.models.population import log_normal_effects, times_columns
from distsens.numerics import small
from distsens.numerics.compiled import Array, pytree, static
from distsens.parameters import Values
from distsens.priors.normal import LOG_2PI
from distsens.sampling.quadrature import UnitDensity


class Rows(NamedTuple):
    """Each ends in (alternatives, observations, units). Padding is zero throughout."""

    response: Array
    size: Array
    offset: Array
    fixed: Array  # its columns first
    varying: Array  # one column for each dimension that is integrated
    reduce: Array | None  # (dimensions, terms, units), or None if that is the identity


@pytree
class LinearUnits:
    family: Family = static()
    own_dispersion: bool = static()

    @property
    def log_concave(self) -> bool:
        return self.family.log_concave

    def density(self, values: Values, priors: dict[str, Any], data: Rows) -> UnitDensity:
        width = len(data.varying)
        likelihood = self._likelihood(values, priors, data)
        root = small.cholesky(self._reduced_cov(values, data))
        whiten = jnp.stack(root.solve(small.identity(width)))
        constant = -(root.log_det() + width * LOG_2PI) / 2
        return lambda point: (
            likelihood(point) + constant - jnp.sum(small.matvec(whiten, point[:width]) ** 2, axis=0) / 2
        )

    def joint(self, values: Values, priors: dict[str, Any], data: Rows, effects: Array) -> Array:
        normal, rest = effects[: len(values["cov"])], effects[len(values["cov"]) :]
        point = normal if data.reduce is None else small.matvec(data.reduce, normal)
        return self._likelihood(values, priors, data)(jnp.vstack([point, rest])) + log_normal_effects(
            values["cov"], normal
        )

    def population(self, values: Values) -> Array:
        return 0.0

    def effect_moments(self, values: Values, data: Rows, mean: Array, cov: Array) -> tuple[Array, Array]:
        variance = jnp.diagonal(cov).T
        if data.reduce is None:
            return mean, variance
        width, gain = len(data.varying), self._gain(values, data)
        change = small.matmul(gain, cov[:width, :width] - self._reduced_cov(values, data))
        normal_variance = jnp.diag(values["cov"])[:, None] + jnp.sum(change * gain, axis=1)
        return jnp.vstack([small.matvec(gain, mean[:width]), mean[width:]]), jnp.vstack(
            [normal_variance, variance[width:]]
        )

    def effect_draw(self, values: Values, data: Rows, point: Array, key: Array) -> Array:
        """A draw from the population, moved until its reduction is the point."""
        if data.reduce is None:
            return point
        width = len(data.varying)
        free = jnp.linalg.cholesky(values["cov"]) @ jax.random.normal(key, data.reduce.shape[1:])
        gap = point[:width] - small.matvec(data.reduce, free)
        return jnp.vstack([free + small.matvec(self._gain(values, data), gap), point[width:]])

    def _likelihood(self, values: Values, priors: dict[str, Any], data: Rows) -> UnitDensity:
        """With the prior of the unit's own dispersion, if it has one."""
        family, name = self.family, self.family.dispersion
        fixed = data.offset + times_columns(values["coef"], data.fixed)
        shared = jnp.log(values[name]) if name and not self.own_dispersion else 0.0
        normaliser = 0.0 if self.own_dispersion else family.normaliser(data.response, data.size, shared)

        def likelihood(point: Array) -> Array:
            eta = fixed + sum(column * point[row][None, None] for row, column in enumerate(data.varying))
            if not (name and self.own_dispersion):
                return family.kernel(eta, data.response, data.size, shared) + normaliser
            own = point[-1]
            terms = family.kernel(eta, data.response, data.size, own) + family.normaliser(data.response, data.size, own)
            return terms + priors[name].log_pdf(jnp.exp(own)) + own

        return likelihood

    def _reduced_cov(self, values: Values, data: Rows) -> Array:
        if data.reduce is None:
            return values["cov"][..., None]
        loadings = small.matmul(data.reduce, jnp.linalg.cholesky(values["cov"])[..., None])
        return small.matmul(loadings, small.transpose(loadings))

    def _gain(self, values: Values, data: Rows) -> Array:
        """The regression of the effects on their reduction: (terms, dimensions, units)."""
        inverse, _ = small.inverse_and_log_det(self._reduced_cov(values, data))
        return small.matmul(small.matmul(values["cov"][..., None], small.transpose(data.reduce)), inverse)
