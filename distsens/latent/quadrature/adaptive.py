"""Adaptive quadrature for a chunk of units at once, about each unit's conditional mode.

With the mode m of a unit's density f, and a root S of the inverse curvature there,

    ∫ f(b) db = det S ∫ f(m + S z) dz ≈ det S Σ weight × f(m + S node),

as in Pinheiro and Bates (1995), "Approximations to the log-likelihood function in the nonlinear mixed-effects model".

A unit density maps points of shape (dimensions, units) to one log density a unit. That is for one value of the
population parameters, in JAX. On NumPy it is a `BatchDensity`, whose arrays have two more axes after the units: one
for several points of each unit, and one for a batch of values of the population parameters.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from distsens.latent.factor.units import UnitFactor
from distsens.numerics import small, student_t
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.compiled import stored
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.rules import Rule

UnitDensity: TypeAlias = Callable[[Array], Array]

TOLERANCE = 1e-3  # on the last Newton step, squared, in conditional sds. A rule about a point so near is no worse
MOST_STEPS = 100
NUDGE = 1e-3  # of a difference, in conditional sds
COARSE = 100  # a curvature of so many times what was guessed makes that difference too long
CELLS_IN_CACHE = 30_000
METROPOLIS_STEPS, PROPOSAL_DF = 40, 5
FEWEST_PROPOSALS = 512  # for a unit, over all its chains, before their weights are trusted to say when to stop
UNMIXED = 1e-3  # the share of a unit's chains that may still depend on their start


class BatchDensity:
    """A unit density on NumPy. `of_values` makes it for those members of the batch that it is given the places of."""

    tolerance = TOLERANCE

    def __init__(self, of_values: Callable[[Array], UnitDensity], precision: np.ndarray, cells: int) -> None:
        self.precision = precision  # under the prior, which sizes the first differences
        self._of_values = of_values
        self._cells = cells
        self._density = of_values(slice(None))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        parts = [self._density(points[:, :, group]) for group in self.groups(points.shape[2])]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def groups(self, count: int) -> Iterator[slice]:
        """So many points of each unit, in groups that fit in the processor's cache."""
        size = max(1, CELLS_IN_CACHE // (self._cells * self.precision.shape[-1]))
        return (slice(first, min(first + size, count)) for first in range(0, count, size))

    def derivatives(self, point: np.ndarray, metric: np.ndarray) -> tuple[Array, Array, Array]:
        """The log density, its gradient and its curvature, of which `metric` is a guess."""
        return _differences(self, point, metric)

    def only(self, places: np.ndarray) -> "BatchDensity":
        return BatchDensity(lambda _: self._of_values(places), self.precision[..., places], self._cells)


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


def newton_search(density: UnitDensity, start: Array) -> _Search:
    """Newton's method. A unit whose step lowers its density stays, and tries a quarter of that step."""
    lowest = np.full(start.shape[1:], -np.inf)
    search = _Search(start, lowest, np.zeros((len(start), *start.shape)), np.zeros(start.shape), -lowest)
    if isinstance(density, BatchDensity):
        search = _batch_search(density, search)
    else:
        search, _ = jax.lax.while_loop(
            lambda state: jnp.any(state[0].decrement > TOLERANCE) & (state[1] < MOST_STEPS),
            lambda state: (_improved(density, state[0]), state[1] + 1),
            (search, 0),
        )
    return search


def unit_modes(density: UnitDensity, start: Array) -> UnitModes:
    search = newton_search(density, start)
    factor = UnitFactor(search.curvature)
    value = xp.where(search.decrement > TOLERANCE, np.nan, search.value)
    return stored(UnitModes(search.point + search.step, value, factor.roots(), -factor.log_dets / 2))


def node_sums(density: UnitDensity, modes: UnitModes, rule: Rule, *, moments: bool = False) -> Array:
    """Each unit's weighted sum of v v′ over the nodes. v is 1, followed for the `moments` by the node.

    Nodes come a few at a time, so that memory does not grow with the order.
    """
    size = 1 + moments * len(modes.point)
    sums = np.zeros((size, size, *modes.log_density.shape))

    def products(nodes: Array) -> Array:
        powers = xp.concatenate([np.ones((*nodes.shape[:-1], 1)), nodes], axis=-1)[..., :size]
        return powers[..., :, None] * powers[..., None, :]

    if isinstance(density, BatchDensity):
        for group in density.groups(int(rule.count)):
            points = modes.at(rule.nodes[group].T[:, None, :, None])
            weights = np.exp(density(points) - modes.log_density + rule.log_weights[group, None])
            sums[..., 0, :] += np.tensordot(products(rule.nodes[group]), weights, (0, 1))
        return sums

    # Each step makes the next one's point. Made in its own step, XLA would work it out again for every row.
    def add(index: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        point, sums = carried
        weight = jnp.exp(density(point) - modes.log_density + rule.log_weights[index])
        added = sums + products(rule.nodes[index])[..., None] * weight[None, None]
        return modes.at(rule.nodes[index + 1, :, None]), added

    return jax.lax.fori_loop(0, rule.count, add, (modes.at(rule.nodes[0, :, None]), sums))[1]


def log_integral(modes: UnitModes, sums: Array) -> Array:
    return modes.log_density + modes.log_volume + xp.log(sums[0, 0])


def moments(modes: UnitModes, sums: Array) -> tuple[Array, Array]:
    """Each unit's mean and covariance."""
    mean = sums[0, 1:] / sums[:1, 0]
    cov = sums[1:, 1:] / sums[:1, :1] - mean[:, None] * mean[None]
    return modes.at(mean), small.matmul(small.matmul(modes.spread, cov), small.transpose(modes.spread))


def draw(density: UnitDensity, modes: UnitModes, noise: Array) -> Array:
    """Independence Metropolis from a Student-t about each mode. Its error falls geometrically with the steps.

    `noise` is a random key, or for a `BatchDensity` a generator of NumPy's.
    """
    dimensions, *units = modes.point.shape
    state = np.full(modes.point.shape, np.nan), np.full(units, -np.inf)

    def step(state: tuple[Array, Array], standard: Array, log_uniforms: Array) -> tuple[tuple[Array, Array], Array]:
        point = modes.at(standard)
        log_proposal = student_t.log_density(xp.sum(standard**2, axis=0), PROPOSAL_DF, dimensions)
        log_weight = density(point) - modes.log_density - log_proposal
        taken = log_weight - state[1] > log_uniforms
        return (xp.where(taken[None], point, state[0]), xp.where(taken, log_weight, state[1])), log_weight

    def from_key(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        # Single precision halves the cost of the noise, and its rounding is far below any Monte Carlo error.
        normals = jax.random.normal(key, (dimensions + PROPOSAL_DF + 2, *units), jnp.float32).astype(float)
        standard = normals[:dimensions] / jnp.sqrt(jnp.mean(normals[dimensions:-2] ** 2, axis=0, keepdims=True))
        return step(state, standard, -jnp.sum(normals[-2:] ** 2, axis=0) / 2)[0], None

    if not isinstance(density, BatchDensity):
        return jax.lax.scan(from_key, state, jax.random.split(noise, METROPOLIS_STEPS))[0][0]
    # A proposal makes a chain forget its past with the probability weight / the greatest weight (Mengersen and
    # Tweedie, 1996), and a batch has enough proposals to show the greatest.
    greatest = np.full(units, -np.inf)[..., :1]
    unmixed = np.ones(units)
    for count in range(1, METROPOLIS_STEPS + 1):
        standard = student_t.draw(modes.point.shape, PROPOSAL_DF, noise, axis=0)
        state, log_weight = step(state, standard, -noise.standard_exponential(units))
        greatest = np.fmax(greatest, np.fmax.reduce(log_weight, axis=-1, keepdims=True))
        unmixed *= 1 - np.nan_to_num(np.exp(log_weight - greatest))
        if count * units[-1] >= FEWEST_PROPOSALS and unmixed.mean(axis=-1).max() < UNMIXED:
            break
    return state[0]


def _improved(density: UnitDensity, search: _Search) -> _Search:
    point = search.point + search.step
    if isinstance(density, BatchDensity):
        if_not_concave = density.precision * np.fmax(_excess(search.curvature, density.precision), 1)
        metric = np.where(np.isfinite(search.decrement), search.curvature, if_not_concave)
        value, gradient, curvature = density.derivatives(point, metric)
    else:
        value, gradient, curvature = stored(_derivatives(density, point))
    step, decrement = stored(_newton_step(gradient, curvature))
    if isinstance(density, BatchDensity) and (saddles := np.isinf(decrement)).any():
        precision = np.broadcast_to(density.precision, curvature.shape)
        step[:, saddles] = _saddle_free_step(gradient[:, saddles], curvature[:, :, saddles], precision[:, :, saddles])
    if isinstance(density, BatchDensity):  # differences that step over a narrow peak see no slope, and prove nothing
        decrement = np.maximum(decrement, _excess(curvature, metric) > COARSE)
    better = (value >= search.value - 1e-12 * xp.abs(search.value)) & xp.isfinite(value + step.sum(axis=0))
    pairs = zip((point, value, curvature, step, decrement), search._replace(step=search.step / 4), strict=True)
    return _Search(*(xp.where(better[(None,) * (new.ndim - better.ndim)], new, old) for new, old in pairs))


def _excess(curvature: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """How many times larger than the metric the curvature is, at most, along an axis."""
    return np.max(np.abs(small.diagonal(curvature)) / small.diagonal(metric), axis=0)


def _batch_search(density: BatchDensity, search: _Search) -> _Search:
    """Members of the batch leave as they converge, so that a far-fetched one does not keep the rest at work."""
    ends = _Search(*map(np.array, search))
    places = np.arange(search.value.shape[-1])
    remaining = density
    for steps_left in reversed(range(MOST_STEPS)):
        search = _improved(remaining, search)
        can_move = np.isfinite(search.value).all(axis=(0, 1)) & bool(steps_left)
        unfinished = (search.decrement > density.tolerance).any(axis=(0, 1)) & can_move
        if unfinished.mean() < 0.5:
            for end, array in zip(ends, search, strict=True):
                end[..., places] = array
            if not unfinished.any():
                break
            places = places[unfinished]
            search = _Search(*(array[..., unfinished] for array in search))
            remaining = density.only(places)
    return ends


def _derivatives(density: UnitDensity, point: Array) -> tuple[Array, Array, Array]:
    """Units do not meet, so one Hessian product gives a column of every unit's block."""

    def gradient_and_value(point: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(density, point)
        return pull_back(jnp.ones_like(value))[0], value

    gradient, product, value = jax.linearize(gradient_and_value, point, has_aux=True)
    probes = jnp.broadcast_to(small.identity(len(point)), (len(point), *point.shape))
    return value, gradient, -jax.vmap(product)(probes)


def _differences(density: BatchDensity, point: np.ndarray, metric: np.ndarray) -> tuple[Array, Array, Array]:
    """As `_derivatives`, by differences along directions that `metric`, a guess at the curvature, makes equal."""
    size = len(point)
    axes = np.eye(size)
    first, second = np.triu_indices(size, 1)
    moves = NUDGE * np.vstack([np.zeros(size), axes, -axes, axes[first] + axes[second]]).T
    frame = UnitFactor(metric).roots()
    values = np.moveaxis(density(point + small.matvec(frame, moves[:, None, :, None])), 1, 0)[:, :, None]
    rises = values[1:] - values[0]
    ahead, behind, corners = rises[:size], rises[size : 2 * size], rises[2 * size :]
    bends = np.empty((size, *point.shape))
    bends[range(size), range(size)] = ahead + behind
    bends[first, second] = bends[second, first] = corners - ahead[first] - ahead[second]
    root = small.matmul(metric, frame)
    curvature = small.matmul(small.matmul(root, bends), small.transpose(root)) / -(NUDGE**2)
    return values[0], small.matvec(root, ahead - behind) / (2 * NUDGE), curvature


def _newton_step(gradient: Array, curvature: Array) -> tuple[Array, Array]:
    """Where the density is not concave, a cautious step up the gradient, and an infinite decrement."""
    factor = UnitFactor(curvature)
    halfway = xp.stack(factor.halfway(gradient[:, None]))
    decrement = xp.sum(halfway**2, axis=(0, 1))
    concave = xp.isfinite(decrement)
    sizes = xp.sqrt(xp.abs(small.diagonal(curvature))) + 1e-12  # so that the step does not depend on the effects' units
    cautious = gradient / (sizes * (xp.abs(curvature) / sizes[None]).sum(axis=1) + 1e-24)
    step = xp.where(concave[None], factor.effects(halfway)[:, 0], cautious)
    return step, xp.where(concave, decrement, np.inf)


def _saddle_free_step(gradient: np.ndarray, curvature: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Newton's step with each principal curvature made positive, and at least the prior's (Dauphin et al., 2014)."""
    frame = np.moveaxis(UnitFactor(precision).roots(), -1, 0)
    sizes, turns = np.linalg.eigh(np.nan_to_num(frame.mT @ np.moveaxis(curvature, -1, 0) @ frame, posinf=0, neginf=0))
    axes = frame @ turns
    return np.einsum("uia,ua,uja,ju->iu", axes, 1 / np.maximum(np.abs(sizes), 1), axes, gradient)
