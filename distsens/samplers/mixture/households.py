"""Moves of the households given the components. Each household accepts or rejects by itself.

A household's log likelihood in its totals t is approximated by b′t − t′Dt/2. Under a component N(μ, Σ) that gives

    t = P⁻¹(b + Σ⁻¹μ) + R z,   P = D + Σ⁻¹,   R R′ = P⁻¹,

with z nearly standard normal. A jump to another component keeps z, and a trajectory moves it. This Laplace
approximation only shapes the proposals, so the chain is exact however poor it is. The model is that of Rossi, Allenby
and McCulloch (2005), Bayesian Statistics and Marketing, chapter 5.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from distsens.latent.factor.units import UnitFactor
from distsens.numerics import symmetric
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import row_kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.samplers.hamiltonian.integrator import split_step
from distsens.samplers.mixture.state import Likelihood, State, Target, accept, chosen

STEPS = 2


class Laplace(NamedTuple):
    """The log likelihood to second order, averaged over some draws."""

    data: Array  # minus the Hessian in each household's totals
    coupling: Array  # (households, effects, other coefficients)
    of_others: Array  # minus the Hessian in those, with their prior's
    linear: Array  # each household's gradient where all are zero


class Whitened(NamedTuple):
    """Each household's normal approximation under one component: totals = centre + root · standard normals."""

    labels: Array
    centres: Array
    roots: Array
    log_dets: Array

    def totals(self, standard: Array) -> Array:
        return self.centres + times(self.roots, standard)


def times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=-1)


def transposed_times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None], axis=1)


def whitened(state: State, laplace: Laplace, labels: Array) -> tuple[Whitened, Array]:
    """Each household's approximation under its label, and the standard normals that give its present totals."""
    roots = state.components.roots
    priors = roots @ roots.mT
    precisions = laplace.data + priors[labels]
    factor = UnitFactor(precisions.T, inverted=True)
    roots = jnp.moveaxis(factor.roots(), -1, 0)
    linear = laplace.linear - laplace.coupling @ state.others + times(priors, state.means)[labels]
    centres = times(roots, transposed_times(roots, linear))
    standard = transposed_times(roots, times(precisions, state.totals - centres))
    return Whitened(labels, centres, roots, -factor.log_dets / 2), standard


def log_priors(state: State, totals: Array, labels: Array) -> Array:
    return jnp.take_along_axis(state.components.log_densities(totals), labels[None], axis=0)[0]


class Point(NamedTuple):
    """A batch of households, in their standard normals."""

    position: Array
    log_density: Array
    gradient: Array
    likelihood: Likelihood


def moved_households(
    target: Target, laplace: Laplace, state: State, likelihood: Likelihood, steps: Array, key: Array
) -> tuple[State, Likelihood, Whitened, Array]:
    """Offers each household another component, and then a trajectory.

    Returns the state, its likelihood, the approximations under the new labels, and each trajectory's probability of
    acceptance.
    """
    of_label, of_jump, of_momentum, of_step, of_end = jax.random.split(key, 5)
    count = len(state.means)
    here, standard = whitened(state, laplace, state.labels)

    def evaluate(frame: Whitened, standard: Array, known: Likelihood | None = None) -> Point:
        totals = frame.totals(standard)
        likelihood = known or target.likelihood(totals, state.others)[0]
        priors, backwards = jax.vjp(lambda totals: log_priors(state, totals, frame.labels), totals)
        gradient = transposed_times(frame.roots, likelihood.gradients + backwards(jnp.ones(len(priors)))[0])
        return Point(standard, likelihood.log_densities + priors + frame.log_dets, gradient, likelihood)

    # The standard normals are kept, so the totals land where the other component would have them.
    labels = (state.labels + jax.random.randint(of_label, state.labels.shape, 1, count)) % count
    there = whitened(state, laplace, labels)[0]
    before, after = evaluate(here, standard, likelihood), evaluate(there, standard)
    frame, start = chosen(accept(of_jump, after.log_density - before.log_density)[0], (there, after), (here, before))

    momentum = jax.random.normal(of_momentum, standard.shape)
    step = (steps * jax.random.uniform(of_step, steps.shape, minval=0.6, maxval=1.2))[:, None]

    def one_step(carried: tuple[Point, Array], _: None) -> tuple[tuple[Point, Array], None]:
        return split_step(partial(evaluate, frame), *carried, step), None

    end, last = jax.lax.scan(one_step, (start, momentum), length=STEPS)[0]
    log_ratio = end.log_density - start.log_density - jnp.sum(last**2 - momentum**2, axis=1) / 2
    is_accepted, acceptances = accept(of_end, log_ratio)
    end = chosen(is_accepted, end, start)
    return state._replace(totals=frame.totals(end.position), labels=frame.labels), end.likelihood, frame, acceptances


@row_kernel
def derivatives(target: Target, state: State) -> tuple[Array, ...]:
    """The Hessians that `Laplace` holds, the gradient, and the point, all at one draw."""
    totals = state.totals
    others = state.others
    gradient = jax.grad(lambda totals, others: target.log_likelihoods(totals, others).sum(), (0, 1))
    (gradients, _), change = jax.linearize(gradient, totals, others)
    width = totals.shape[1]
    by_totals, by_others = jax.lax.map(
        lambda axis: change(jnp.broadcast_to(axis[:width], totals.shape), axis[width:]), jnp.eye(width + len(others))
    )
    of_prior = jax.hessian(lambda others: target.tilt(state._replace(others=others)))(others) if len(others) else 0.0
    hessians = -jnp.moveaxis(by_totals, 0, -1)
    return hessians[..., :width], hessians[..., width:], -by_others[width:] - of_prior, gradients, totals, others


def laplace_from(at_draws: list[tuple[Array, ...]]) -> Laplace:
    data, coupling, of_others, gradients, totals, others = (
        np.mean(part, axis=0) for part in zip(*at_draws, strict=True)
    )
    data = symmetric.clipped(data)  # a constrained effect can curve the wrong way
    return Laplace(data, coupling, of_others, gradients + (data @ totals[..., None])[..., 0] + coupling @ others)
