"""The units of a regression with one unit term, as quadrature sees them.

When a unit's rows span fewer dimensions than it has effects, only `reduce · effects` reaches its likelihood,
and only that is integrated. If each unit has a dispersion, its log is the last dimension.
"""

from typing import Any, NamedTuple

import numpy as np

from distsens.distributions.parameters import Values
from distsens.distributions.priors.normal import LOG_2PI
from distsens.latent.quadrature.adaptive import UnitDensity
from distsens.models.regression import Regression, Rows, points_last
from distsens.models.terms.units import UnitTerm, log_normal_effects
from distsens.numerics import small
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.lazy_jax import jnp
from distsens.numerics.backend.trees import pytree
from distsens.numerics.linalg import cholesky
from distsens.numerics.streams import standard_normals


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
        """For a batch of values, the data have the two spare axes of a `BatchDensity`."""
        width = data.width
        likelihood = self._likelihood(values, priors, data)
        cov = self._reduced_cov(values, data)
        root = small.cholesky(cov)
        whiten = xp.stack(root.solve(small.identity_like(cov)))
        constant = -(root.log_det() + width * LOG_2PI) / 2
        return lambda point: likelihood(point) + constant - (small.matvec(whiten, point[:width]) ** 2).sum(axis=0) / 2

    def prior_precision(self, values: Values, data: Chunk) -> np.ndarray:
        """That of the point, with one for the log of a unit's dispersion."""
        normal, _ = small.inverse_and_log_det(self._reduced_cov(values, data))
        precision = np.multiply.outer(np.eye(data.width + len(self.term.linked)), np.ones(normal.shape[2:]))
        precision[: data.width, : data.width] = normal
        return precision

    def joint(self, values: Values, priors: dict[str, Any], data: Chunk, effects: Array) -> Array:
        normal, rest = effects[: self.term.width], effects[self.term.width :]
        point = jnp.vstack([normal if data.reduce is None else small.matvec(data.reduce, normal), rest])
        return self._likelihood(values, priors, data)(point) + log_normal_effects(self.term.covariance(values), normal)

    def population(self, values: Values) -> Array:
        return 0.0

    def effect_moments(self, values: Values, data: Chunk, mean: Array, cov: Array) -> tuple[Array, Array]:
        variance = small.diagonal(cov)
        if data.reduce is None:
            return mean, variance
        width = data.width
        gain = self._gain(values, data)
        change = small.matmul(gain, cov[:width, :width] - self._reduced_cov(values, data))
        normal_variance = small.diagonal(self._shared(self.term.covariance(values))) + xp.sum(change * gain, axis=1)
        means = xp.concatenate([small.matvec(gain, mean[:width]), mean[width:]])
        return means, xp.concatenate([normal_variance, variance[width:]])

    def effect_draw(self, values: Values, data: Chunk, point: Array, noise: Array) -> Array:
        """A draw from the population, moved until its reduction is the point."""
        if data.reduce is None:
            return point
        normals = standard_normals(noise, (self.term.width, *point.shape[1:]))
        free = small.matvec(self._shared(cholesky(self.term.covariance(values))), normals)
        gap = point[: data.width] - small.matvec(data.reduce, free)
        return xp.concatenate([free + small.matvec(self._gain(values, data), gap), point[data.width :]])

    def _likelihood(self, values: Values, priors: dict[str, Any], data: Chunk) -> UnitDensity:
        """With the prior of the unit's dispersion, if it has one. All that the point does not enter is done once."""
        regression, family, rows = self.regression, self.regression.family, data.rows
        is_batch = self.term.covariance(values).ndim > 2
        without = regression.without_effects(points_last(values, rows.offset.ndim) if is_batch else values, rows)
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
            return self._shared(self.term.covariance(values))
        loadings = small.matmul(data.reduce, self._shared(cholesky(self.term.covariance(values))))
        return small.matmul(loadings, small.transpose(loadings))

    def _gain(self, values: Values, data: Chunk) -> Array:
        """The regression of the effects on their reduction: (terms, dimensions, units)."""
        inverse, _ = small.inverse_and_log_det(self._reduced_cov(values, data))
        cov = self._shared(self.term.covariance(values))
        return small.matmul(small.matmul(cov, small.transpose(data.reduce)), inverse)

    @staticmethod
    def _shared(matrix: Array) -> Array:
        """One matrix for all units; or a batch of them, on the last axis of a `BatchDensity`."""
        return small.shared(matrix, matrix.ndim - 1)
