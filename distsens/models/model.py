"""The population's side of a model: what all models have in common, whatever their likelihood."""

from collections.abc import Callable
from dataclasses import field, replace
from itertools import combinations
from operator import itemgetter
from typing import Any, Self

import numpy as np

from distsens.distributions.parameters import Layout, Scalar, Values, Vector
from distsens.distributions.priors.conjugacy import is_conjugate
from distsens.models.integrator import Integrator, NoIntegrator
from distsens.models.regression import Regression
from distsens.models.terms.base import Group, Term
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array, in_jax
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import leaves, pytree, row_size, static, tree_map
from distsens.numerics.noise import Draw

MOST_SINGLE_FLIPS = 12


@pytree
class Model:
    """A regression is this class with an integrator. A model of another kind overrides what that would supply.

    Effects are one flat vector: group by group, then unit by unit, and last any numbers that units share.
    """

    layout: Layout = static()
    groups: tuple[Group, ...] = static()
    user_written: bool = static()
    well_observed: bool = static()  # whether a unit's rows say more about its effects than the population does
    regression: Regression | None
    priors: dict[str, Any]  # by block of the layout, and for any dispersion that each unit has
    guesses: list[Values]
    bases: dict[str, Array]  # for the vector blocks that need one, a matrix whose columns are well-scaled directions
    constant: Array  # the part of the log likelihood that no parameter enters
    integrator: Integrator = field(default_factory=NoIntegrator, kw_only=True)

    @property
    def linear(self) -> tuple[str, ...]:
        """The blocks that are normal given the rest, if their priors are."""
        return self.integrator.linear

    @property
    def differentiable(self) -> bool:
        """Whether JAX is to differentiate `collapsed` and batch it. It cannot if that searches for modes."""
        return self.integrator.differentiable

    @property
    def integrated(self) -> tuple[str, ...]:
        """The blocks that `collapsed` integrates out, besides the units."""
        return self.linear if all(is_conjugate(self.priors[name]) for name in self.linear) else ()

    @property
    def terms(self) -> tuple[Term, ...]:
        """One for each group, unless a user wrote the model."""
        return self.regression.terms if self.regression else ()

    @property
    def work(self) -> int:
        """About how many numbers one collapsed density reads. It sizes batches and budgets."""
        return self.integrator.work

    @property
    def completion_size(self) -> int:
        """How many standard normals it takes to draw what was integrated out."""
        return self.integrator.completion_size(self)

    @property
    def batch_size(self) -> int:
        """Points a kernel call. It follows from the model alone, so results do not depend on the machine."""
        return self.integrator.batch_size(self)

    @property
    def has_many_rows(self) -> bool:
        """Whether its loops over rows repay the longer compilation that vectorises them."""
        return self.integrator.has_many_rows

    @property
    def is_slight(self) -> bool:
        """Whether it runs on NumPy. With a GPU, only one that holds no rows does."""
        return self.integrator.is_slight and (self.integrator.sums_elsewhere or not device.on_gpu())

    def joint(self, values: Values, effects: Array) -> Array:
        """log p(data, values, effects)."""
        return self.integrator.joint(self, values, effects)

    def collapsed(self, values: Values, normals: Array) -> tuple[Array, Values]:
        """log p(data, blocks not integrated), and the values completed by an exact draw of the others."""
        return self.integrator.collapsed(self, values, normals)

    def anchored(self, values: Values) -> Self:
        """The same density, quicker to compute near these values. Not for use in a kernel."""
        return replace(self, integrator=self.integrator.anchored(self, values))

    def refined(self, level: int) -> Self:
        """The model with any quadrature at this level."""
        return replace(self, integrator=self.integrator.refined(level))

    @property
    def can_sweep(self) -> bool:
        """Whether it has a Gibbs sweep, for some priors."""
        return self.integrator.can_sweep

    @property
    def state(self) -> tuple[str, ...]:
        """The blocks that a sweep reads: those with starting values."""
        return tuple(block.name for block in self.layout.blocks[1:])

    def sweep(self, values: Values, draw: Draw) -> Values:
        return self.integrator.sweep(self, values, draw)

    @property
    def has_density(self) -> bool:
        """A user's sweep may come without one."""
        return True

    @property
    def conjugate(self) -> bool:
        """Whether its priors are those that the sweep was written for."""
        return all(is_conjugate(prior) for prior in self.priors.values())

    @property
    def smooth(self) -> bool:
        """Whether a sweep is a smooth function of its inputs. One that accepts or rejects is not."""
        return True

    @property
    def fixed_shapes(self) -> bool:
        """Whether the shapes of its gamma variates depend on the hyperparameters alone."""
        return True

    def with_priors(self, priors: dict[str, Any]) -> Self:
        return replace(self, priors=priors)

    def sparsity(self) -> Any:
        """The Hessian's pattern in the population parameters, or None if it is dense. Not for a kernel."""
        return None

    def starts(self) -> list[Values]:
        """Where to look for modes, the best guess first."""
        return self.guesses

    def images(self, mode: Values) -> list[Values]:
        """A user's density often cannot tell a parameter from its negative, or two from each other."""
        if not self.user_written:
            return [image for name in self.bases for image in self._pinned(mode, name)]
        blocks = self.layout.blocks
        real = [b.name for b in blocks if isinstance(b, Vector) or (isinstance(b, Scalar) and b.support == "real")]
        images = [mode | {name: -mode[name] for name in real}]
        images.append(mode | {b.name: mode[b.name][::-1] for b in blocks if isinstance(b, Vector)})
        if sum(np.size(mode[name]) for name in real) <= MOST_SINGLE_FLIPS:
            for name in real:
                signs = 1 - 2 * np.eye(np.size(mode[name]))
                images += [mode | {name: mode[name] * row.reshape(np.shape(mode[name]))} for row in signs]
            alike = [(a, b) for a, b in combinations(real, 2) if np.shape(mode[a]) == np.shape(mode[b])]
            images += [mode | {a: mode[b], b: mode[a]} for a, b in alike]
        return images

    def _pinned(self, mode: Values, name: str) -> list[Values]:
        """A heavy-tailed prior can hold a coefficient at its centre or let it go: a mode for each, or for all."""
        if is_conjugate(prior := self.priors[name]):
            return []
        cov = self.bases[name] @ self.bases[name].T
        moves = []
        for start in (mode[name], self.guesses[0][name]):
            gaps = prior.mean - start
            far = np.argsort(-np.abs(gaps) / prior.scale)[
                : min(MOST_SINGLE_FLIPS, np.sum(np.abs(gaps) > 2 * prior.scale))
            ]
            moves += [start + cov[term] * gaps[term] / cov[term, term] for term in far]
        return [mode | {name: vector} for vector in [prior.mean, *moves]]

    def centres(self, values: Values) -> tuple[Array, ...]:
        """By group, the population coefficient that each term's effects deviate from, or zero."""
        if self.user_written:
            return tuple(np.zeros(len(group.terms)) for group in self.groups)
        # An effect in a further predictor has the whole name of its coefficient, such as zero[Intercept].
        first, *others = self.layout.blocks
        vectors = [(first.name, first.terms), *((b.name, b.columns) for b in others if isinstance(b, Vector))]
        return tuple(
            sum(
                values[name] @ np.equal.outer(np.array(names, str), group.terms)
                for name, names in vectors
                if name in values
            )
            for group in self.groups
        )

    def by_group(self, effects: Array) -> list[Array]:
        """The flat effects as one (units, terms) array a group."""
        ends = np.cumsum([group.units * len(group.terms) for group in self.groups], dtype=int)
        return [
            part.reshape(group.units, -1) for part, group in zip(jnp.split(effects, ends), self.groups, strict=False)
        ]

    def effects_from(self, values: Values, raw: Array, centred: bool) -> tuple[Array, Array]:
        """Centred, the coordinates are the totals of the first group. Otherwise they are standard normal."""
        if not self.terms:
            return raw, 0.0
        parts, log_jacobian = list[Array](), jnp.zeros(())
        for term, standard in zip(self.terms, self.by_group(raw), strict=True):
            # Centred effects are measured in the guess's units, so that a column's scale does not reach the sampler.
            effects, more = term.from_standard(self.guesses[0] if centred else values, standard)
            if centred and not parts:
                effects -= (self.centres(values)[0] - self.centres(self.guesses[0])[0])[None]
            parts.append(effects.ravel())
            log_jacobian += more
        return jnp.concatenate(parts), log_jacobian


def sum_over_chunks(term: Callable[[Any], Array], chunks: Any, zero: Array) -> Array:
    """`zero` is an array of JAX's, or for a batch of points one of NumPy's."""
    if not in_jax(zero):
        return sum((term(tree_map(itemgetter(number), chunks)) for number in range(len(leaves(chunks)[0]))), zero)
    term = jax.checkpoint(term)  # a gradient then holds one chunk at a time
    if device.on_gpu():
        return zero + device.mapped(term, chunks, row_size(chunks)).sum(axis=0)
    return jax.lax.scan(lambda total, chunk: (total + term(chunk), None), zero, chunks)[0]
