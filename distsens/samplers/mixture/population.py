"""Moves of the components, and of the other coefficients.

A component's prior is Σ ~ inverse Wishart(ν, S) and μ ~ N(c, Σ/κ), so that given its n households with totals t

    Σ ~ inverse Wishart(ν + n, S + ∑(t − m)(t − m)′ + κ(c − m)(c − m)′),   μ ~ N(m, Σ/(n + κ)),

where m = (∑t + κc)/(n + κ).

Given its households, a component can move only as far as they are spread. So it is also moved together with them, which
is free wherever their choices say little. This is the interweaving of Yu and Meng (2011).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from distsens.distributions.priors.mixture import CONCENTRATION, MEAN_PRECISION, degrees_of_freedom
from distsens.numerics import variates
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.linalg import solve_lower, solve_upper
from distsens.samplers.hamiltonian.integrator import split_step
from distsens.samplers.mixture.households import Laplace, Whitened, log_priors, times, transposed_times
from distsens.samplers.mixture.state import Likelihood, State, Target, accept, chosen

STEPS = 3


class Common(NamedTuple):
    """The centre and the scale matrix that the components share. The model integrates them out."""

    centre: Array
    scale: Array


def drawn_common(state: State, key: Array) -> Common:
    count, width = state.means.shape
    roots = state.components.roots
    keys = jax.random.split(key)
    precisions = roots @ roots.mT
    factor = jnp.linalg.cholesky(precisions.sum(axis=0))
    normals = jax.random.normal(keys[0], (width,)) / np.sqrt(MEAN_PRECISION)
    halfway = solve_lower(factor, times(precisions, state.means).sum(axis=0)) + normals
    root = solve_upper(factor.mT, _wishart_root(keys[1], count * degrees_of_freedom(width), width))
    return Common(solve_upper(factor.mT, halfway), root @ root.T)


def relabelled(state: State, key: Array) -> State:
    return state._replace(labels=jax.random.categorical(key, state.components.log_densities(state.totals), axis=0))


def given_households(target: Target, state: State, common: Common, key: Array) -> State:
    """Each component, and then the weights, are proposed from the conjugate posterior and accepted by the tilt."""
    count, width = state.means.shape
    members = state.members
    of_spreads, of_means, of_weights, of_tests = jax.random.split(key, 4)
    sizes = members.sum(axis=1)
    centres = (members @ state.totals + MEAN_PRECISION * common.centre[None]) / (sizes + MEAN_PRECISION)[:, None]
    gaps = members[..., None] * (state.totals[None] - centres[:, None])
    from_centre = common.centre[None] - centres
    scales = common.scale[None] + gaps.mT @ gaps + MEAN_PRECISION * from_centre[..., None] * from_centre[:, None]
    uppers = jnp.linalg.cholesky(scales[:, ::-1, ::-1])[:, ::-1, ::-1]
    lowers = jax.vmap(_wishart_root, (0, 0, None))(
        jax.random.split(of_spreads, count), degrees_of_freedom(width) + sizes, width
    )
    spreads = solve_lower(lowers, uppers.mT).mT
    normals = jax.random.normal(of_means, centres.shape) / jnp.sqrt(sizes + MEAN_PRECISION)[:, None]
    proposed = centres + times(spreads, normals), spreads
    log_weights = jax.nn.log_softmax(jax.random.loggamma(of_weights, CONCENTRATION + sizes))

    def test(carried: tuple[State, Array], given: tuple[Array, Array]) -> tuple[tuple[State, Array], None]:
        state, tilt = carried
        which, key = given
        means, spreads = chosen(jnp.arange(count) == which, proposed, (state.means, state.spreads))
        weights = jnp.where(which == count, log_weights, state.log_weights)
        new = state._replace(means=means, spreads=spreads, log_weights=weights)
        return chosen(accept(key, (new_tilt := target.tilt(new)) - tilt)[0], (new, new_tilt), carried), None

    return jax.lax.scan(
        test, (state, target.tilt(state)), (jnp.arange(count + 1), jax.random.split(of_tests, count + 1))
    )[0][0]


def with_households(
    target: Target, laplace: Laplace, state: State, likelihood: Likelihood, common: Common, step: Array, key: Array
) -> tuple[State, Likelihood, Array]:
    """A trajectory of the components' means and spreads, along which their households keep their standard scores."""
    count, width = state.means.shape
    members = state.members
    df = degrees_of_freedom(state.means.shape[1])
    standard = transposed_times(state.components.roots[state.labels], state.totals - state.means[state.labels])
    scores = members[..., None] * jnp.column_stack([jnp.ones(len(standard)), standard])[None]
    # The scaling must not depend on what is moved, so the prior's part of it comes from the common scale.
    data = jnp.tensordot(members, laplace.data, 1)
    typical = df * jnp.linalg.inv(common.scale)[None]
    identity = jnp.broadcast_to(jnp.eye(width), data.shape)
    of_means, of_spreads = (
        solve_lower(jnp.linalg.cholesky(data + weight * typical), identity).mT for weight in (1, 1.5 * df)
    )

    def moved(move: Array) -> State:
        means = state.means + times(of_means, move[..., 0])
        spreads = state.spreads + of_spreads @ jnp.triu(move[..., 1:])
        totals = jnp.einsum("kub,kab->ua", scores, jnp.concatenate([means[..., None], spreads], axis=2))
        return state._replace(means=means, spreads=spreads, totals=totals)

    def log_prior(state: State) -> Array:
        """The inverse Wishart and normal priors, with the Jacobian from a covariance to its spread."""
        roots = state.components.roots
        logs = jnp.log(jnp.diagonal(state.spreads, axis1=1, axis2=2))
        squares = jnp.sum(roots * (common.scale @ roots))
        squares += MEAN_PRECISION * jnp.sum(transposed_times(roots, state.means - common.centre[None]) ** 2)
        return target.tilt(state) - squares / 2 - logs.sum(axis=0) @ (df + width + 1 - np.arange(width))

    is_free = np.broadcast_to(np.column_stack([np.ones(width), np.tri(width).T]) > 0, (count, width, width + 1))
    return _trajectory(target, moved, log_prior, is_free, step, key, (likelihood, jnp.zeros_like(state.others)))


def moved_others(
    target: Target, laplace: Laplace, state: State, frame: Whitened, step: Array, key: Array
) -> tuple[State, Likelihood, Array]:
    """A trajectory of the other coefficients, for which the households' totals make up as far as they would."""
    explained = frame.roots.mT @ laplace.coupling
    left = laplace.of_others - jnp.einsum("uai,uaj->ij", explained, explained)
    sizes = jnp.sqrt(jnp.abs(jnp.diag(laplace.of_others)))
    values, vectors = jnp.linalg.eigh(left / jnp.outer(sizes, sizes))
    basis = vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 1e-10))[None] / sizes[:, None]
    shifts = frame.roots @ explained @ basis

    def moved(move: Array) -> State:
        return state._replace(others=state.others + basis @ move, totals=state.totals - shifts @ move)

    def log_prior(state: State) -> Array:
        return target.tilt(state) + log_priors(state, state.totals, state.labels).sum()

    start = target.likelihood(state.totals, state.others)
    return _trajectory(target, moved, log_prior, np.ones(len(basis), bool), step, key, start)


class _Point(NamedTuple):
    position: Array
    log_density: Array
    gradient: Array
    likelihood: Likelihood


def _trajectory(
    target: Target,
    moved: Callable[[Array], State],
    log_prior: Callable[[State], Array],
    is_free: np.ndarray,
    step: Array,
    key: Array,
    start: tuple[Likelihood, Array],
) -> tuple[State, Likelihood, Array]:
    """A trajectory of a move that starts at zero and has about unit scale. `start` is the likelihood at zero.

    Returns the state, its likelihood, and the trajectory's probability of acceptance.
    """
    of_momentum, of_step, of_end = jax.random.split(key, 3)
    momentum = is_free * jax.random.normal(of_momentum, is_free.shape)
    step = step * jax.random.uniform(of_step, minval=0.6, maxval=1.2)

    def with_prior(move: Array) -> tuple[tuple[Array, Array], Array]:
        state = moved(move)
        return (state.totals, state.others), log_prior(state)

    def evaluate(is_first: Array, move: Array) -> _Point:
        (arguments, prior), backwards = jax.vjp(with_prior, move)
        likelihood, of_others = jax.lax.cond(is_first, lambda *_: start, target.likelihood, *arguments)
        gradient = is_free * backwards(((likelihood.gradients, of_others), jnp.ones(())))[0]
        return _Point(move, likelihood.log_densities.sum() + prior, gradient, likelihood)

    # The first step has no length. It evaluates the start, so that the density is compiled only once.
    def one_step(carried: tuple[_Point, Array], is_first: Array) -> tuple[tuple[_Point, Array], Array]:
        length = jnp.where(is_first, 0.0, step)
        point, momentum = split_step(partial(evaluate, is_first), *carried, length, centred=False)
        return (point, momentum), point.log_density

    zeros = jnp.zeros(is_free.shape)
    origin = _Point(zeros, jnp.zeros(()), zeros, start[0])
    (end, last), log_densities = jax.lax.scan(one_step, (origin, momentum), np.arange(STEPS + 1) == 0)
    log_ratio = log_densities[-1] - log_densities[0] - jnp.sum(last**2 - momentum**2) / 2
    is_accepted, acceptance = accept(of_end, log_ratio)
    end = chosen(is_accepted, end, origin)
    return moved(end.position), end.likelihood, acceptance


def _wishart_root(key: Array, df: Array, width: int) -> Array:
    """A lower triangle that, times its transpose, is Wishart with the identity for its scale."""
    of_diagonal, of_rest = jax.random.split(key)
    gammas = jax.random.gamma(of_diagonal, variates.wishart_shapes(df, width))
    return variates.bartlett(gammas, jax.random.normal(of_rest, (width * (width + 1) // 2,)))
