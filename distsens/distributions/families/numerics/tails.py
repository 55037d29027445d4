"""The tails of a density that has no closed form for them that JAX could differentiate twice in its parameters."""

from collections.abc import Callable

import numpy as np

from distsens.distributions.families.numerics.links import Tails, from_one_tail
from distsens.numerics.backend.arrays import Array, in_jax, stop_gradient, xp
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.vectorised import log

# The trapezoid rule after a double-exponential change of variable, for a half line on which the integrand decays.
# The last nodes spread out to ten million, since a beta or gamma with a shape near zero decays that slowly.
STEP = 0.15
_GRID = np.arange(-3.15, 9.6, STEP)
NODES = np.exp(_GRID - np.exp(-_GRID) + 3 * np.logaddexp(0, _GRID - 7.5))
WEIGHTS = STEP * NODES * (1 + np.exp(-_GRID) + 3 / (1 + np.exp(7.5 - _GRID)))
NUDGE = 1e-4


def summed(function: Callable[..., Array], *arrays: Array) -> Array:
    """The sum of a function over the first axis of these arrays. NumPy takes one term at a time, to bound memory."""
    first = function(*(array[0] for array in arrays))
    if in_jax(first):
        return jax.vmap(function)(*arrays).sum(axis=0)
    return sum((function(*entries) for entries in zip(*(array[1:] for array in arrays), strict=True)), first)


def reach_of(log_density: Callable[[Array], Array], point: Array, height: Array) -> Array:
    """A step from the point, away from the mode, over which the log density falls by about 1 from its `height` there.

    Rough derivatives are enough, since they only set the direction and the spacing of some nodes.
    """
    ahead, behind = (stop_gradient(log_density(point + nudge) - height) for nudge in (NUDGE, -NUDGE))
    slope = (ahead - behind) / (2 * NUDGE)
    scale = 1 / (1 + xp.abs(slope) + xp.sqrt(xp.abs(ahead + behind)) / NUDGE)
    return xp.where(slope > 0, -scale, scale)


def log_concave_tails(log_density: Callable[[Array], Array], point: Array, in_scipy: Callable[[], Tails]) -> Tails:
    """Integrates from the point away from the mode. `log_density` works entry by entry, and is concave.

    `in_scipy` gives the two chances, and not their logs. It is quicker, and serves NumPy unless a chance underflows.
    """
    height = log_density(point)
    if not in_jax(height) and np.min(chances := in_scipy()) > 1e-290:
        return from_one_tail(np.log(np.minimum(*chances)), chances.below < chances.above)
    step = reach_of(log_density, point, height)

    def weighted(node: Array, weight: Array) -> Array:
        return weight * xp.exp(xp.minimum(log_density(point + node * step) - height, 1.0))

    return from_one_tail(height + log(xp.abs(step) * summed(weighted, NODES, WEIGHTS)), step < 0)
