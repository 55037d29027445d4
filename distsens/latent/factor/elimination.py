"""Block elimination of the normal effects of several terms, for normal rows. It is a sparse Cholesky factorisation.

Terms that are nested go first, the finest first. A unit of one meets a single unit of each coarser one, so they cost
time in proportion to their units. The terms that cross them form one dense block, and the fixed columns come last.
A term whose units are tied by a fixed structure is written in a basis in which they are independent.

Effects are written as Λ · standard, where Λ Λ′ is their covariance over the errors' variance. What is factorised is
then L L′ = I + Λ′ Z′ W Z Λ, and a covariance may be as near to singular as it likes (Bates, Mächler, Bolker and Walker,
Fitting linear mixed-effects models using lme4, 2015).

Everything here takes a batch of points, on NumPy or in JAX. Arrays of nested units are (width, columns, points, units),
as `numerics.small` has them, and all others have the points first.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distsens.latent.factor.ordering import UNITS
from distsens.latent.factor.products import CrossProducts, Tallies
from distsens.latent.factor.series import SeriesFactor, Steps
from distsens.latent.factor.units import UnitFactor
from distsens.numerics import small
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.linalg import cholesky, log_diagonal, solve_lower, solve_upper, sum_by


class Spread(NamedTuple):
    """The variance of what one row takes from the effects is that of both these parts, which are independent."""

    weights: list[Array]  # by term, of some standard normals: (points, normals, units, width)
    variances: dict[int, Array]  # for a finest term that is a series or is tied, of its noise: (points, units, width)


class Elimination:
    """The factorisation at each of some points, which have a precision of the errors and a root of each covariance.

    With V the covariance of the rows, `squares` is fixed′ V⁻¹ fixed, and `log_det` that of precision × V. A series that
    is the finest term has its `Steps` in place of a root.
    """

    def __init__(self, products: CrossProducts, precision: Array, roots: Sequence[Array | Steps]) -> None:
        order = products.order
        self._products = products
        self._sigma = precision**-0.5
        self._roots: list[Any] = [
            Steps(root.slopes, root.sds / self._sigma[:, None])
            if isinstance(root, Steps)
            else root / self._sigma[:, None, None]
            for root in roots
        ]
        self._left: list[Array] = []  # of each nested term's products, once the finer terms are eliminated
        self.log_det = xp.zeros(len(precision))
        are_shared = products.last.ndim == 2  # else each point has products of its own
        last = products.last[None] if are_shared else products.last
        explained = None  # what the finer terms take from the products of this term and the coarser ones, by unit
        for level, term in enumerate(order.nested):
            width = order.shapes[term][1]
            left = products.nested[level][:, :, None] if are_shared else products.nested[level]
            self._left.append(left if explained is None else left - explained[:width])
            if level == 0 and products.tallies:
                log_det, of_last, explained = _by_kind(products.tallies, self._roots[term])
            else:
                log_det, of_last, explained = self._by_unit(level, explained)
            self.log_det = self.log_det + log_det
            last = last - of_last
        size = order.size(order.dense)
        squares = last[:, size:, size:]
        if size:
            left = self._standardised(last[:, :size])
            self._dense_root = cholesky(np.eye(size)[None] + self._standardised(left[..., :size].mT))
            self._dense_rows = solve_lower(self._dense_root, left[..., size:])
            squares = squares - self._dense_rows.mT @ self._dense_rows
            self.log_det = self.log_det + 2 * log_diagonal(self._dense_root)
        self.squares = precision[:, None, None] * squares

    def effects(self, contrast: Array, normals: Sequence[Array]) -> list[Array]:
        """Draws of each term's effects given the residuals fixed · contrast, which is (points, draws, columns).

        They and the `normals` are (points, draws, units, width). The normals may have one point or one unit for all.
        """
        order = self._products.order
        noise = [self._sigma[:, None, None, None] * part for part in normals]
        effects = {}
        weights = contrast
        if order.dense:
            halfway = contrast @ self._dense_rows.mT + xp.concatenate([_flat(noise[term]) for term in order.dense], -1)
            standard = solve_upper(self._dense_root.mT, halfway.mT)
            for term, part in zip(order.dense, self._by_dense_term(standard), strict=True):
                effects[term] = xp.moveaxis(_times(self._roots[term], part), -1, 1)
            weights = _last_weights(self._products, effects, contrast)
        for level, term in reversed(list(enumerate(order.nested))):
            factor = self._factor(level)
            residuals = _combined(self._later(level), _of_coarser(self._products, effects, level), weights)
            halfway = xp.stack(list(factor.halfway(residuals))) + noise[term].transpose(3, 1, 0, 2)
            effects[term] = factor.effects(halfway).transpose(2, 1, 3, 0)
        return [effects[term] for term in range(len(effects))]

    def spread(self) -> Spread:
        """How the effects vary, given the coefficients.

        An effect is linear in the normals of the dense block and of one unit of each nested term. So the units of a
        nested term can share their normals, and a few draws reveal all the weights.
        """
        order = self._products.order
        apart = () if order.finest == UNITS else order.nested[:1]
        shapes = [(units if term in order.dense else 1, width) for term, (units, width) in enumerate(order.shapes)]
        ends = np.cumsum([units * width * (term not in apart) for term, (units, width) in enumerate(shapes)])
        count = max(ends[-1], 1)
        probes = zip(np.split(np.eye(count, ends[-1]), ends[:-1], axis=1), shapes, strict=True)
        normals = [
            part.reshape(1, count, *shape) if part.size else np.zeros((1, count, *shape)) for part, shape in probes
        ]
        weights = self.effects(np.zeros((len(self.squares), count, self.squares.shape[-1])), normals)
        scale = self._sigma[:, None, None] ** 2
        return Spread(weights, {term: scale * self._factor(0).variances().transpose(1, 2, 0) for term in apart})

    def _factor(self, level: int) -> UnitFactor | SeriesFactor:
        order = self._products.order
        left = self._left[level]
        root = self._roots[order.nested[level]]
        return SeriesFactor(left[:, :1], root) if order.is_series(level) else _unit_factor(left[:, : len(left)], root)

    def _later(self, level: int) -> Array:
        """A nested term's products with the coarser terms' columns and the last ones."""
        return self._left[level][:, -self._products.order.coarser(level) - self._products.last.shape[-1] :]

    def _by_unit(self, level: int, explained: Array | None) -> tuple[Array, Array, Array | None]:
        """A nested term's log determinant, what it takes from the last columns, and all that is then explained."""
        order = self._products.order
        factor = self._factor(level)
        rows = factor.halfway(self._later(level))
        coarser = order.coarser(level)
        if len(rows) > small.WIDEST_WRITTEN_OUT:
            rows = xp.asarray(rows)
            of_last = _gram(xp.moveaxis(rows[:, coarser:], 0, 2).reshape(-1, len(self._sigma), rows[:, 0, 0].size))
            taken = xp.einsum("kipu,kjpu->ijpu", rows[:, :coarser], rows)
        else:  # short sums are written out, and so fused
            of_last = sum(_gram(row[coarser:]) for row in rows)
            taken = sum(row[:coarser, None] * row[None] for row in rows)
        if not coarser:
            return factor.log_dets.sum(axis=-1), of_last, None
        taken = taken if explained is None else taken + explained[len(rows) :, len(rows) :]
        units = order.shapes[order.nested[level + 1]][0]
        return factor.log_dets.sum(axis=-1), of_last, sum_by(taken, self._products.parents[level], units)

    def _by_dense_term(self, matrices: Array) -> list[Array]:
        """Splits the rows into (units, width) for each dense term."""
        order = self._products.order
        ends = np.cumsum([order.size([term]) for term in order.dense])
        parts = zip(order.dense, xp.split(matrices, ends[:-1], axis=1), strict=True)
        return [part.reshape(len(part), *order.shapes[term], part.shape[-1]) for term, part in parts]

    def _standardised(self, matrices: Array) -> Array:
        """Multiplies each dense unit's rows by its term's Λ′."""
        parts = zip(self._products.order.dense, self._by_dense_term(matrices), strict=True)
        turned = [_times(self._roots[term], part, transposed=True) for term, part in parts]
        turned = [part.reshape(len(part), -1, part.shape[-1]) for part in turned]
        return turned[0] if len(turned) == 1 else xp.concatenate(turned, axis=1)


def squared_errors(products: CrossProducts, contrast: Array, effects: Sequence[Array]) -> Array:
    """The sum of squares of the residuals fixed · contrast less what these effects fit, as (points, draws)."""
    by_term = dict(enumerate(effects))
    weights = _last_weights(products, by_term, contrast)
    total = (weights @ products.last * weights).sum(axis=-1)
    for level, term in enumerate(products.order.nested):
        of_term = effects[term].transpose(3, 1, 0, 2)
        nested = products.nested[level][:, :, None]
        rest = _combined(nested[:, len(of_term) :], _of_coarser(products, by_term, level), weights)
        total = total + (of_term * (small.matmul(nested[:, : len(of_term)], of_term) - 2 * rest)).sum(axis=(0, 3)).T
    return total


def _unit_factor(with_itself: Array, root: Array) -> UnitFactor:
    return UnitFactor.along_prior(with_itself, root.transpose(1, 2, 0)[..., None])


def _by_kind(tallies: Tallies, root: Array) -> tuple[Array, Array, Array]:
    """As `Elimination._by_unit`, for the finest term. Each sum is one matrix product for all the points."""
    factor = _unit_factor(tallies.with_itself[:, :, None], root)
    inverse = sum(row[:, None] * row[None] for row in factor.halfway(tallies.axes[:, :, None]))
    inverse = xp.moveaxis(inverse, 2, 0).reshape(len(root), -1)
    of_coarser = xp.moveaxis(xp.tensordot(inverse, tallies.of_coarser, 1), 0, 2)
    return factor.log_dets @ tallies.counts, xp.tensordot(inverse, tallies.of_last, 1), of_coarser


def _gram(columns: Array) -> Array:
    """The cross-products of (columns, points, units), as (points, columns, columns)."""
    columns = columns.swapaxes(0, 1)
    return columns @ columns.mT


def _times(matrices: Array, by_unit: Array, *, transposed: bool = False) -> Array:
    """Each point's matrix times each of its units' (width, columns). A matrix of one column is a diagonal."""
    if matrices.shape[-1] == 1:
        return matrices[:, None] * by_unit
    return (matrices.mT if transposed else matrices)[:, None] @ by_unit


def _flat(effects: Array) -> Array:
    return effects.reshape(*effects.shape[:2], -1)


def _last_weights(products: CrossProducts, effects: dict[int, Array], contrast: Array) -> Array:
    """The weights that turn the last columns into residuals."""
    of_dense = [-_flat(effects[term]) for term in products.order.dense]
    return xp.concatenate([*of_dense, contrast], axis=-1)


def _of_coarser(products: CrossProducts, effects: dict[int, Array], level: int) -> list[Array]:
    """For each column of the coarser terms, the effects that this term's units share in: (draws, points, units)."""
    shared: list[Array] = []
    units = None
    for parents, term in zip(products.parents[level:], products.order.nested[level + 1 :], strict=True):
        units = parents if units is None else parents[units]
        shared += list(effects[term].transpose(3, 1, 0, 2)[..., units])
    return shared


def _combined(later: Array, coarser: Sequence[Array], weights: Array) -> Array:
    """Combines a nested term's later columns as a residual combines them, into (width, draws, points, units)."""
    of_last = (weights[None] @ later[:, len(coarser) :].swapaxes(1, 2)).swapaxes(1, 2)
    return of_last - sum(later[:, column, None] * effect[None] for column, effect in enumerate(coarser))
