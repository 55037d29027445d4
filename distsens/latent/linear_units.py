"""The units of a regression with one unit term, as quadrature sees them.

When a unit's rows span fewer dimensions than it has effects, only `reduce · effects` reaches its likelihood,
and only that is integrated. If each unit has a dispersion, its log is the last dimension.
"""

from typing import Any, NamedTuple

from distsens.distributions.parameters import Values
from distsens.distributions.priors.normal import LOG_2PI
from distsens.latent.quadrature import UnitDensity
from distsens.models.regression import Regression, Rows
from distsens.models.terms.units import UnitTerm, log_normal_effects
from distsens.numerics import small
from distsens.numerics.arrays import Array
from distsens.numerics.compiled import pytree
from distsens.numerics.lazy_jax import jax, jnp


class Chunk(NamedTuple):
    rows: Rows  # with the units on a last axis, and a varying column for each dimension that is integrated
    reduce: Array | None  # (dimensions, terms, units), or None if that is the identity

    @property
    def width(self) -> int:
        return len(self.rows.varying[0])


@pytree
class LinearUnits:
    regression: Regression
    term: UnitTerm

    @property
    def log_concave(self) -> bool:
        return self.regression.family.log_concave and not self.term.moves_other_parameters

    def density(self, values: Values, priors: dict[str, Any], data: Chunk) -> UnitDensity:
        width, likelihood = data.width, self._likelihood(values, priors, data)
        root = small.cholesky(self._reduced_cov(values, data))
        whiten = jnp.stack(root.solve(small.identity(width)))
        constant = -(root.log_det() + width * LOG_2PI) / 2
        return lambda point: (
            likelihood(point) + constant - jnp.sum(small.matvec(whiten, point[:width]) ** 2, axis=0) / 2
        )

    def joint(self, values: Values, priors: dict[str, Any], data: Chunk, effects: Array) -> Array:
        normal, rest = effects[: self.term.width], effects[self.term.width :]
        point = jnp.vstack([normal if data.reduce is None else small.matvec(data.reduce, normal), rest])
        return self._likelihood(values, priors, data)(point) + log_normal_effects(self.term.covariance(values), normal)

    def population(self, values: Values) -> Array:
        return 0.0

    def effect_moments(self, values: Values, data: Chunk, mean: Array, cov: Array) -> tuple[Array, Array]:
        variance = jnp.diagonal(cov).T
        if data.reduce is None:
            return mean, variance
        width, gain = data.width, self._gain(values, data)
        change = small.matmul(gain, cov[:width, :width] - self._reduced_cov(values, data))
        normal_variance = jnp.diag(self.term.covariance(values))[:, None] + jnp.sum(change * gain, axis=1)
        means = jnp.vstack([small.matvec(gain, mean[:width]), mean[width:]])
        return means, jnp.vstack([normal_variance, variance[width:]])

    def effect_draw(self, values: Values, data: Chunk, point: Array, key: Array) -> Array:
        """A draw from the population, moved until its reduction is the point."""
        if data.reduce is None:
            return point
        free = jnp.linalg.cholesky(self.term.covariance(values)) @ jax.random.normal(key, data.reduce.shape[1:])
        gap = point[: data.width] - small.matvec(data.reduce, free)
        return jnp.vstack([free + small.matvec(self._gain(values, data), gap), point[data.width :]])

    def _likelihood(self, values: Values, priors: dict[str, Any], data: Chunk) -> UnitDensity:
        """With the prior of the unit's dispersion, if it has one. All that the point does not enter is done once."""
        regression, family, rows = self.regression, self.regression.family, data.rows
        without = regression.without_effects(values, rows)
        moves_others = self.term.moves_other_parameters
        normaliser = 0.0 if moves_others else rows.total(family.normaliser(rows.seen, without.linked))

        def likelihood(point: Array) -> Array:
            distribution = regression.with_effects(without, rows, [[row[None, None] for row in point]])
            if not moves_others:
                return regression.summed_kernel(rows, distribution) + normaliser
            return regression.log_likelihood(rows, distribution) + self.term.log_linked(priors, point[data.width :])

        return likelihood

    def _reduced_cov(self, values: Values, data: Chunk) -> Array:
        if data.reduce is None:
            return self.term.covariance(values)[..., None]
        loadings = small.matmul(data.reduce, jnp.linalg.cholesky(self.term.covariance(values))[..., None])
        return small.matmul(loadings, small.transpose(loadings))

    def _gain(self, values: Values, data: Chunk) -> Array:
        """The regression of the effects on their reduction: (terms, dimensions, units)."""
        inverse, _ = small.inverse_and_log_det(self._reduced_cov(values, data))
        return small.matmul(
            small.matmul(self.term.covariance(values)[..., None], small.transpose(data.reduce)), inverse
        )
