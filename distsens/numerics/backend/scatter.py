"""Sums by index that repeat to the last bit on a GPU.

A GPU's threads add their terms in whatever order they arrive, so rounding differs from run to run, and a chain soon
makes that a different draw. XLA's own remedy adds the terms one by one, which is thousands of times slower. Sums of
whole numbers do not depend on their order, so here each term becomes a whole multiple of a small power of two, which
the largest term of its sum sets. Among a million terms, each keeps 42 bits below that largest one.

This is done where JAX lowers the operation, and so covers the gradient of every look-up.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax, jnp

MANTISSA_BITS, BIAS, NOT_FINITE = 52, 1023, 2047  # of a float64, and the exponent of infinity and NaN
LEAST_EXPONENT = 100  # so that the scale of a sum of tiny terms does not overflow


def make_scatters_repeat() -> None:
    """Wraps the rule for sums by index. It differs only within our work for a GPU, which the CPU may stand in for."""
    from jax.interpreters import mlir

    primitive = jax.lax.scatter_add_p
    for platform in ("cuda", "cpu"):
        usual = mlir._platform_specific_lowerings[platform].get(primitive) or mlir._lowerings[primitive]
        mlir.register_lowering(primitive, partial(_lower, usual.rule), platform=platform)


def _lower(usual_rule: Callable[..., Any], context: Any, *operands: Any, **options: Any) -> Any:
    from jax.interpreters import mlir

    terms = context.avals_in[2]
    if not device.on_gpu() or options["unique_indices"] or terms.dtype != jnp.float64 or not terms.size:
        return usual_rule(context, *operands, **options)
    places = {name: options[name] for name in ("dimension_numbers", "indices_are_sorted", "mode")}
    return mlir.lower_fun(partial(_added_exactly, **places), multiple_results=False)(context, *operands)


def _added_exactly(start: Array, indices: Array, terms: Array, **places: Any) -> Array:
    """`jax.lax.scatter_add`, but a sum with an infinite term is NaN."""
    bits = 62 - math.prod(indices.shape[:-1]).bit_length()
    exponents = (jax.lax.bitcast_convert_type(jnp.abs(terms), jnp.int64) >> MANTISSA_BITS).astype(jnp.int32)
    largest = jax.lax.scatter_max(jnp.full(start.shape, LEAST_EXPONENT, jnp.int32), indices, exponents, **places)
    powers = bits + BIAS - 1 - largest.astype(jnp.int64)
    look_up = jax.linear_transpose(
        lambda terms: jax.lax.scatter_add(jnp.zeros_like(start), indices, terms, **places), terms
    )
    whole = jnp.round(terms * look_up(_two_to(powers))[0]).astype(jnp.int64)
    sums = jax.lax.scatter_add(jnp.zeros(start.shape, jnp.int64), indices, whole, **places)
    return start + jnp.where(largest == NOT_FINITE, jnp.nan, sums * _two_to(-powers))


def _two_to(powers: Array) -> Array:
    return jax.lax.bitcast_convert_type((powers + BIAS) << MANTISSA_BITS, jnp.float64)
