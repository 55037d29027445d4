"""Random variates as smooth functions of their parameters, given fixed noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy.special import gammaincinv

from distsens.numerics import symmetric
from distsens.numerics.compiled import Array


def gamma_quantiles(shapes: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Unit-rate gamma variates by inverse CDF, so that a bumped shape moves each of them smoothly."""
    return gammaincinv(shapes, uniforms)


@jax.custom_jvp
def gamma(shapes: Array, quantiles: Array) -> Array:
    """The result of `gamma_quantiles`, with its derivative in the shape: −∂F/∂shape ÷ density."""
    return quantiles


@gamma.defjvp
def _gamma_rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    shapes, quantiles = primals
    return quantiles, jax.lax.random_gamma_grad(jnp.asarray(shapes), jnp.asarray(quantiles)) * tangents[0]


def wishart_shapes(df: Array, size: int) -> Array:
    """The gamma shapes that Bartlett's decomposition needs."""
    return (df - np.arange(size)) / 2


def inverse_wishart(scale: Array, gammas: Array, normals: Array) -> Array:
    """From unit-rate gammas of `wishart_shapes`, and a normal for each entry of a triangle."""
    bartlett = jnp.tril(symmetric.unpack(normals), -1) + jnp.diag(jnp.sqrt(2 * gammas))
    root = solve_triangular(bartlett, jnp.linalg.cholesky(scale).T, lower=True)
    return root.T @ root
