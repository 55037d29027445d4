"""Maps from standard normals to the effects of one block, given the prior precisions and all coarser blocks.

Under the stand-in, a block's effects are normal with precision `scale · data + prior` and with
`scale · (linear − pull)` as that precision times their mean. `scale` is the rows' precision relative to the
stand-in's, and `pull` is what coarser effects explain already. Effects are (units, columns) arrays.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distsens.numerics import small, symmetric
from distsens.numerics.arrays import Array
from distsens.numerics.compiled import pytree, static
from distsens.numerics.lazy_jax import jax, jnp
from distsens.numerics.linalg import solve_lower, solve_upper
from distsens.numerics.vectorised import log

# Factorising every unit's precision at every step costs more than it saves, unless units are narrow, or so few that
# their covariance is only loosely known.
WIDEST_EXACT, FEW_UNITS_A_COLUMN, MOST_EXACT_WORK = 3, 16, 2e6


def rows_at(array: Array, index: Array) -> Array:
    """`array[index]` for an index that is known to be in range, which is twice as fast."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class ExactRoot(NamedTuple):
    """R with R R′ the inverse of each unit's precision."""

    factor: small.Root
    log_det: Array

    def times(self, vectors: Array) -> Array:
        return self.factor.solve_transposed(vectors.T[:, None])[:, 0].T

    def transposed_times(self, vectors: Array) -> Array:
        return jnp.concatenate(self.factor.solve(vectors.T[:, None])).T


@pytree
class ExactUnits:
    """Each unit's precision is factorised at every step."""

    data: Array  # (columns, columns, units)
    weights: Array  # each unit's multiple of the prior precision
    linear: Array

    def root(self, prior: Array, scale: Array) -> ExactRoot:
        precisions = scale * self.data + prior[..., None] * self.weights[None, None]
        if len(prior) > WIDEST_EXACT:
            return ExactRoot(wide := small.LapackRoot(precisions), -wide.log_det().sum() / 2)
        factor = small.WrittenOutRoot(precisions, len(precisions))
        return ExactRoot(factor, -sum(log(row[-1]).sum() for row in factor.rows))

    def place(self, prior: Array, scale: Array, pull: Array, normals: Array) -> tuple[Array, Array]:
        root = self.root(prior, scale)
        return root.times(root.transposed_times(scale * (self.linear - pull)) + normals), root.log_det


class SharedRoot(NamedTuple):
    """As `ExactRoot`, but only close to the precision: a matrix that all units share, times a fixed one for each."""

    shared: Array
    by_unit: Array
    log_det: Array

    def times(self, vectors: Array) -> Array:
        return jnp.einsum("uij,uj->ui", self.by_unit, vectors) @ self.shared.T

    def transposed_times(self, vectors: Array) -> Array:
        return jnp.einsum("uij,uj->ui", self.by_unit, vectors @ self.shared)  # a unit's matrix is symmetric


@pytree
class WideUnits:
    """Only an average unit's precision is factorised at every step. The map is exact at the stand-in's centre.

    `frame` has as columns directions in which the average precision is the identity there.
    """

    frame: Array
    average_data: Array  # in the frame
    by_unit: Array  # (units, columns, columns): the inverse square root of each precision, in the frame
    mean: Array  # in the frame, with no pull
    log_det: Array  # of the fixed matrices

    def root(self, prior: Array, scale: Array) -> SharedRoot:
        return self._roots(prior, scale)[0]

    def place(self, prior: Array, scale: Array, pull: Array, normals: Array) -> tuple[Array, Array]:
        """The mean is shrunk as an average unit's would be, and corrected to first order for how this unit differs."""
        root, inverse_factor = self._roots(prior, scale)
        shrunk = scale * self.mean @ (inverse_factor.T @ inverse_factor)
        change = jnp.sqrt(scale) * (self.mean - shrunk)
        residual = jnp.einsum("uij,uj->ui", self.by_unit, -scale * pull @ root.shared - change)
        spread = change + jnp.einsum("uij,uj->ui", self.by_unit, normals + residual)
        return shrunk @ self.frame.T + spread @ root.shared.T, root.log_det

    def _roots(self, prior: Array, scale: Array) -> tuple[SharedRoot, Array]:
        factor = jnp.linalg.cholesky(scale * self.average_data + self.frame.T @ prior @ self.frame)
        inverse_factor = solve_lower(factor, jnp.eye(len(factor)))
        log_det = self.log_det - len(self.by_unit) * jnp.log(jnp.diag(factor)).sum()
        return SharedRoot(self.frame @ inverse_factor.T, self.by_unit, log_det), inverse_factor


Units = ExactUnits | WideUnits


def units_block(data: np.ndarray, prior: np.ndarray, weights: np.ndarray, linear: np.ndarray) -> Units:
    """`data` is (units, columns, columns). Wide units are independent, so their weights are all one."""
    units, width = linear.shape
    if width <= WIDEST_EXACT or units <= min(FEW_UNITS_A_COLUMN * width, MOST_EXACT_WORK / width**3):
        return ExactUnits(np.moveaxis(data, 0, -1).copy(), weights, linear)
    precisions = data + prior
    # The average is taken over variances, so that a few units with very many rows do not set it.
    average = np.linalg.inv(np.linalg.inv(precisions).mean(axis=0))
    frame = np.linalg.inv(np.linalg.cholesky(average)).T  # upper triangular, as is the root at each step
    values, vectors = np.linalg.eigh(frame.T @ precisions @ frame)
    by_unit = (vectors / np.sqrt(values)[:, None]) @ vectors.mT
    mean = (by_unit @ (by_unit @ (linear @ frame)[..., None]))[..., 0]
    log_det = len(data) * np.linalg.slogdet(frame)[1] - np.log(values).sum() / 2
    return WideUnits(frame, symmetric.clipped(frame.T @ (average - prior) @ frame), by_unit, mean, log_det)


@pytree
class Quadratics:
    """Quadratic forms of a block's precision in some fixed vectors, as the prior precisions change."""

    data: Array  # (vectors,)
    priors: tuple[Array, ...]  # for each term, (vectors, columns, columns)

    def at(self, priors: list[Array], scale: Array) -> Array:
        parts = zip(self.priors, priors, strict=True)
        return scale * self.data + sum(forms.reshape(len(forms), -1) @ prior.ravel() for forms, prior in parts)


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
    coupling: Array  # (effects of the dense block, effects of this one)

    def place(self, priors: list[Array], scale: Array, dense: Array, normals: Array) -> tuple[list[Array], Array]:
        roots = [term.root(prior, scale) for term, prior in zip(self.terms, priors, strict=True)]
        stiffness = self.along.at(priors, scale) / self.along_diagonal.at(priors, scale)
        # The best multiple of the centre's mean goes to zero with the variances, which a correction alone would not.
        shrink = (
            scale * (self.mean @ self.linear) / (self.along_mean.at(priors, scale)[0] + np.finfo(float).tiny ** 0.25)
        )
        from_priors = [(part @ prior).ravel() for part, prior in zip(self.structure_times_mean, priors, strict=True)]
        residual = scale * (self.linear - dense @ self.coupling)
        residual -= shrink * (scale * self.data_times_mean + jnp.concatenate(from_priors))
        parts = zip(roots, self.by_term(residual), strict=True)
        residual = jnp.concatenate([root.transposed_times(part).ravel() for root, part in parts])
        extra = (1 / stiffness - 1) * (self.directions @ residual) + (stiffness**-0.5 - 1) * (self.directions @ normals)
        spread = self.by_term(residual + normals + extra @ self.directions)
        means = self.by_term(shrink * self.mean)
        effects = [mean + root.times(part) for mean, root, part in zip(means, roots, spread, strict=True)]
        return effects, sum(root.log_det for root in roots) - jnp.log(stiffness).sum() / 2

    def by_term(self, vector: Array) -> list[Array]:
        return split(vector, [part.shape for part in self.structure_times_mean])


@pytree
class DenseBlock:
    """The effects of small terms, and then the coefficients.

    The coefficients are not given as standard normals but as themselves, as they would be at the stand-in's centre.
    A chain's metric can then relate them to the other population parameters.
    """

    data: Array
    linear: Array
    coef_prior: Array  # the curvature of their log prior
    coef_slope: Array  # and its gradient
    coef_mean: Array  # at the centre
    coef_factor: Array  # of their marginal precision there
    shapes: tuple[tuple[int, int], ...] = static()
    moves_coef: bool = static()  # False for so many that factorising them at every step would cost too much

    def place(self, priors: list[Array], scale: Array, normals: Array, coef: Array) -> tuple[Array, Array]:
        if not self.moves_coef and not self.shapes:
            return coef, 0.0
        count = len(normals)
        parts = [jnp.kron(jnp.eye(units), prior) for (units, _), prior in zip(self.shapes, priors, strict=True)]
        if self.moves_coef:
            precision = scale * self.data + jax.scipy.linalg.block_diag(*parts, self.coef_prior)
            linear = scale * self.linear + jnp.concatenate([jnp.zeros(count), self.coef_slope])
            normals = jnp.concatenate([normals, (coef - self.coef_mean) @ self.coef_factor])
            placed, log_det = _normal_from(precision, linear, normals)
            return placed, log_det + jnp.log(jnp.diag(self.coef_factor)).sum()
        precision = scale * self.data[:count, :count] + jax.scipy.linalg.block_diag(*parts)
        placed, log_det = _normal_from(
            precision, scale * (self.linear[:count] - self.data[:count, count:] @ coef), normals
        )
        return jnp.concatenate([placed, coef]), log_det


def _normal_from(precision: Array, linear: Array, normals: Array) -> tuple[Array, Array]:
    factor = jnp.linalg.cholesky(precision)
    whitened = solve_lower(factor, linear) + normals
    return solve_upper(factor.mT, whitened), -jnp.log(jnp.diag(factor)).sum()


@pytree
class Link:
    """How a coarser term's effects pull on a finer one's."""

    finer: Array | None
    coarser: Array
    data: Array  # (pairs, the finer term's columns, the coarser term's)

    def pull(self, effects: Array, units: int) -> Array:
        pulls = (self.data * rows_at(effects, self.coarser)[:, None]).sum(axis=-1)
        if self.finer is None:
            return pulls
        return jax.ops.segment_sum(pulls, self.finer, units, mode="promise_in_bounds")


def split(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Consecutive parts of the first axis, each in its shape. What is left over is dropped."""
    parts, start = [], 0
    for shape in shapes:
        stop = start + int(np.prod(shape))
        parts.append(vector[start:stop].reshape(*shape, *vector.shape[1:]))
        start = stop
    return parts


@pytree
class Unseen:
    """Orthonormal directions, no two of which share a unit, that are taken off a term's effects."""

    direction: Array  # of each unit
    entry: Array

    def taken_off(self, effects: Array) -> Array:
        along = jax.ops.segment_sum(self.entry[:, None] * effects, self.direction, len(effects))
        return effects - self.entry[:, None] * rows_at(along, self.direction)


@pytree
class NestedBlock:
    units: Units
    links: dict[int, Link]  # by the coarser term
    coupling: Array  # (coefficients, effects)

    def place(
        self, prior: Array, scale: Array, coef: Array, coarser: dict[int, Array], normals: Array
    ) -> tuple[Array, Array]:
        pull = (coef @ self.coupling).reshape(normals.shape)
        pull += sum(link.pull(coarser[at], len(normals)) for at, link in self.links.items())
        return self.units.place(prior, scale, pull, normals)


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

    def place(self, priors: list[Array], scale: Array, normals: Array, coef: Array) -> tuple[list[Array], Array, Array]:
        """Each term's effects, the coefficients, and the log Jacobian."""
        nested, crossed, dense = self.tiers
        sizes = [(sum(int(np.prod(self.shapes[at])) for at in tier),) for tier in self.tiers]
        for_nested, for_crossed, for_dense = split(normals, sizes)
        top, log_det = self.dense.place([priors[at] for at in dense], scale, for_dense, coef)
        effects = dict(zip(dense, split(top, [self.shapes[at] for at in dense]), strict=True))
        coef = top[len(for_dense) :]
        if self.crossed:
            placed, more = self.crossed.place([priors[at] for at in crossed], scale, top, for_crossed)
            effects, log_det = effects | dict(zip(crossed, placed, strict=True)), log_det + more
        parts = split(for_nested, [self.shapes[at] for at in nested])
        for at, block, part in reversed(list(zip(nested, self.nested, parts, strict=True))):
            seen = effects | {other: unseen.taken_off(effects[other]) for other, unseen in self.unseen.items()}
            effects[at], more = block.place(priors[at], scale, coef, seen, part)
            log_det += more
        return [effects[at] for at in range(len(self.shapes))], coef, log_det
