"""Links from a chance to the whole line."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from scipy import special

from distsens.numerics.compiled import Array
from distsens.numerics.vectorised import log1p, twice_atanh


class Link(NamedTuple):
    chance: Callable[[Array], Array]  # of a success, given the linear predictor
    log_chances: Callable[[Array, Array, Array], Array]  # of the linear predictor, the successes and the trials
    from_logit: Callable[[np.ndarray], np.ndarray]
    information: float  # that a row gives on this scale, as a multiple of that on the logit's


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + eˣ), to rounding."""
    tail = jnp.exp(-jnp.abs(x))
    return jnp.maximum(x, 0) + twice_atanh(tail / (2 + tail), 16)


@softplus.defjvp
def _softplus_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return softplus(*primals), jax.nn.sigmoid(*primals) * tangents[0]


def _logit(eta: Array, y: Array, size: Array) -> Array:
    return y * eta - size * softplus(eta)


def _probit(eta: Array, y: Array, size: Array) -> Array:
    # One slow call serves both outcomes: the rarer one's log probability gives the other's exactly.
    negative = eta < 0
    rare = log_ndtr(jnp.where(negative, eta, -eta), series_order=8)
    count = jnp.where(negative, y, size - y)
    return count * rare + (size - count) * log1p(-jnp.exp(rare))


LINKS = {
    "logit": Link(jax.nn.sigmoid, _logit, np.asarray, 1.0),
    "probit": Link(ndtr, _probit, lambda logits: special.ndtri(special.expit(logits)), 2.6),
}
