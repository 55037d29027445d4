"""Logs and sums that XLA can vectorise.

XLA's built-in log calls the C library for each number, and XLA folds a short sum into the loop that makes the terms.
Either stops that whole loop from being vectorised, which makes a density several times slower.
NumPy's own functions need no such help, and nor does a GPU.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array, custom_jvp, in_jax, is_taped
from distsens.numerics.backend.lazy_jax import jax, jnp

ROOT_OF_HALF = int(np.sqrt(0.5).view(np.int64))
MANTISSA_BITS = 52
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def twice_atanh(ratio: Array, terms: int) -> Array:
    """log((1 + ratio) / (1 − ratio)), by its series."""
    square = ratio * ratio
    series = 0.0
    for power in range(2 * terms - 1, 0, -2):
        series = series * square + 2 / power
    return ratio * series


@custom_jvp
def log(x: Array) -> Array:
    """The log, exact to rounding. The bits of x split it into a power of two and a number between √½ and √2."""
    if device.on_gpu():
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - ROOT_OF_HALF) >> MANTISSA_BITS
    rest = jax.lax.bitcast_convert_type(bits - (exponent << MANTISSA_BITS), jnp.float64)
    value = exponent.astype(jnp.int32) * np.log(2) + twice_atanh((rest - 1) / (rest + 1), 11)
    return jnp.where(x > 0, jnp.where(x < np.inf, value, x), jnp.where(x == 0, -np.inf, np.nan))


log.defjvps(lambda change, _, x: change / x)
log.in_numpy(np.log)


@custom_jvp
def log1p(x: Array) -> Array:
    if device.on_gpu():
        return jnp.log1p(x)
    return jnp.where(jnp.abs(x) < 0.4, twice_atanh(x / (2 + x), 13), log(1 + x))


log1p.defjvps(lambda change, _, x: change / (1 + x))
log1p.in_numpy(np.log1p)


@custom_jvp
def log_gamma(x: Array) -> Array:
    """log Γ(x) for x above zero, by Stirling's series. Below 10 it is found from log Γ(x + 10)."""
    small = x < 10
    shifted = jnp.where(small, x + 10, x)
    series = jnp.zeros(())
    for coefficient in STIRLING[::-1]:
        series = series / shifted**2 + coefficient
    stirling = (shifted - 0.5) * (log(shifted) - 1) + (np.log(2 * np.pi) - 1) / 2 + series / shifted
    return stirling - log(jnp.where(small, math.prod(x + step for step in range(10)), 1))


log_gamma.in_numpy(special.gammaln)


@custom_jvp
def _digamma(x: Array) -> Array:
    """The derivative of `log_gamma`, term by term. XLA's own is not vectorised, and is slow to compile."""
    shifted, series, below = _derivative_terms(x, 1)
    return log(shifted) - (0.5 + series / shifted) / shifted - below


def _trigamma(x: Array) -> Array:
    shifted, series, below = _derivative_terms(x, 2)
    return (1 + (0.5 + series / shifted) / shifted) / shifted + below


log_gamma.defjvps(lambda change, _, x: change * _digamma(x))
_digamma.defjvps(lambda change, _, x: change * _trigamma(x))


def _derivative_terms(x: Array, order: int) -> tuple[Array, Array, Array]:
    """The argument of Stirling's series, that series differentiated, and what the steps up to the argument add."""
    small = x < 10
    shifted = jnp.where(small, x + 10, x)
    series: Array = 0.0
    for power, coefficient in reversed(list(enumerate(STIRLING))):
        series = series * (1 / shifted**2) + coefficient * math.perm(2 * power + order, order)
    return shifted, series, jnp.where(small, sum(1 / (x + step) ** order for step in range(10)), 0)


def _any_log_gamma(x: Array) -> Array:
    return jax.lax.cond(jnp.all(x > 0), log_gamma, jax.lax.lgamma, x)


def vectorised_sum(terms: Array, axes: tuple[int, ...]) -> Array:
    """Sums by a matrix product, which XLA does not fold into the loop that makes the terms."""
    if device.on_gpu():
        return terms.sum(axis=axes)
    if is_taped():
        return terms.sum(axes)
    count = math.prod(terms.shape[axis] for axis in axes)
    terms = terms.transpose(*axes, *(axis for axis in range(terms.ndim) if axis not in axes))
    kept = terms.shape[len(axes) :]
    return ((jnp if in_jax(terms) else np).ones(count) @ terms.reshape(count, math.prod(kept))).reshape(kept)


REPLACED: dict[str, Any] = {"log": log, "log1p": log1p, "lgamma": _any_log_gamma, "reduce_sum": vectorised_sum}


def vectorised(function: Callable[..., Array]) -> Callable[..., Array]:
    """Traces a function, and runs it again with its logs and sums replaced by those above."""

    def replaced(*arguments: Any) -> Array:
        return _run(jax.make_jaxpr(function)(*arguments), jax.tree.leaves(arguments), [])[0]

    return function if device.on_gpu() else replaced


def _run(traced: Any, arguments: list[Array], powers: list[Array]) -> list[Array]:
    """Evaluates a traced function with the replacements.

    `powers` gathers the outputs of exp and pow. Their logs are not replaced, because XLA simplifies log(exp(x))
    to x, which avoids underflow.
    """
    from jax.extend.core import Literal

    known = dict(zip([*traced.jaxpr.constvars, *traced.jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(variables: Any) -> list[Array]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in variables]

    for step in traced.jaxpr.eqns:
        name = step.primitive.name
        inputs = read(step.invars)
        cancels = name == "log" and any(inputs[0] is power for power in powers)
        if name in REPLACED and not cancels and jnp.result_type(*inputs) == jnp.float64:
            outputs = [REPLACED[name](*inputs, **{key: value for key, value in step.params.items() if key == "axes"})]
        elif name == "jit":
            outputs = _run(step.params["jaxpr"], inputs, powers)
        else:
            outputs = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
            outputs = outputs if step.primitive.multiple_results else [outputs]
        if name in ("exp", "pow", "integer_pow"):
            powers += outputs
        known.update(zip(step.outvars, outputs, strict=True))
    return read(traced.jaxpr.outvars)
