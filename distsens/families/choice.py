"""The family for a choice of one among the rows of a task."""

import jax
import jax.numpy as jnp
import numpy as np

from distsens.families.base import Family, Linked, Observed, Working
from distsens.numerics.compiled import Array
from distsens.numerics.vectorised import log


class Choice(Family):
    """The multinomial logit: one row of each `task` is chosen."""

    links = ("logit",)
    needs = ("task",)
    discrete = True
    binary = True
    requirement = "0 or 1"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y == 0) | (y == 1)

    def working(self, y: np.ndarray, size: np.ndarray, columns: np.ndarray, offset: np.ndarray) -> Working:
        return Working((y - y.mean()) / y.mean(), float(y.mean()))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return (seen.y * eta).sum(axis=0, keepdims=True) - _log_total(eta, seen)

    def constants(self, seen: Observed) -> np.ndarray:
        return np.zeros(seen.y[:1].shape)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return seen.size * jnp.exp(eta - _log_total(eta, seen))

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        utility = np.where(seen.size > 0, eta + rng.gumbel(size=eta.shape), -np.inf)
        return 1.0 * (utility == utility.max(axis=0))


def _log_total(eta: Array, seen: Observed) -> Array:
    # Columns are centred within a task, so the zero of an alternative that it lacks is never above every utility.
    top = jax.lax.stop_gradient(eta.max(axis=0, keepdims=True))  # it cancels
    return top + log((seen.size * jnp.exp(eta - top)).sum(axis=0, keepdims=True))
