"""The conjugate steps of a normal regression, which several models share.

Coefficients are held as origin + basis · position, so that badly scaled columns do no harm. `squares` are the
weighted cross-products of the columns in those coordinates, and then of the residual at the origin. They, the
coefficients and the normals may have leading axes of points.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from distsens.distributions.parameters import Values
from distsens.distributions.priors.conjugacy import is_half_t
from distsens.distributions.priors.covariances.lkj_t import LKJT
from distsens.distributions.priors.covariances.matrix_f import MatrixF
from distsens.distributions.priors.gamma import Gamma
from distsens.distributions.priors.normal import LOG_2PI
from distsens.models.model import Model
from distsens.numerics import variates
from distsens.numerics.backend.arrays import Array, custom_jvp, in_jax, xp
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.linalg import broadcast, cholesky, log_diagonal, solve_lower, solve_upper
from distsens.numerics.noise import Draw


class Conditional(NamedTuple):
    """The coefficients' posterior. The density at its mean, times its volume, integrates them out."""

    mean: Array
    draw: Array
    contrast: Array  # the weights that turn the columns into residuals at the mean
    log_volume: Array


def to_whitened(origin: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The matrix that takes rows of columns and response to those coordinates."""
    return np.block([[basis, -origin[:, None]], [np.zeros(len(origin)), 1.0]])


def contrast_at(coef: Array, origin: Array, basis: Array) -> Array:
    offsets = (coef - broadcast(origin, coef)).reshape(math.prod(coef.shape[:-1]), len(origin))
    return _contrast(solve_upper(basis, offsets.T).T.reshape(coef.shape))


def _contrast(position: Array) -> Array:
    return xp.concatenate([-position, xp.ones((*position.shape[:-1], 1))], axis=-1)


def misfit(squares: Array, contrast: Array) -> Array:
    """The sum of squares of the residuals that a contrast makes."""
    return (contrast[..., None, :] @ squares @ contrast[..., None])[..., 0, 0]


def prior_rows(prior: Any, origin: Array, basis: Array) -> Array:
    """A normal or flat prior as more rows of data."""
    return prior.whiten(xp.column_stack([basis, prior.mean - origin]))


def conditional(squares: Array, prior: Any, origin: Array, basis: Array, normals: Array) -> Conditional:
    rows = prior_rows(prior, origin, basis)
    return solved(squares + broadcast(rows.T @ rows, squares), origin, basis, normals)


def coefficients(model: Model, values: Values, squares: Array, normals: Array) -> Conditional:
    """A regression's coefficients: integrated out if their prior allows it, and otherwise held at their values."""
    if not model.integrated:
        return Conditional(values["coef"], values["coef"], contrast_of(model, values), 0.0)
    return conditional(squares, model.priors["coef"], model.guesses[0]["coef"], model.bases["coef"], normals)


def contrast_of(model: Model, values: Values) -> Array:
    """The weights that turn a regression's whitened columns into its residuals."""
    return contrast_at(values["coef"], model.guesses[0]["coef"], model.bases["coef"])


def solved(squares: Array, origin: Array, basis: Array, normals: Array) -> Conditional:
    """For squares that hold the prior's rows too."""
    solve = jnp.vectorize(_solve, signature="(m,m),(n)->(n),(n),()") if in_jax(squares, normals) else _solve
    mean, drawn, log_det = solve(squares, normals)
    log_volume = (len(origin) * LOG_2PI - log_det) / 2 + log_diagonal(basis)
    origin = broadcast(origin, mean)
    return Conditional(origin + mean @ basis.T, origin + drawn @ basis.T, _contrast(mean), log_volume)


@custom_jvp
def _solve(squares: Array, normals: Array) -> tuple[Array, Array, Array]:
    root = cholesky(squares[..., :-1, :-1])
    halfway = solve_lower(root, squares[..., :-1, -1:])
    both = solve_upper(root.mT, xp.concatenate([halfway, halfway + normals[..., None]], axis=-1))
    return both[..., 0], both[..., 1], 2 * log_diagonal(root)


@_solve.defjvp
def _solve_rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """As products with one matrix, which all tangents share. JAX's own rule factorises again for each of them."""
    (squares, normals), (change, normals_change) = primals, tangents
    inverse_root = solve_lower(jnp.linalg.cholesky(squares[:-1, :-1]), jnp.eye(len(normals)))
    halfway = inverse_root @ squares[:-1, -1]
    mean, drawn = halfway @ inverse_root, (halfway + normals) @ inverse_root
    later = (jnp.triu(jnp.ones((len(normals),) * 2)) - jnp.eye(len(normals)) / 2) @ (normals[:, None] * inverse_root)
    products = change[:-1, :-1] @ inverse_root.T
    of_mean = inverse_root @ (change[:-1] @ jnp.append(-mean, 1.0))
    of_draw = of_mean + normals_change - jnp.sum(later.T * products, axis=0)
    solution = mean, drawn, -2 * jnp.log(jnp.diag(inverse_root)).sum()
    return solution, (of_mean @ inverse_root, of_draw @ inverse_root, jnp.sum(inverse_root.T * products))


def draw_precision(prior: Any, current: Array, count: Array, squared_errors: Array, draw: Draw) -> Array:
    """Given `count` normal errors with this sum of squares, under a gamma prior or a half-t on their sd."""
    if is_half_t(prior):
        df = prior.sd.df
        prior = Gamma(df / 2, _half_t_rate(df, df * prior.sd.scale**2, current, draw))
    return draw.gamma(prior.shape + count / 2, prior.rate + squared_errors / 2)


def _half_t_rate(df: Array, spread: Array, precision: Array, draw: Draw) -> Array:
    """A half-t on an sd is a gamma on the precision, with the shape df / 2 and a random rate, which this draws.

    `spread` is df times the square of the half-t's scale.
    """
    return draw.gamma((df + 1) / 2, precision + 1 / spread)


def draw_covariance(prior: Any, current: Array, count: int, scatter: Array, draw: Draw) -> Array:
    """Given `count` normal vectors with this sum of outer products.

    A matrix-F prior is an inverse Wishart with a random scale, which is drawn first, given the `current` covariance.
    """
    if isinstance(prior, LKJT):
        df, scale = _completed_prior(prior, current, draw)
        return draw.inverse_wishart(df + count, scale + scatter)
    scale = prior.scale
    if isinstance(prior, MatrixF):
        # (current⁻¹ + scale⁻¹)⁻¹, without inverting a covariance that may be nearly singular.
        root = jnp.linalg.cholesky(current)
        relative = solve_lower(jnp.linalg.cholesky(scale), root)
        shrunk = solve_lower(jnp.linalg.cholesky(jnp.eye(len(root)) + relative.T @ relative), root.T)
        scale = draw.wishart(prior.df + len(root), shrunk.T @ shrunk)
    return draw.inverse_wishart(prior.df + count, scale + scatter)


def _completed_prior(prior: LKJT, current: Array, draw: Draw) -> tuple[Array, Array]:
    """The degrees of freedom and scale of the inverse Wishart that an `lkj_t` prior is, given some missing data.

    A half-t sd has an inverse-gamma variance whose scale ψ is gamma. Given ψ, the prior's density is a product over the
    k terms of variance^(−m/2) · exp(−ψ / (2 variance)), with m = df + k + 1. Each factor is the likelihood of m normal
    vectors of which one entry was seen, with the sum of squares ψ. Their other entries are drawn here.
    """
    size, root = len(current), jnp.linalg.cholesky(current)
    loadings = prior.centring @ root
    variances = jnp.sum(loadings**2, axis=1)
    squares = 2 * _half_t_rate(prior.df, prior.scales, 1 / variances, draw)
    # Where `current` is the identity, each term was seen along one direction, and is unseen across it.
    seen = loadings / jnp.sqrt(variances)[:, None]
    unseen = jnp.eye(size)[None] - seen[:, :, None] * seen[:, None]
    # A rotation puts all that was seen into the first vector. The scatter of the others is then a Wishart's.
    first = jnp.sqrt(squares / variances)[:, None] * seen + jnp.einsum(
        "jab,jb->ja", unseen, draw.normal(size=root.shape)
    )
    gammas = draw.gamma(variates.wishart_shapes(prior.df + size, size), size=root.shape)
    others = unseen @ jax.vmap(variates.bartlett)(gammas, draw.normal(size=(size, size * (size + 1) // 2)))
    scatter = first.T @ first + jnp.einsum("jac,jbc->ab", others, others)
    return size * (prior.df + size) - 1, root @ scatter @ root.T
