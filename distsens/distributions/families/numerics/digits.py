"""Parts of log densities that keep their digits when counts or shapes are huge.

A count of 1e9 has terms of 2e10 in its log density, which cancel. Here they are cancelled by algebra, as in Loader,
"Fast and accurate computation of binomial probabilities".
"""

import math
from functools import reduce
from operator import mul

import numpy as np

from distsens.distributions.families.numerics.links import TINY
from distsens.numerics.backend.arrays import Array, custom_jvp, xp
from distsens.numerics.backend.vectorised import STIRLING, log, log1p

LARGE_COUNT = 1e5  # below this the plain formulas, which are quicker, are good to 1e-9
SHIFT = 8  # from here on, Stirling's series is good to rounding


def half_deviance(count: Array, total: Array, log_share: Array) -> Array:
    """How far the log Poisson chance of `count`, at the mean total × share, is below that at the mean `count`."""
    some = count > 0
    gap = log_share + log(xp.where(some, total, 1) / xp.where(some, count, 1))
    return xp.where(some, count * (xp.expm1(gap) - gap), total * xp.exp(log_share))


@custom_jvp
def factorial_rest(x: Array) -> Array:
    """log x! − x log x + x, which is near log √(2πx). Its derivatives are written out, to be quick to compile.

    It is Stirling's series at x + 8, less the steps from there down to x.
    """
    x = xp.clip(x, TINY, 1 / TINY)
    shifted = x + SHIFT
    unit = 1 / (shifted * shifted)
    common = x * (x + (SHIFT + 1)) * unit  # of (x + k)(x + 9 − k), in units of the shifted x squared
    steps = reduce(mul, (common + k * (SHIFT + 1 - k) * unit for k in range(1, SHIFT // 2 + 1)))
    return log(2 * np.pi * shifted / (steps * steps)) / 2 + _series(shifted, 0) + (x * log1p(SHIFT / x) - SHIFT)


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


def _shifted(x: Array) -> tuple[Array, Array, Array]:
    """Whether x is too small for the series; x where it is; and where to take the series."""
    is_small = x < SHIFT
    return is_small, xp.clip(x, TINY, SHIFT), xp.where(is_small, x + SHIFT, x)


def _series(x: Array, order: int) -> Array:
    """Stirling's series, or its derivative of this order."""
    terms = [term * math.prod(-(2 * place + 1 + k) for k in range(order)) for place, term in enumerate(STIRLING)]
    inverse = 1 / x
    square = inverse * inverse
    return reduce(lambda total, term: total * square + term, terms[::-1]) * inverse ** (order + 1)
