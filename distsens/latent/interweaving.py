"""A Gibbs step that lets a covariance leave the neighbourhood of zero, after Yu and Meng's interweaving.

Given the effects, a variance can move by only a few parts in √units, so a chain crawls where the data allow it to be
zero. Given the standardised effects instead, a root T of the covariance is the coefficient of a regression. A matrix-F
prior is conjugate for that too: the covariance is T T′, and T's columns are normal with an inverse Wishart covariance.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import block_diag, solve_triangular

from distsens.latent.conjugate import conditional
from distsens.numerics import small
from distsens.numerics.compiled import Array
from distsens.numerics.noise import Draw
from distsens.parameters import Values
from distsens.priors.normal import Normal
from distsens.scales.working import Pooled

WIDEST = 6  # effects a unit; the step's work grows as the fourth power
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
    """The root is `spread` times a matrix whose entries inside the blocks are standard normal."""

    root: Array  # as it is now
    spread: Array
    entries: tuple[np.ndarray, ...]

    def squares(self, varying: Array, effects: Array, residuals: Array) -> Array:
        """For a chunk of units, the cross-products of that regression's columns and of the residuals."""
        standard, (rows, columns) = solve_triangular(self.root, effects, lower=True), self.entries
        design = small.matmul(varying, self.spread[..., None])[:, rows] * standard[None, columns]
        stacked = jnp.concatenate([design, residuals[:, None]], axis=1)
        return jnp.einsum("aiu,aju->ij", stacked, stacked)

    def drawn(self, squares: Array, scatter: Array, precision: Array, draw: Draw) -> tuple[Array, Array, Array]:
        """A new covariance, with the scatter of the effects and the squared residuals that go with it."""
        now = solve_triangular(self.spread, self.root, lower=True)[self.entries]
        prior = Normal(np.zeros(len(now)), np.ones(len(now)))
        new = conditional(precision * squares, prior, now, np.eye(len(now)), draw.normal(size=len(now))).draw
        root, contrast = self.spread @ jnp.zeros_like(self.root).at[self.entries].set(new), jnp.append(now - new, 1.0)
        change = solve_triangular(self.root, root.T, lower=True, trans="T").T
        return root @ root.T, change @ scatter @ change.T, contrast @ squares @ contrast


def root_regression(priors: dict[str, Any], values: Values, names: list[str], draw: Draw) -> RootRegression:
    """For the covariance that has these blocks, each under a matrix-F prior."""
    blocks = [(priors[name], values[name]) for name in names]
    spreads = [draw.inverse_wishart(prior.df + len(cov), prior.scale + cov) for prior, cov in blocks]
    root, spread = (jnp.linalg.cholesky(block_diag(*parts)) for parts in ([cov for _, cov in blocks], spreads))
    return RootRegression(root, spread, scipy.linalg.block_diag(*(np.ones(cov.shape) for _, cov in blocks)).nonzero())
