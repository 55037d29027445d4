"""The integrator of rows that are normal given the population, though their columns or their weights depend on it.

Such are errors with ar(), several Gaussian responses, and a curve that is linear in its effects. The family turns a row
into independent standard normals z. They are linear in the predictors, and so in the effects b:

    z = z₀ + Σₖ slopeₖ × columnsₖ · b,    over the predictors k.

That is a normal regression with a precision of one, which `BlockElimination` integrates. Its cross-products differ at
each point, but are fixed sums over the rows of products of two among the slopes and z₀.
"""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import cast

import numpy as np
from scipy import sparse

from distsens.distributions.parameters import Values
from distsens.latent.factor.elimination import Elimination
from distsens.latent.factor.products import CrossProducts
from distsens.latent.forms.rowwise import RowwiseRegression
from distsens.latent.gaussian.blocked import BlockElimination, in_batches
from distsens.models.model import Model
from distsens.models.protocols import log_prior
from distsens.models.regression import Distribution, Rows, points_last
from distsens.numerics.backend.arrays import Array, in_jax, xp
from distsens.numerics.backend.trees import pytree, static, tree_map, with_spare_axes
from distsens.numerics.linalg import sum_by

STEP = 2.0**100  # of a difference. A line has the same slope over any step, and a long one loses no digits
ROUNDING = 1e-14  # a bound on the share of a sum of squares that its elimination loses
READS_A_ROW = 6  # for each pair of a row's slopes


@pytree
class Sums:
    """A sparse matrix, from the rows' products of slopes to the entries of the cross-products."""

    factors: Array
    sources: Array  # (pairs of slopes, rows), flattened
    targets: Array  # ascending
    size: int = static()

    def of(self, products: Array) -> Array:
        """Both it and the result have the points on a last axis."""
        if in_jax(products, self.factors):
            return sum_by(products.T[:, self.sources] * self.factors[None], self.targets, self.size).T
        starts = np.searchsorted(self.targets, np.arange(self.size + 1))
        return sparse.csr_array((self.factors, self.sources, starts), (self.size, len(products))) @ products


@pytree
class InnovationElimination(BlockElimination):
    """Its `products` give only the shapes. Their one fixed column is z₀."""

    moved: tuple[str, ...] = static()  # the predictors that effects enter
    sums: Sums
    row_count: int = static()

    @property
    def linear(self) -> tuple[str, ...]:
        return ()

    @property
    def work(self) -> int:
        return self.products.work + len(self.sums.factors) + READS_A_ROW * self._pair_count

    def collapsed(self, model: Model, values: Values, normals: Array) -> tuple[Array, Values]:
        def log_likelihood(values: Values) -> Array:
            rows, distribution = distribution_without_effects(model, values)
            products = self._products_at(model, rows, distribution)
            eliminated = self._with(products, model, values)
            # Without this bound, rounding could raise the likelihood where sigma is nearly zero.
            squares = eliminated.squares[:, 0, 0] + ROUNDING * products.last[:, -1, -1]
            normaliser = cast(RowwiseRegression, model).regression.family.normaliser(rows.seen, distribution.linked)
            return rows.total(normaliser) - (squares + eliminated.log_det) / 2

        of_rows = in_batches(log_likelihood, self._spread_size(0), values)
        return model.constant + log_prior(model, values) + of_rows, values

    @property
    def _pair_count(self) -> int:
        return self.row_count * (len(self.moved) + 1) * (len(self.moved) + 2) // 2

    def _spread_size(self, length: int) -> int:
        return super()._spread_size(length) + 2 * self._pair_count

    def _contrast(self, model: Model, values: Values) -> Array:
        return -np.ones((*(model.layout.batch_shape(values) or (1,)), 1, 1))

    def _eliminated(self, model: Model, values: Values) -> Elimination:
        return self._with(self._products_at(model, *distribution_without_effects(model, values)), model, values)

    def _with(self, products: CrossProducts, model: Model, values: Values) -> Elimination:
        precision = {"precision": np.ones(len(products.last))}
        return BlockElimination._eliminated(replace(self, products=products), model, values | precision)

    def _products_at(self, model: Model, rows: Rows, distribution: Distribution) -> CrossProducts:
        family = cast(RowwiseRegression, model).regression.family
        named = distribution.named
        innovations = family.innovations(*distribution)
        slopes = []
        for name in self.moved:
            stepped = family.innovations(*Distribution.of(named | {name: named[name] + STEP}, rows.seen))
            slopes.append([(far - near) / STEP for far, near in zip(stepped, innovations, strict=True)])
        by_pair: list[Array] = [
            sum(first * second for first, second in zip(*pair, strict=True))
            for pair in combinations_with_replacement([*slopes, innovations], 2)
        ]
        entries = self.sums.of(xp.concatenate([of_rows[0] for of_rows in by_pair]))
        *nested, last = xp.split(entries, np.cumsum([array.size for array in self.products.nested], dtype=int))
        return replace(
            self.products,
            nested=tuple(
                xp.swapaxes(flat.reshape(*array.shape, -1), -1, -2)
                for flat, array in zip(nested, self.products.nested, strict=True)
            ),
            last=last.T.reshape(-1, *self.products.last.shape),
        )


def distribution_without_effects(model: Model, values: Values) -> tuple[Rows, Distribution]:
    """Their arrays have the points on a last axis. One point makes a batch of one."""
    model = cast(RowwiseRegression, model)
    rows = with_spare_axes(model.rows, 1)
    batch = values if model.layout.batch_shape(values) else tree_map(lambda value: xp.asarray(value)[None], values)
    return rows, model.regression.without_effects(points_last(batch, rows.offset.ndim), rows)
