"""Adaptive quadrature for a chunk of units at once, about each unit's conditional mode.

A unit density maps points of shape (dimensions, units) to one log density a unit.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from distsens.numerics import small, student_t
from distsens.numerics.arrays import Array
from distsens.numerics.lazy_jax import jax, jnp
from distsens.numerics.rules import Rule

UnitDensity: TypeAlias = Callable[[Array], Array]

TOLERANCE = 1e-7  # on the squared Newton step, in conditional sds
MOST_STEPS = 100
METROPOLIS_STEPS, PROPOSAL_DF = 40, 5


class UnitModes(NamedTuple):
    point: Array
    log_density: Array  # NaN for a unit whose search did not converge
    spread: Array  # a root of the inverse curvature: (dimensions, dimensions, units)
    log_volume: Array  # its log determinant

    def at(self, standard: Array) -> Array:
        return self.point + small.matvec(self.spread, standard)


class _Search(NamedTuple):
    point: Array
    value: Array
    curvature: Array
    step: Array
    decrement: Array
    steps: Array


def unit_modes(density: UnitDensity, start: Array) -> UnitModes:
    """Newton's method. A unit whose step lowers its density stays, and tries a quarter of that step."""

    def improve(search: _Search) -> _Search:
        point = search.point + search.step
        value, gradient, curvature = _derivatives(density, point)
        step, decrement = _newton_step(gradient, curvature)
        better = (value >= search.value - 1e-12 * jnp.abs(search.value)) & jnp.isfinite(value + step.sum(axis=0))
        moved = _Search(point, value, curvature, step, decrement, search.steps + 1)
        stayed = search._replace(step=search.step / 4, steps=search.steps + 1)
        return jax.tree.map(
            lambda a, b: jnp.where(jnp.broadcast_to(better, a.shape), a, b) if a.ndim else a, moved, stayed
        )

    def unfinished(search: _Search) -> Array:
        return jnp.any(search.decrement > TOLERANCE) & (search.steps < MOST_STEPS)

    dimensions, units = start.shape
    lowest = jnp.full(units, -jnp.inf)
    search = _Search(start, lowest, jnp.zeros((dimensions, *start.shape)), 0 * start, -lowest, jnp.zeros((), int))
    search = jax.lax.while_loop(unfinished, improve, search)
    root = small.cholesky(search.curvature)
    value = jnp.where(search.decrement > TOLERANCE, jnp.nan, search.value)
    return UnitModes(
        search.point + search.step, value, root.solve_transposed(small.identity(dimensions)), -root.log_det() / 2
    )


def log_integral(density: UnitDensity, modes: UnitModes, rule: Rule) -> Array:
    (total,) = _sum_over_nodes(density, modes, rule, lambda node: (jnp.ones(()),))
    return modes.log_density + modes.log_volume + jnp.log(total)


def moments(density: UnitDensity, modes: UnitModes, rule: Rule) -> tuple[Array, Array]:
    """Each unit's mean and covariance."""
    total, first, second = _sum_over_nodes(
        density, modes, rule, lambda node: (jnp.ones(()), node, jnp.outer(node, node))
    )
    mean = first / total[None]
    cov = second / total[None, None] - mean[:, None] * mean[None]
    return modes.at(mean), small.matmul(small.matmul(modes.spread, cov), small.transpose(modes.spread))


def draw(density: UnitDensity, modes: UnitModes, key: Array) -> Array:
    """Independence Metropolis from a Student-t about each mode. Its error falls geometrically with the steps."""
    dimensions, units = modes.point.shape

    def step(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        # Single precision halves the cost of the noise, and its rounding is far below any Monte Carlo error.
        normals = jax.random.normal(key, (dimensions + PROPOSAL_DF + 2, units), jnp.float32).astype(float)
        standard = normals[:dimensions] / jnp.sqrt(jnp.mean(normals[dimensions:-2] ** 2, axis=0, keepdims=True))
        log_proposal = student_t.log_density(jnp.sum(standard**2, axis=0), PROPOSAL_DF, dimensions)
        point = modes.at(standard)
        log_weight = density(point) - log_proposal
        taken = log_weight - state[1] > -jnp.sum(normals[-2:] ** 2, axis=0) / 2  # the log of a uniform
        return (jnp.where(taken[None], point, state[0]), jnp.where(taken, log_weight, state[1])), None

    start = jnp.full_like(modes.point, jnp.nan), jnp.full(units, -jnp.inf)
    return jax.lax.scan(step, start, jax.random.split(key, METROPOLIS_STEPS))[0][0]


def _derivatives(density: UnitDensity, point: Array) -> tuple[Array, Array, Array]:
    """Units do not meet, so one Hessian product gives a column of every unit's block."""

    def gradient_and_value(point: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(density, point)
        return pull_back(jnp.ones_like(value))[0], value

    gradient, product, value = jax.linearize(gradient_and_value, point, has_aux=True)
    probes = jnp.broadcast_to(small.identity(len(point)), (len(point), *point.shape))
    return value, gradient, -jax.vmap(product)(probes)


def _newton_step(gradient: Array, curvature: Array) -> tuple[Array, Array]:
    """Where the density is not concave, a cautious step up the gradient, and an infinite decrement."""
    root = small.cholesky(curvature)
    halfway = jnp.stack(root.solve(gradient[:, None]))
    decrement = jnp.sum(halfway**2, axis=(0, 1))
    concave = jnp.isfinite(decrement)
    cautious = gradient / (jnp.abs(curvature).sum(axis=1) + 1e-8)
    return jnp.where(concave[None], root.solve_transposed(halfway)[:, 0], cautious), jnp.where(
        concave, decrement, np.inf
    )


def _sum_over_nodes(
    density: UnitDensity, modes: UnitModes, rule: Rule, terms: Callable[[Array], tuple[Array, ...]]
) -> tuple[Array, ...]:
    """One node at a time, so that memory is that of one density whatever the order."""

    # Each step makes the next one's point. Made in its own step, XLA would work it out again for every row.
    def add(index: Array, carried: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
        point, sums = carried
        weight = jnp.exp(density(point) - modes.log_density + rule.log_weights[index])
        added = zip(sums, terms(rule.nodes[index]), strict=True)
        return modes.at(rule.nodes[index + 1, :, None]), tuple(
            total + jnp.tensordot(term, weight, 0) for total, term in added
        )

    zeros = tuple(jnp.zeros((*term.shape, len(modes.log_density))) for term in terms(rule.nodes[0]))
    return jax.lax.fori_loop(0, rule.count, add, (modes.at(rule.nodes[0, :, None]), zeros))[1]
