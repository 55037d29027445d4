"""The tails of a density that has no closed form for them that JAX could differentiate twice in its parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from distsens.distributions.families.numerics.links import Tails, from_one_tail
from distsens.numerics.arrays import Array
from distsens.numerics.vectorised import log

# The trapezoid rule after a double-exponential change of variable, for a half line on which the integrand decays.
# The last nodes spread out to ten million, since a beta or gamma with a shape near zero decays that slowly.
STEP = 0.15
_GRID = np.arange(-3.15, 9.6, STEP)
NODES = np.exp(_GRID - np.exp(-_GRID) + 3 * np.logaddexp(0, _GRID - 7.5))
WEIGHTS = STEP * NODES * (1 + np.exp(-_GRID) + 3 / (1 + np.exp(7.5 - _GRID)))


def log_concave_tails(log_density: Callable[[Array], Array], at: Array) -> Tails:
    """Integrates from `at` away from the mode. `log_density` works entry by entry, and is concave."""

    def slope_at(x: Array) -> Array:
        return jax.jvp(log_density, (x,), (jnp.ones_like(x),))[1]

    height = log_density(at := jnp.asarray(at, float))
    slope, curvature = jax.lax.stop_gradient(jax.jvp(slope_at, (at,), (jnp.ones_like(at),)))
    scale = 1 / (1 + jnp.abs(slope) + jnp.sqrt(jnp.abs(curvature)))
    step = jnp.where(slope > 0, -scale, scale)
    ratios = jax.vmap(lambda node: jnp.exp(jnp.minimum(log_density(at + node * step) - height, 1.0)))(NODES)
    return from_one_tail(height + log(scale * jnp.tensordot(WEIGHTS, ratios, 1)), slope > 0)
