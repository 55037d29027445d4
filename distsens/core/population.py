"""The population's side of a model: what all models have in common, whatever their likelihood."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from distsens.core.regression import Regression
from distsens.numerics.compiled import Array, pytree, static
from distsens.parameters import Layout, Scalar, Values, Vector
from distsens.priors.conjugacy import is_conjugate
from distsens.terms.base import Group, Term

MOST_SINGLE_FLIPS = 12


class Piece(NamedTuple):
    """Some units of a shard. The model of any shard can hold them in place of its own, and numbers them from zero."""

    units: np.ndarray  # their numbers in their shard, with -1 for padding
    arrays: Any


@pytree
class Population:
    layout: Layout = static()
    groups: tuple[Group, ...] = static()
    user_written: bool = static()
    well_observed: bool = static()
    regression: Regression | None
    priors: dict[str, Any]
    guesses: list[Values]
    bases: dict[str, Array]
    constant: Array  # the part of the log likelihood that no parameter enters

    linear: ClassVar[tuple[str, ...]] = ()  # the blocks that are normal given the rest, if their priors are
    allows_flat_variances: ClassVar[bool] = False  # its builder can tell whether they give a posterior
    differentiable: ClassVar[bool] = True

    @property
    def integrated(self) -> tuple[str, ...]:
        return self.linear if all(is_conjugate(self.priors[name]) for name in self.linear) else ()

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.regression.terms if self.regression else ()

    @property
    def work(self) -> int:
        raise NotImplementedError

    @property
    def completion_size(self) -> int:
        return sum(len(block.columns) for block in self.layout.blocks if block.name in self.integrated)

    @property
    def batch_size(self) -> int:
        return self.batch_within(1e6, 128)

    def batch_within(self, work: float, most: int) -> int:
        """The power of two, from 8 to `most`, whose densities take about this much work."""
        return int(2 ** np.clip(np.log2(work / self.work), 3, np.log2(most)).astype(int))

    def anchored(self, values: Values) -> Self:
        return self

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
        # An effect in a further predictor has the whole name of its coefficient, such as zero[Intercept].
        first, *others = self.layout.blocks
        vectors = [(first.name, first.terms), *((b.name, b.columns) for b in others if isinstance(b, Vector))]
        return tuple(
            sum(
                np.equal.outer(group.terms, np.array(names, str)) @ values[name]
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


def sum_over_chunks(term: Callable[[Any], Array], chunks: Any, zero: Array, part: tuple[Array, Array] | None) -> Array:
    """Over all chunks, or over part i of n. Only the first can be differentiated backwards."""
    if part is None:
        term = jax.checkpoint(term)  # the gradient then holds one chunk at a time
        return jax.lax.scan(lambda total, chunk: (total + term(chunk), None), zero, chunks)[0]
    count = len(jax.tree.leaves(chunks)[0])
    first, last = (number * count // part[1] for number in (part[0], part[0] + 1))
    return jax.lax.fori_loop(first, last, lambda at, total: total + term(jax.tree.map(lambda a: a[at], chunks)), zero)
