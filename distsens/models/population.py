"""The population's side of a model: what all models have in common, whatever their likelihood."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from distsens.models.conjugate import is_conjugate
from distsens.numerics.compiled import Array, pytree, static
from distsens.parameters import Layout, Scalar, Values, Vector
from distsens.priors.normal import LOG_2PI
from distsens.protocols import Group

MOST_SINGLE_FLIPS = 12


@pytree
class Population:
    layout: Layout = static()
    groups: tuple[Group, ...] = static()
    covariances: tuple[str, ...] | None = static()
    well_observed: bool = static()
    priors: dict[str, Any]
    guesses: list[Values]
    bases: dict[str, Array]
    constant: Array  # the part of the log likelihood that no parameter enters

    linear: ClassVar[tuple[str, ...]] = ()  # the blocks that are normal given the rest, if their priors are

    @property
    def integrated(self) -> tuple[str, ...]:
        return self.linear if all(is_conjugate(self.priors[name]) for name in self.linear) else ()

    @property
    def user_written(self) -> bool:
        return self.covariances is None

    @property
    def has_many_rows(self) -> bool:
        return False

    @property
    def has_density(self) -> bool:
        return True

    @property
    def conjugate(self) -> bool:
        return all(is_conjugate(prior) for prior in self.priors.values())

    @property
    def smooth(self) -> bool:
        return True

    @property
    def fixed_shapes(self) -> bool:
        return True

    def with_priors(self, priors: dict[str, Any]) -> Self:
        return replace(self, priors=priors)

    def sparsity(self) -> Any:
        return None

    def starts(self) -> list[Values]:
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
        if self.user_written:
            return tuple(jnp.zeros(len(group.terms)) for group in self.groups)
        terms = self.layout.blocks[0].terms
        return tuple(np.equal.outer(group.terms, terms) @ values["coef"] for group in self.groups)

    def by_group(self, effects: Array) -> list[Array]:
        """The flat effects as one (units, terms) array a group."""
        ends = np.cumsum([group.units * len(group.terms) for group in self.groups], dtype=int)
        return [
            part.reshape(group.units, -1) for part, group in zip(jnp.split(effects, ends), self.groups, strict=False)
        ]

    def effects_from(self, values: Values, raw: Array, centred: bool) -> tuple[Array, Array]:
        """Centred, the coordinates are the totals of the first group. Otherwise they are standard normal."""
        if not self.covariances:
            return raw, 0.0
        parts, log_jacobian = [], jnp.zeros(())
        for number, (own, name) in enumerate(zip(self.by_group(raw), self.covariances, strict=True)):
            width, root = len(values[name]), jnp.linalg.cholesky(values[name])
            if centred:
                # Measured in the guess's units, so that the scale of a column does not reach the sampler.
                root = jnp.linalg.cholesky(self.guesses[0][name])
            normal = own[:, :width] @ root.T
            if centred and number == 0:
                normal -= (self.centres(values)[0] - self.centres(self.guesses[0])[0])[None, :width]
            parts.append(jnp.hstack([normal, own[:, width:]]).ravel())
            log_jacobian += len(own) * jnp.log(jnp.diag(root)).sum()
        return jnp.concatenate(parts), log_jacobian


def sum_over_chunks(term: Callable[[Any], Array], chunks: Any, zero: Array, part: tuple[Array, Array] | None) -> Array:
    """Only the sum over all can be differentiated backwards."""
    if part is None:
        term = jax.checkpoint(term)  # the gradient then holds one chunk at a time
        return jax.lax.scan(lambda total, chunk: (total + term(chunk), None), zero, chunks)[0]
    count = len(jax.tree.leaves(chunks)[0])
    first, last = (own * count // part[1] for own in (part[0], part[0] + 1))
    return jax.lax.fori_loop(first, last, lambda at, total: total + term(jax.tree.map(lambda a: a[at], chunks)), zero)


def log_normal_effects(cov: Array, effects: Array) -> Array:
    """log N(effects; 0, cov) for each unit, given effects as (terms, units)."""
    root = jnp.linalg.cholesky(cov)
    standard = solve_triangular(root, jnp.eye(len(cov)), lower=True) @ effects
    return -jnp.sum(standard**2, axis=0) / 2 - jnp.sum(jnp.log(jnp.diag(root)) + LOG_2PI / 2)


def times_columns(coef: Array, columns: Array) -> Array:
    """Sums over the first axis. As a plain matrix product, because the gradient of `tensordot` copies the columns."""
    return (coef @ columns.reshape(len(columns), -1)).reshape(columns.shape[1:])
