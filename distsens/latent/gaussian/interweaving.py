"""A Gibbs step that lets a covariance leave the neighbourhood of zero, after Yu and Meng's interweaving.

Given the effects, a variance can move by only a few parts in √units, so a chain crawls where the data allow it to be
zero. Given the standardised effects instead, a root T of the covariance is the coefficient of a regression. The default
priors are conjugate for that too: the covariance is T T′, and T's columns are normal given one more draw. Under a
matrix-F prior T is square. Under `lkj_t` it has one more column, so each unit has one more standardised effect.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from distsens.distributions.parameters import Values
from distsens.distributions.priors.covariances.lkj_t import LKJT
from distsens.distributions.priors.covariances.matrix_f import MatrixF
from distsens.distributions.priors.normal import Normal
from distsens.models.conjugate import conditional
from distsens.models.scales.working import Pooled
from distsens.numerics import small
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.linalg import solve_lower
from distsens.numerics.noise import Draw

WIDEST = 6  # effects a unit; the step's work grows as the fourth power
PRIORS = (MatrixF, LKJT)
WEAK = 3.0  # the variance of units' own estimates, over that of their noise


def has_weak_direction(pooled: Pooled, coef: np.ndarray) -> bool:
    """Whether some combination of the effects varies little more than its noise, by the method of moments."""
    varying, residuals = pooled.summaries.varying, np.append(-coef, 1) @ pooled.summaries.columns
    if not 0 < len(varying) <= WIDEST:
        return False
    whiten = np.linalg.cholesky(pooled.scales.effect_shape)  # so that the expected scatter is the identity
    scores = whiten.T @ np.einsum("aju,au->ju", varying, residuals)
    return bool(
        np.linalg.eigvalsh(scores @ scores.T)[0] < WEAK * pooled.scales.error_variance * pooled.scales.totals.rows
    )


class RootRegression(NamedTuple):
    """The root is `spread` times a matrix whose `entries` are standard normal. Its spare columns, the last, are zero
    now, since a rotation of the standardised effects can always make them so."""

    root: Array  # the square part, as it is now
    spread: Array
    entries: tuple[np.ndarray, ...]
    spare: int

    def sums(self, varying: Array, effects: Array, residuals: Array, normals: Array) -> tuple[Array, Array]:
        """For a chunk of units, the scatter of the standardised effects, and the cross-products of that regression's
        columns and the residuals. The `normals` are the units' spare effects."""
        standard = jnp.concatenate([solve_lower(self.root, effects), normals])
        rows, columns = self.entries
        design = small.matmul(varying, self.spread[..., None])[:, rows] * standard[None, columns]
        stacked = jnp.concatenate([design, residuals[:, None]], axis=1)
        return standard @ standard.T, jnp.einsum("aiu,aju->ij", stacked, stacked)

    def drawn(self, scatter: Array, squares: Array, precision: Array, draw: Draw) -> tuple[Array, Array, Array]:
        """A new covariance, with the scatter of the effects and the squared residuals that go with it."""
        relative = jnp.pad(jnp.linalg.solve(self.spread, self.root), [(0, 0), (0, self.spare)])
        now = relative[self.entries]
        prior = Normal(np.zeros(len(now)), np.ones(len(now)))
        new = conditional(precision * squares, prior, now, np.eye(len(now)), draw.normal(size=len(now))).draw
        root = self.spread @ jnp.zeros_like(relative).at[self.entries].set(new)
        contrast = jnp.append(now - new, 1.0)
        return root @ root.T, root @ scatter @ root.T, contrast @ squares @ contrast


def root_regression(priors: dict[str, Any], values: Values, names: list[str], draw: Draw) -> RootRegression:
    """For the covariance that has these blocks, each under one of `PRIORS`."""
    root = jnp.linalg.cholesky(jax.scipy.linalg.block_diag(*(values[name] for name in names)))
    spread = jax.scipy.linalg.block_diag(*(_spread(priors[name], values[name], draw) for name in names))
    square = scipy.linalg.block_diag(*(np.ones(values[name].shape) for name in names))
    spare = scipy.linalg.block_diag(*(np.ones((len(values[name]), 1)) for name in names))
    spare = spare[:, [isinstance(priors[name], LKJT) for name in names]]
    return RootRegression(root, spread, np.hstack([square, spare]).nonzero(), spare.shape[1])


def _spread(prior: MatrixF | LKJT, cov: Array, draw: Draw) -> Array:
    """A root of the covariance of T's columns, drawn given T T′."""
    if isinstance(prior, MatrixF):
        return jnp.linalg.cholesky(draw.inverse_wishart(prior.df + len(cov), prior.scale + cov))
    # Its density is a product of variance^(−k/2) · (scale + variance)^(−(df + 1)/2). Each power is a gamma mixture of
    # exp(−precision · variance / 2), and a product of those is a Wishart density with k + 1 degrees of freedom.
    variances = jnp.sum((prior.centring @ jnp.linalg.cholesky(cov)) ** 2, axis=1)
    precisions = draw.gamma(len(cov) / 2, variances / 2) + draw.gamma(
        (prior.df + 1) / 2, (prior.scales + variances) / 2
    )
    return jnp.linalg.solve(prior.centring, jnp.diag(precisions**-0.5))
