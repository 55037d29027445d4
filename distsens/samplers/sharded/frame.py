"""The coordinates of what the driver holds: the population, and the effects of the terms that shards share.

A position is the population's standard coordinates s, those of the covariances first, and then each shared term's w.
With P a term's prior precision at s, and L L′ = A + P, a unit's effects are

    v = L′⁻¹ (L⁻¹ (b + G s + ∑ C Δ) + w),

where Δ is how far a coarser unit that it lies in is from its centre. `fitting.py` finds A, b, G and C.

A coefficient is known only as well as the mean of a term's effects. If the term has few units, that follows their sd,
which would make a funnel. So the rest of s is first scaled by the precision I + ∑ M′ (Q̄⁻¹ − Q⁻¹) M, where Q = A + P
and Q̄ is its value at the centre.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.shards.dealt import DealtUnits
from distsens.latent.shards.density import Form, Given, whitened_effects
from distsens.latent.whitening.lockstep import by_chain, split
from distsens.models.charts import Coordinates
from distsens.models.integrator import NoIntegrator
from distsens.models.model import Model
from distsens.models.protocols import log_prior
from distsens.models.terms.base import Term
from distsens.numerics import linalg, small
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static


class Link(NamedTuple):
    """How a term's units follow those of a coarser term."""

    parents: Array  # for each unit, the coarser one that it lies in
    slopes: Array  # C, which is zero for a unit that lies in several


class Level(NamedTuple):
    """One shared term. Its arrays have the units first."""

    centre: Array
    curvature: Array  # A
    pull: Array  # b
    of_population: Array  # G
    links: dict[int, Link]  # by the position of the coarser term
    absorbing: Array | None  # M, if it has few units


@pytree
class Frame:
    coordinates: Coordinates
    root: Array  # which takes s to the population's point
    levels: dict[int, Level]  # by the position of the term
    base: Array  # I + ∑ M′ Q̄⁻¹ M
    order: tuple[int, ...] = static()  # of the shared terms, the coarsest first

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of a position's parts."""
        return [(len(self.root),), *(self.levels[term].centre.shape for term in self.order)]

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)


class Point(NamedTuple):
    """Each array has the chains on its last axis."""

    position: np.ndarray
    log_density: np.ndarray
    gradient: np.ndarray


class Placed(NamedTuple):
    given: Given
    values: Values
    effects: dict[int, Array]  # by shared term


def prior_precision(term: Term, values: Values) -> Array:
    root = linalg.inverse_root(term.prior(values)[0].covariance)
    return root.T @ root


@dataclass(frozen=True)
class Density:
    """The joint density of all chains in a frame, with the dealt units' coordinates where they are."""

    model: Model
    units: DealtUnits
    frame: Frame

    def placed(self, position: np.ndarray) -> Placed:
        return jax.device_get(_placed(self._bare, self.units.form, self.frame, position))

    def at(self, position: np.ndarray) -> Point:
        """It takes a wave."""
        of_shards, pull = self.units.log_density(self.placed(position).given)
        of_driver, gradient = jax.device_get(_pulled_back(self._bare, self.units.form, self.frame, position, pull))
        return Point(position, of_shards + of_driver, gradient)

    @property
    def _bare(self) -> Model:
        return replace(self.model, integrator=NoIntegrator())


def _place(model: Model, form: Form, frame: Frame, position: Array) -> tuple[Placed, Array]:
    """One chain's values and effects, and their log prior with the Jacobian."""
    standard, *whitened = split(position, frame.shapes)
    values = frame.coordinates.constrain(frame.root @ standard)[0]  # its covariances are final
    precisions = [prior_precision(term, values) for term in model.terms]
    roots = {
        term: small.cholesky(jnp.moveaxis(level.curvature, 0, -1) + precisions[term][..., None])
        for term, level in frame.levels.items()
    }
    standard, log_density = _out_of_funnel(frame, roots, standard)
    values, log_jacobian = frame.coordinates.constrain(frame.root @ standard)
    log_density += log_jacobian + log_prior(model, values)
    effects: dict[int, Array] = {}
    for term, of_term in zip(frame.order, whitened, strict=True):
        level = frame.levels[term]
        pull = level.pull + level.of_population @ standard
        for coarser, link in level.links.items():
            gaps = (effects[coarser] - frame.levels[coarser].centre)[link.parents]
            pull += (link.slopes * gaps[:, None]).sum(axis=-1)
        effects[term] = whitened_effects(roots[term], pull, of_term)
        log_density += model.terms[term].log_density(values, model.priors, effects[term])
        log_density -= roots[term].log_det().sum() / 2
    population = jnp.concatenate([jnp.ravel(values[name]) for name, _ in form.blocks])
    given = Given(population, precisions[form.dealt], tuple(effects[term] for term in sorted(effects)))
    return Placed(given, values, effects), log_density


def _out_of_funnel(frame: Frame, roots: dict[int, small.Root], standard: Array) -> tuple[Array, Array]:
    solved = [
        jnp.stack(roots[term].solve(jnp.moveaxis(level.absorbing, 0, -1)))
        for term, level in frame.levels.items()
        if level.absorbing is not None
    ]
    if not (solved and frame.base.size):
        return standard, jnp.zeros(())
    root = linalg.inverse_root(frame.base - sum(jnp.einsum("kpu,kqu->pq", part, part) for part in solved))
    of_covariances, rest = jnp.split(standard, [len(standard) - len(root)])
    return jnp.concatenate([of_covariances, rest @ root]), linalg.log_diagonal(root)


@kernel
def _placed(model: Model, form: Form, frame: Frame, positions: Array) -> Placed:
    return by_chain(lambda position: _place(model, form, frame, position)[0])(positions)


@kernel
def _pulled_back(model: Model, form: Form, frame: Frame, positions: Array, pulls: Given) -> tuple[Array, Array]:
    """The driver's part of the log density, and the gradient of the whole, given that of the shards' part."""

    def of_chain(position: Array, pull: Given) -> tuple[Array, Array]:
        def both(position: Array) -> tuple[Given, Array]:
            placed, log_density = _place(model, form, frame, position)
            return placed.given, log_density

        (_, log_density), backwards = jax.vjp(both, position)
        return log_density, backwards((pull, jnp.ones(())))[0]

    return by_chain(of_chain)(positions, pulls)
