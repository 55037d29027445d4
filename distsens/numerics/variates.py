"""Random variates as smooth functions of their parameters, given fixed noise."""

from functools import lru_cache

import numpy as np
import scipy
from scipy import special

from distsens.numerics import symmetric
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array, custom_jvp, xp
from distsens.numerics.backend.lazy_jax import jax, jnp

TINY = 1e-300
NODES = np.linspace(-8.5, 8.5, 4001)
FAR_TAIL = -30.0  # the normal CDF underflows a little beyond this


def gamma_quantiles(shapes: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Unit-rate gamma variates by inverse CDF, so that a bumped shape moves each of them smoothly."""
    if np.ndim(shapes) or shapes < 0.5 or np.ndim(normals) < 2:
        return _exact_quantiles(shapes, normals)
    # Many variates of one shape: a spline of the log quantile is good to 1e-12, and many times faster.
    position = (np.clip(normals, NODES[0], NODES[-2]) - NODES[0]) / (NODES[1] - NODES[0])
    piece = position.astype(int)
    cubic = _log_quantile_spline(float(shapes))
    within = (position - piece) * (NODES[1] - NODES[0])
    return np.exp(((cubic[0][piece] * within + cubic[1][piece]) * within + cubic[2][piece]) * within + cubic[3][piece])


def _exact_quantiles(shapes: np.ndarray | float, normals: np.ndarray) -> np.ndarray:
    shapes, normals = np.broadcast_arrays(shapes, normals)
    upper = normals > 0
    tail = special.ndtr(-np.abs(normals))
    quantiles = np.empty(normals.shape)
    quantiles[upper] = special.gammainccinv(shapes[upper], tail[upper])
    quantiles[~upper] = special.gammaincinv(shapes[~upper], tail[~upper])
    return np.maximum(quantiles, TINY)


@lru_cache(64)
def _log_quantile_spline(shape: float) -> np.ndarray:
    return scipy.interpolate.CubicSpline(NODES, np.log(_exact_quantiles(shape, NODES))).c


@custom_jvp
def gamma(shapes: Array, quantiles: Array) -> Array:
    """The result of `gamma_quantiles`, with its derivative in the shape: −∂F/∂shape ÷ density."""
    return quantiles


@gamma.defjvp
def _gamma_rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    shapes, quantiles = primals
    return quantiles, jax.lax.random_gamma_grad(jnp.asarray(shapes), jnp.asarray(quantiles)) * tangents[0]


def gamma_in_sweep(shapes: Array, normals: Array) -> Array:
    """Gamma variates whose shapes change along a chain. It calls SciPy at every Gibbs sweep, and so is slow."""
    from jax.experimental.buffer_callback import buffer_callback

    if device.on_gpu():  # whose buffers NumPy cannot read
        arguments = jax.lax.stop_gradient(jnp.broadcast_arrays(shapes, normals))
        shape = jax.ShapeDtypeStruct(normals.shape, float)
        return gamma(shapes, jax.pure_callback(_exact_quantiles, shape, *arguments, vmap_method="broadcast_all"))
    # `pure_callback` has XLA's threads copy a large argument while one of them waits. With one thread it hangs.
    call = buffer_callback(_write_quantiles, jax.ShapeDtypeStruct(normals.shape, float), vmap_method="broadcast_all")
    return gamma(shapes, call(*jax.lax.stop_gradient(jnp.broadcast_arrays(shapes, normals))))


def _write_quantiles(_: object, out: Array, shapes: Array, normals: Array) -> None:
    np.asarray(out)[...] = _exact_quantiles(np.asarray(shapes), np.asarray(normals))


def wishart_shapes(df: Array, size: int) -> Array:
    """The gamma shapes that Bartlett's decomposition needs."""
    return (df - np.arange(size)) / 2


def bartlett(gammas: Array, normals: Array) -> Array:
    """A root of a standard Wishart, from unit-rate gammas of `wishart_shapes` and a normal for each entry."""
    return jnp.tril(symmetric.unpack(normals), -1) + jnp.diag(jnp.sqrt(2 * gammas))


@custom_jvp
def truncated_normal(lower: Array, upper: Array, uniforms: Array) -> Array:
    """Standard normals between the bounds, by inverse CDF. A bound may be infinite, or any distance into a tail."""
    mirrored = lower > -upper  # the CDF keeps its digits only on the left
    low, high = jnp.where(mirrored, -upper, lower), jnp.where(mirrored, -lower, upper)
    share = jnp.where(mirrored, 1 - uniforms, uniforms)
    near = xp.special.ndtri((1 - share) * xp.special.ndtr(low) + share * xp.special.ndtr(high))
    far = high < FAR_TAIL
    quantile = jax.lax.cond(far.any(), lambda: jnp.where(far, _in_far_tail(low, high, share), near), lambda: near)
    return jnp.where(mirrored, -quantile, quantile)


@truncated_normal.defjvp
def _truncated_rule(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Differentiates Φ(x) = (1 − u) Φ(lower) + u Φ(upper), using ratios of densities that cannot underflow."""
    lower, upper, uniforms = primals
    quantile = truncated_normal(*primals)

    def pull(bound: Array, change: Array) -> Array:
        return jnp.exp((quantile - bound) * (quantile + bound) / 2) * jnp.where(jnp.isfinite(bound), change, 0.0)

    return quantile, (1 - uniforms) * pull(lower, tangents[0]) + uniforms * pull(upper, tangents[1])


def _in_far_tail(low: Array, high: Array, share: Array) -> Array:
    """The quantile where Φ underflows. It solves log Φ(x) = −x²/2 + rest(x), gaining three digits a pass."""

    def rest(x: Array) -> Array:
        return jnp.log((1 - (1 - 3 * (1 - 5 * (1 - 7 / x**2) / x**2) / x**2) / x**2) / -x)

    at_high = rest(high) - high**2 / 2
    target = at_high + jnp.log(share + (1 - share) * jnp.exp(rest(low) - low**2 / 2 - at_high))
    quantile = high
    for _ in range(5):
        quantile = -jnp.sqrt(2 * (rest(quantile) - target))
    return quantile
