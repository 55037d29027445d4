"""The map from standard normals to all effects, block by block, given the terms' priors.

Under the normal approximation, a block's effects have the precision `scale · data + prior`, and that precision times
their mean is `scale · (linear − pull)`. `scale` is the rows' precision relative to the approximation's, and `pull` is
what coarser effects explain already. The chains are on the last axis.
"""

import numpy as np

from distsens.latent.whitening.lockstep import (
    Sparse,
    added_at,
    by_chain,
    each_times,
    flat,
    joined,
    rows_at,
    split,
    total,
    zeros,
)
from distsens.latent.whitening.units import Prior, Shift, Units
from distsens.models.terms.base import block_diagonal
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.linalg import inverse_root, log_diagonal


@pytree
class Quadratics:
    """Quadratic forms of a block's precision in some fixed vectors, as the prior precisions change."""

    data: Array  # (vectors,)
    priors: tuple[Array, ...]  # for each term, (vectors, columns, columns)

    def given(self, priors: list[Prior], scale: Array) -> Array:
        parts = zip(self.priors, priors, strict=True)
        of_priors = sum(forms.reshape(len(forms), -1) @ flat(prior.precision) for forms, prior in parts)
        return scale[None] * self.data[:, None] + of_priors


@pytree
class CrossedUnits:
    """Units that depend on each other. They are scaled one by one, and then along the directions that this misses.

    Vectors hold the terms' effects end to end.
    """

    terms: tuple[Units, ...]
    directions: Array  # orthonormal rows
    along: Quadratics  # the whole precision, in each direction
    along_diagonal: Quadratics  # the part of it that scaling one by one accounts for
    mean: Array  # with no pull
    along_mean: Quadratics
    linear: Array
    data_times_mean: Array
    structure_times_mean: tuple[Array, ...]
    coupling: Array  # (effects of this block, effects of the dense one)

    def place(self, priors: list[Prior], scale: Array, dense: Array, normals: Array) -> tuple[list[Array], Array]:
        roots = [term.root(prior, scale) for term, prior in zip(self.terms, priors, strict=True)]
        stiffness = self.along.given(priors, scale) / self.along_diagonal.given(priors, scale)
        # The best multiple of the centre's mean goes to zero with the variances, which a correction alone would not.
        floor = np.finfo(float).tiny ** 0.25
        shrink = scale[None] * (self.mean @ self.linear) / (self.along_mean.given(priors, scale) + floor)
        pairs = zip(self.structure_times_mean, priors, strict=True)
        from_priors = joined([xp.tensordot(part, prior.precision, 1) for part, prior in pairs])
        residual = scale[None] * (self.linear[:, None] - self.coupling @ dense)
        residual -= shrink * (scale[None] * self.data_times_mean[:, None] + from_priors)
        residual = joined(
            [root.transposed_times(part) for root, part in zip(roots, self._by_term(residual), strict=True)]
        )
        extra = (1 / stiffness - 1) * (self.directions @ residual)
        extra += (1 / xp.sqrt(stiffness) - 1) * (self.directions @ normals)
        spread = self._by_term(residual + normals + self.directions.T @ extra)
        means = self._by_term(shrink * self.mean[:, None])
        effects = [mean + root.times(part) for mean, root, part in zip(means, roots, spread, strict=True)]
        return effects, sum(root.log_det for root in roots) - total(xp.log(stiffness)) / 2

    def _by_term(self, vectors: Array) -> list[Array]:
        return split(vectors, [part.shape for part in self.structure_times_mean])


@pytree
class DenseBlock:
    """The effects of small terms, and then the coefficients. Its arrays are along the axes of each term's turn.

    The coefficients are not given as standard normals but as themselves, as they would be at the approximation's
    centre. A chain's metric can then relate them to the other population parameters.
    """

    data: Array
    linear: Array
    coef_prior: Array  # the curvature of their log prior
    coef_slope: Array  # and its gradient
    coef_mean: Array  # at the centre
    coef_factor: Array  # of their marginal precision there
    turns: tuple[Array | None, ...]
    shapes: tuple[tuple[int, int], ...] = static()
    moves_coef: bool = static()  # False if nothing would move them, or if they are too many to factorise at each step

    def place(self, priors: list[Prior], scale: Array, normals: Array, coef: Array) -> tuple[Array, Array]:
        if not self.moves_coef and not self.shapes:
            return coef, 0.0
        count = len(normals)
        precisions = [prior.precision for prior in priors]
        if self.moves_coef:
            linear = scale[None] * self.linear[:, None] + xp.pad(self.coef_slope, (count, 0))[:, None]
            normals = xp.concatenate([normals, self.coef_factor.T @ (coef - self.coef_mean[:, None])])
        else:
            linear = scale[None] * (self.linear[:count, None] - self.data[:count, count:] @ coef)
        placed, log_det = by_chain(self._solved)(precisions, scale, linear, normals)
        pairs = zip(split(placed, self.shapes), self.turns, strict=True)
        effects = [part if turn is None else each_times(turn[None], part) for part, turn in pairs]
        if not self.moves_coef:
            return joined([*effects, coef]), log_det
        return joined([*effects, placed[count:]]), log_det + log_diagonal(self.coef_factor)

    def _solved(self, precisions: list[Array], scale: Array, linear: Array, normals: Array) -> tuple[Array, Array]:
        """The normals placed along the axes, and the log Jacobian."""
        size = linear.shape[-1]
        parts = []
        for (units, width), precision, turn in zip(self.shapes, precisions, self.turns, strict=True):
            precision = precision if turn is None else turn.T @ precision @ turn
            by_unit = np.eye(units)[:, None, :, None] * precision[..., None, :, None, :]
            parts.append(by_unit.reshape(*scale.shape, units * width, units * width))
        if self.moves_coef:
            parts.append(xp.broadcast_to(self.coef_prior, scale.shape + self.coef_prior.shape))
        root = inverse_root(scale[..., None, None] * self.data[:size, :size] + block_diagonal(parts))
        return (((root @ linear[..., None]).mT + normals[..., None, :]) @ root)[..., 0, :], log_diagonal(root)


@pytree
class Unseen:
    """Orthonormal directions, no two of which share a unit, that are taken off a term's effects."""

    direction: Array  # of each unit
    entry: Array

    def taken_off(self, effects: Array) -> Array:
        entry = self.entry[:, None, None]
        along = added_at(zeros(*effects.shape), self.direction, entry * effects)
        return effects - entry * rows_at(along, self.direction)


@pytree
class NestedBlock:
    units: Units
    linear: Array
    coupling: Array  # (effects, coefficients); or (columns, coefficients) if they only `Shift` the units
    links: Sparse | None  # (effects, those of all terms that are eliminated later)

    def place(
        self, prior: Prior, scale: Array, coef: Array, coarser: list[Array], normals: Array
    ) -> tuple[Array, Array]:
        pull = self.coupling @ coef
        if pull.size < normals.size:
            return self.units.place(prior, scale, self.linear, Shift(pull), normals)
        pull = pull + self.links.times(joined(coarser)) if self.links else pull
        return self.units.place(prior, scale, self.linear, pull.reshape(normals.shape), normals)


@pytree
class Whitening:
    """The whole map. Standard normals come in the order of elimination, and terms in the regression's."""

    nested: tuple[NestedBlock, ...]
    crossed: CrossedUnits | None
    dense: DenseBlock
    unseen: dict[int, Unseen]  # by term
    shapes: tuple[tuple[int, int], ...] = static()
    tiers: tuple[tuple[int, ...], ...] = static()  # the nested, crossed and small terms

    @property
    def size(self) -> int:
        return sum(units * width for units, width in self.shapes)

    def place(self, priors: list[Prior], scale: Array, normals: Array, coef: Array) -> tuple[list[Array], Array, Array]:
        """Each term's effects, the coefficients, and the log Jacobian."""
        nested, crossed, dense = self.tiers
        sizes = [(sum(int(np.prod(self.shapes[term])) for term in tier),) for tier in self.tiers]
        for_nested, for_crossed, for_dense = split(normals, sizes)
        top, log_det = self.dense.place([priors[term] for term in dense], scale, for_dense, coef)
        effects = dict(zip(dense, split(top, [self.shapes[term] for term in dense]), strict=True))
        coef = top[len(for_dense) :]
        if self.crossed:
            placed, more = self.crossed.place([priors[term] for term in crossed], scale, top, for_crossed)
            effects |= zip(crossed, placed, strict=True)
            log_det += more
        parts = split(for_nested, [self.shapes[term] for term in nested])
        for level, term in reversed(list(enumerate(nested))):
            seen = effects | {other: unseen.taken_off(effects[other]) for other, unseen in self.unseen.items()}
            coarser = [seen[other] for other in (*nested[level + 1 :], *crossed, *dense)]
            effects[term], more = self.nested[level].place(priors[term], scale, coef, coarser, parts[level])
            log_det += more
        return [effects[term] for term in range(len(self.shapes))], coef, log_det
