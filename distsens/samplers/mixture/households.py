"""Moves of the households given the components. Each household accepts or rejects by itself.

A normal stand-in for a household's likelihood whitens its totals under any component. The stand-in only shapes the
proposals, so the chain is exact however poor it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from distsens.numerics import small
from distsens.numerics.compiled import Array, row_kernel
from distsens.samplers.mixture.state import Fit, State, Target, accept, chosen

STEPS = 2


class StandIn(NamedTuple):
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


def whitened(state: State, stand_in: StandIn, labels: Array) -> tuple[Whitened, Array]:
    """And the standard normals that give the present totals."""
    roots = state.components.roots
    priors = roots @ roots.mT
    precisions = stand_in.data + priors[labels]
    roots = small.inverse_factors(precisions.T).T
    linear = stand_in.linear - stand_in.coupling @ state.others + times(priors, state.means)[labels]
    centres = times(roots, transposed_times(roots, linear))
    log_dets = jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return Whitened(labels, centres, roots, log_dets), transposed_times(
        roots, times(precisions, state.totals - centres)
    )


def log_priors(state: State, totals: Array, labels: Array) -> Array:
    return jnp.take_along_axis(state.components.log_densities(totals), labels[None], axis=0)[0]


class Point(NamedTuple):
    """For each household: standard normals, their log density and its gradient, and the fit there."""

    standard: Array
    heights: Array
    slopes: Array
    fit: Fit


def moved_households(
    target: Target, stand_in: StandIn, state: State, fit: Fit, steps: Array, key: Array
) -> tuple[State, Fit, Whitened, Array]:
    """A jump to another component, and then a trajectory. The last is the chance that each trajectory had."""
    of_label, of_jump, of_momentum, of_step, of_end = jax.random.split(key, 5)
    count, (here, standard) = len(state.means), whitened(state, stand_in, state.labels)

    def at(frame: Whitened, standard: Array, known: Fit | None = None) -> Point:
        totals = frame.totals(standard)
        fit = known or target.fit(totals, state.others)[0]
        priors, backwards = jax.vjp(lambda totals: log_priors(state, totals, frame.labels), totals)
        slopes = transposed_times(frame.roots, fit.slopes + backwards(jnp.ones(len(priors)))[0])
        return Point(standard, fit.heights + priors + frame.log_dets, slopes, fit)

    # The standard normals are kept, so the totals land where the other component would have them.
    labels = (state.labels + jax.random.randint(of_label, state.labels.shape, 1, count)) % count
    there = whitened(state, stand_in, labels)[0]
    before, after = at(here, standard, fit), at(there, standard)
    frame, start = chosen(accept(of_jump, after.heights - before.heights)[0], (there, after), (here, before))

    # As in the whitened chain, the standard normal's own motion is followed exactly.
    momentum = jax.random.normal(of_momentum, standard.shape)
    step = (steps * jax.random.uniform(of_step, steps.shape, minval=0.6, maxval=1.2))[:, None]
    cosine, sine = jnp.cos(step), jnp.sin(step)

    def leap(carried: tuple[Point, Array], _: None) -> tuple[tuple[Point, Array], None]:
        old, momentum = carried
        kicked = momentum + step / 2 * (old.slopes + old.standard)
        new = at(frame, cosine * old.standard + sine * kicked)
        return (new, cosine * kicked - sine * old.standard + step / 2 * (new.slopes + new.standard)), None

    end, last = jax.lax.scan(leap, (start, momentum), length=STEPS)[0]
    is_accepted, chances = accept(of_end, end.heights - start.heights - jnp.sum(last**2 - momentum**2, axis=1) / 2)
    end = chosen(is_accepted, end, start)
    return state._replace(totals=frame.totals(end.standard), labels=frame.labels), end.fit, frame, chances


@row_kernel
def derivatives(target: Target, state: State) -> tuple[Array, ...]:
    """What a stand-in is the average of: the Hessians as it has them, the gradient, and the point."""
    totals, others = state.totals, state.others
    gradient = jax.grad(lambda totals, others: target.log_likelihoods(totals, others).sum(), (0, 1))
    (slopes, _), change = jax.linearize(gradient, totals, others)
    width = totals.shape[1]
    by_totals, by_others = jax.lax.map(
        lambda axis: change(jnp.broadcast_to(axis[:width], totals.shape), axis[width:]), jnp.eye(width + len(others))
    )
    of_prior = jax.hessian(lambda others: target.tilt(state._replace(others=others)))(others) if len(others) else 0.0
    hessians = -jnp.moveaxis(by_totals, 0, -1)
    return hessians[..., :width], hessians[..., width:], -by_others[width:] - of_prior, slopes, totals, others


def stand_in_from(found: list[tuple[Array, ...]]) -> StandIn:
    data, coupling, of_others, slopes, totals, others = (np.mean(part, axis=0) for part in zip(*found, strict=True))
    values, vectors = np.linalg.eigh(data)  # a constrained effect can curve the wrong way
    data = (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT
    return StandIn(data, coupling, of_others, slopes + (data @ totals[..., None])[..., 0] + coupling @ others)
