"""Parts of log densities that keep their digits when counts or shapes are huge.

A count of 1e9 has terms of 2e10 in its log density, which cancel. Here they are cancelled by algebra, as in Loader,
"Fast and accurate computation of binomial probabilities".
"""

import math

import numpy as np
from scipy import special

from distsens.distributions.families.numerics.links import TINY
from distsens.numerics.arrays import Array, custom_jvp, xp
from distsens.numerics.vectorised import STIRLING, log

LARGE_COUNT = 1e5  # below this the plain formulas, which are quicker, are good to 1e-9
SHIFT = 8  # from here on, Stirling's series is good to rounding


def half_deviance(count: Array, total: Array, log_share: Array) -> Array:
    """How far the log Poisson chance of `count`, at the mean total × share, is below that at the mean `count`."""
    some = count > 0
    gap = log_share + log(xp.where(some, total, 1) / xp.where(some, count, 1))
    return xp.where(some, count * (xp.expm1(gap) - gap), total * xp.exp(log_share))


@custom_jvp
def factorial_rest(x: Array) -> Array:
    """log x! − x log x + x, which is near log √(2πx). Its derivatives are written out, to be quick to compile."""
    is_small, small, shifted = _shifted(x)
    steps = math.prod(small + step for step in range(1, SHIFT + 1))
    back = shifted * log(shifted) - small * log(small) - SHIFT - log(steps)
    return log(2 * np.pi * shifted) / 2 + _series(shifted, 0) + xp.where(is_small, back, 0)


@custom_jvp
def _slope(x: Array) -> Array:
    is_small, small, shifted = _shifted(x)
    back = log(shifted / small) - sum(1 / (small + step) for step in range(1, SHIFT + 1))
    return 0.5 / shifted + _series(shifted, 1) + xp.where(is_small, back, 0)


def _curvature(x: Array) -> Array:
    is_small, small, shifted = _shifted(x)
    back = 1 / shifted - 1 / small + sum((small + step) ** -2 for step in range(1, SHIFT + 1))
    return -0.5 / shifted**2 + _series(shifted, 2) + xp.where(is_small, back, 0)


factorial_rest.defjvps(lambda change, _, x: change * _slope(x))
_slope.defjvps(lambda change, _, x: change * _curvature(x))


@factorial_rest.in_numpy
def _with_log_gamma(x: np.ndarray) -> np.ndarray:
    large = np.maximum(x, SHIFT)
    direct = special.gammaln(x + 1) - special.xlogy(x, x) + x
    return np.where(x > SHIFT, np.log(2 * np.pi * large) / 2 + _series(large, 0), direct)


def _shifted(x: Array) -> tuple[Array, Array, Array]:
    """Whether x is too small for the series; x where it is; and where to take the series."""
    is_small = x < SHIFT
    return is_small, xp.clip(x, TINY, SHIFT), xp.where(is_small, x + SHIFT, x)


def _series(x: Array, order: int) -> Array:
    """Stirling's series, or its derivative of this order."""
    inverse, total = 1 / x, 0.0
    for position, coefficient in list(enumerate(STIRLING))[::-1]:
        total = total * inverse**2 + coefficient * math.prod(-(2 * position + 1 + k) for k in range(order))
    return total * inverse ** (order + 1)
