"""Recurrences along the first axis of some arrays, which begin from zero.

A compiled kernel takes one step at a time. NumPy composes neighbouring steps in pairs, and so halves the length until
one step is left (Ladner and Fischer, 1980), because its time goes on the number of calls.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from distsens.numerics.backend.arrays import Array, in_jax, xp
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.traced import with_pullback

Maps: TypeAlias = Sequence[Array]  # the coefficients of each step. The second is its value at zero


def shifted(array: Array) -> Array:
    """Each step's entry for the step before it, and zero for the first."""
    return xp.concatenate([xp.zeros_like(array[:1]), array[:-1]])


def _of_linear(pull: Array, totals: Array, slopes: Array, _: Array) -> list[Array]:
    pull = linear(shifted(slopes[::-1]), pull[::-1])[::-1]
    return [pull * shifted(totals), pull]


@with_pullback(_of_linear)
def linear(slopes: Array, additions: Array) -> Array:
    """x[t] = slope[t] x[t − 1] + addition[t]."""

    def applied(maps: Maps, last: Array) -> Array:
        return maps[0] * last + maps[1]

    return _solved(applied, lambda outer, inner: [outer[0] * inner[0], applied(outer, inner[1])], [slopes, additions])


def _of_fractional(pull: Array, ratios: Array, slopes: Array, _: Array, damping: Array) -> list[Array]:
    last = shifted(ratios)
    divisors = 1 + damping * last
    pull = _of_linear(pull, ratios, (slopes - damping * ratios) / divisors, None)[1] / divisors
    return [pull * last, pull, -pull * last * ratios]


@with_pullback(_of_fractional)
def fractional(slopes: Array, additions: Array, damping: Array) -> Array:
    """x[t] = (slope[t] x[t − 1] + addition[t]) / (damping[t] x[t − 1] + 1), where no coefficient is negative."""

    def applied(maps: Maps, last: Array) -> Array:
        return (maps[0] * last + maps[1]) / (maps[2] * last + 1)

    def composed(outer: Maps, inner: Maps) -> Maps:
        slope = outer[0] * inner[0] + outer[1] * inner[2]
        divisor = outer[2] * inner[1] + 1
        return [slope / divisor, (outer[0] * inner[1] + outer[1]) / divisor, (outer[2] * inner[0] + inner[2]) / divisor]

    return _solved(applied, composed, [slopes, additions, damping])


def _solved(applied: Callable[[Maps, Array], Array], composed: Callable[[Maps, Maps], Maps], maps: Maps) -> Array:
    shape = np.broadcast_shapes(*(part.shape for part in maps))
    if in_jax(*maps):
        return jax.lax.scan(lambda last, step: (applied(step, last),) * 2, np.zeros(shape[1:]), maps)[1]

    def halved(maps: Any) -> np.ndarray:
        values = np.empty((len(maps[1]), *shape[1:]))
        values[0] = maps[1][0]
        if len(values) > 1:
            values[1::2] = halved(composed([part[1::2] for part in maps], [part[:-1:2] for part in maps]))
            values[2::2] = applied([part[2::2] for part in maps], values[1:-1:2])
        return values

    return halved(maps)
