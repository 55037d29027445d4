"""Block elimination of the normal effects of several terms, for normal rows. It is a sparse Cholesky factorisation.

Terms that are nested go first, the finest first. A unit of one meets a single unit of each coarser one, so they cost
time in proportion to their units. The terms that cross them form one dense block, and the fixed columns come last.
A term whose units are tied by a fixed structure is written in a basis in which they are independent.

Effects are written as root · standard, where root is a factor of their covariance. Every matrix that is factorised is
then the identity plus something positive, and a covariance may be as near to singular as it likes.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distsens.latent.ordering import UNITS, Order, parents_of
from distsens.latent.series_factor import SeriesFactor, Steps
from distsens.numerics import small
from distsens.numerics.arrays import Array
from distsens.numerics.compiled import pytree, static
from distsens.numerics.lazy_jax import jax, jnp
from distsens.numerics.linalg import solve_lower, solve_upper


class TermRows(NamedTuple):
    """How one term enters the rows, which have been multiplied by the roots of their weights."""

    codes: np.ndarray  # each row's unit
    varying: Any  # (rows, columns), dense or sparse
    basis: np.ndarray | None = None  # for a tied term, from independent units to its own


@pytree
class CrossProducts:
    """All that the rows say. The last columns of each array are the dense terms', and then the fixed ones."""

    order: Order = static()
    # For each nested term: (its columns; those, the coarser terms' and the last columns; its units).
    # The products of a series with itself are diagonal, and take one column.
    nested: tuple[Array, ...]
    parents: tuple[Array, ...]  # for each nested term but the coarsest, its units' units in the next
    last: Array  # of the last columns with themselves


def cross_products(order: Order, terms: Sequence[TermRows], fixed: np.ndarray) -> CrossProducts:
    """The `fixed` columns are (rows, columns). A tied term that is nested must have been `rotated`."""
    matrices = [_by_unit(term, shape[0]) for term, shape in zip(terms, order.shapes, strict=True)]

    def independent(term: int, products: Any) -> np.ndarray:
        """Products that have a row for each effect of the term, in its basis."""
        products = products.toarray() if sparse.issparse(products) else products
        if (basis := terms[term].basis) is None:
            return products
        return (basis.T @ products.reshape(len(basis), -1)).reshape(-1, products.shape[1])

    def with_last(term: int) -> np.ndarray:
        summing = matrices[term].T
        with_dense = [independent(other, (summing @ matrices[other]).T).T for other in order.dense]
        return independent(term, np.hstack([*with_dense, summing @ fixed]))

    nested = []
    for level, term in enumerate(order.nested):
        if level == 0 and order.finest != UNITS:
            with_itself = matrices[term].power(2).sum(axis=0)[:, None]
            with_itself = with_itself if (basis := terms[term].basis) is None else basis.T**2 @ with_itself
        else:
            with_itself = independent(term, matrices[term].T @ terms[term].varying)
        coarser = [independent(term, matrices[term].T @ terms[later].varying) for later in order.nested[level + 1 :]]
        products = np.hstack([with_itself, *coarser, with_last(term)]).reshape(*order.shapes[term], -1)
        nested.append(np.moveaxis(products, 0, -1).copy())
    parents = (
        parents_of(terms[fine].codes, terms[coarse].codes, order.shapes[fine][0])
        for fine, coarse in pairwise(order.nested)
    )
    size = order.size(order.dense)
    of_dense = np.vstack([np.zeros((0, size + fixed.shape[1])), *map(with_last, order.dense)])
    last = np.vstack([of_dense, np.hstack([of_dense[:, size:].T, fixed.T @ fixed])])
    return CrossProducts(order, tuple(nested), tuple(parents), last)


def rotated(term: TermRows) -> TermRows:
    """A tied term of one column, in the basis whose columns are orthogonal over the rows too."""
    assert term.basis is not None
    information = np.bincount(term.codes, term.varying[:, 0] ** 2, len(term.basis))
    return term._replace(basis=term.basis @ np.linalg.eigh((term.basis.T * information) @ term.basis)[1])


def _by_unit(term: TermRows, units: int) -> sparse.csr_array:
    """The matrix from the term's effects, unit by unit, to the rows."""
    entries = sparse.coo_array(term.varying)
    rows, width = entries.shape
    size = width * (units if term.basis is None else len(term.basis))
    return sparse.csr_array((entries.data, (entries.row, term.codes[entries.row] * width + entries.col)), (rows, size))


class BlockFactor:
    """Eliminates the effects of independent units. `products` are as in `CrossProducts.nested`."""

    def __init__(self, products: Array, root: Array) -> None:
        width = len(root)
        left = small.matmul(root.T[..., None], products)
        self._root = root
        self._block = small.cholesky(small.identity(width) + small.matmul(left[:, :width], root[..., None]))
        self.rows = self._block.solve(left[:, width:])
        self.log_det = self._block.log_det().sum()

    def effects(self, halfway: Array) -> Array:
        """Back-substitution, for a combination of `rows` plus standard normals."""
        return self._root @ self._block.solve_transposed(halfway[:, None])[:, 0]

    def variances(self) -> Array:
        """The variance of each unit's one effect, given all that was eliminated later."""
        return self.effects(jnp.ones((1, 1))) ** 2


class Spread(NamedTuple):
    """The variance of what one row takes from the effects is that of both these parts, which are independent."""

    weights: list[Array]  # by term, of some standard normals: (normals, units, width)
    variances: dict[int, Array]  # for a finest term that is a series or is tied, of its own noise: (units, width)


class Elimination:
    """The factorisation at one precision of the errors and one root for each term. For use inside a kernel.

    With V the covariance of the rows, `squares` is fixed′ V⁻¹ fixed, and `log_det` that of precision × V. A series that
    is the finest term has its `Steps` in place of a root.
    """

    def __init__(self, products: CrossProducts, precision: Array, roots: Sequence[Array | Steps]) -> None:
        self._products = products
        self._roots: Sequence[Array] = roots
        self._factors: list[BlockFactor | SeriesFactor] = []
        self.log_det = jnp.zeros(())
        order = products.order
        last = precision * products.last
        explained = None  # what the finer terms take from the products of this term and the coarser ones, by unit
        for level, term in enumerate(order.nested):
            width = order.shapes[term][1]
            left = precision * products.nested[level]
            left = left if explained is None else left - explained[:width]
            factor = (SeriesFactor if order.is_series(level) else BlockFactor)(left, self._roots[term])
            self._factors.append(factor)
            self.log_det += factor.log_det
            coarser = len(factor.rows[0]) - len(last)
            last -= _over_rows("iu,ju->ij", factor.rows, slice(coarser, None), slice(coarser, None))
            if coarser:
                taken = _over_rows("iu,ju->iju", factor.rows, slice(coarser), slice(None))
                taken = taken if explained is None else taken + explained[width:, width:]
                units = order.shapes[order.nested[level + 1]][0]
                summed = jax.ops.segment_sum(jnp.moveaxis(taken, -1, 0), products.parents[level], units)
                explained = jnp.moveaxis(summed, 0, -1)
        size = order.size(order.dense)
        self.squares = last[size:, size:]
        if size:
            left = self._standardised(last[:size])
            self._dense_root = jnp.linalg.cholesky(jnp.eye(size) + self._standardised(left[:, :size].T))
            self._dense_rows = solve_lower(self._dense_root, left[:, size:])
            self.squares -= self._dense_rows.T @ self._dense_rows
            self.log_det += 2 * jnp.log(jnp.diag(self._dense_root)).sum()

    def effects(self, contrast: Array, normals: Sequence[Array]) -> list[Array]:
        """A draw of each term's effects given the residuals fixed · contrast. It and `normals` are (units, width)."""
        order = self._products.order
        effects = {}
        weights = contrast
        if order.dense:
            noise = jnp.concatenate([normals[term].ravel() for term in order.dense])
            standard = solve_upper(self._dense_root.mT, self._dense_rows @ contrast + noise)
            for term, part in zip(order.dense, self._by_dense_term(standard), strict=True):
                effects[term] = part @ self._roots[term].T
            weights = _last_weights(order, effects, contrast)
        for level, (term, factor) in reversed(list(enumerate(zip(order.nested, self._factors, strict=True)))):
            mean = _weighted(jnp.asarray(factor.rows), _of_coarser(self._products, effects, level), weights)
            effects[term] = factor.effects(mean + normals[term].T).T
        return [effects[term] for term in range(len(effects))]

    def spread(self) -> "Spread":
        """How the effects vary, given the coefficients.

        An effect is linear in the normals of the dense block and of one unit of each nested term. So the units of a
        nested term can share their normals, and a few draws reveal all the weights.
        """
        order = self._products.order
        apart = () if order.finest == UNITS else order.nested[:1]
        shapes = [(units if term in order.dense else 1, width) for term, (units, width) in enumerate(order.shapes)]
        ends = np.cumsum([units * width * (term not in apart) for term, (units, width) in enumerate(shapes)])

        def weights(probe: Array) -> list[Array]:
            parts = zip(jnp.split(probe, ends[:-1]), shapes, strict=True)
            normals = [part.reshape(shape) if part.size else jnp.zeros(shape) for part, shape in parts]
            return self.effects(jnp.zeros(len(self.squares)), normals)

        probes = jnp.eye(max(ends[-1], 1), ends[-1])
        return Spread(jax.vmap(weights)(probes), {term: self._factors[0].variances().T for term in apart})

    def _by_dense_term(self, array: Array) -> list[Array]:
        """Splits the first axis into (units, width) for each dense term."""
        order = self._products.order
        ends = np.cumsum([order.size([term]) for term in order.dense])
        parts = zip(order.dense, jnp.split(array, ends[:-1]), strict=True)
        return [part.reshape(*order.shapes[term], *array.shape[1:]) for term, part in parts]

    def _standardised(self, matrix: Array) -> Array:
        """Multiplies each dense unit's rows by its term's root, transposed."""
        parts = zip(self._products.order.dense, self._by_dense_term(matrix), strict=True)
        turned = [small.matmul(self._roots[term].T[..., None], jnp.moveaxis(part, 0, -1)) for term, part in parts]
        return jnp.vstack([jnp.moveaxis(part, -1, 0).reshape(-1, matrix.shape[1]) for part in turned])


def squared_errors(products: CrossProducts, contrast: Array, effects: Sequence[Array]) -> Array:
    """The sum of squares of the residuals fixed · contrast, less what these effects fit."""
    by_term = dict(enumerate(effects))
    weights = _last_weights(products.order, by_term, contrast)
    total = weights @ products.last @ weights
    for level, term in enumerate(products.order.nested):
        of_term, width = effects[term].T, effects[term].shape[1]
        with_itself, with_rest = products.nested[level][:, :width], products.nested[level][:, width:]
        rest = _weighted(with_rest, _of_coarser(products, by_term, level), weights)
        total += jnp.sum(of_term * (small.matvec(with_itself, of_term) - 2 * rest))
    return total


def _over_rows(product: str, rows: Any, first: slice, second: slice) -> Array:
    """The sum over a factor's rows of a product of some of their columns. Short sums are written out, and so fused."""
    if len(rows) > small.WIDEST_WRITTEN_OUT:
        stacked = jnp.asarray(rows)
        return jnp.einsum("k" + product.replace(",", ",k"), stacked[:, first], stacked[:, second])
    if product.endswith("u"):
        return sum(row[first, None] * row[None, second] for row in rows)
    return sum(row[first] @ row[second].T for row in rows)


def _last_weights(order: Order, effects: dict[int, Array], contrast: Array) -> Array:
    """Those that turn the last columns into residuals."""
    return jnp.concatenate([*(-effects[term].ravel() for term in order.dense), contrast])


def _of_coarser(products: CrossProducts, effects: dict[int, Array], level: int) -> list[Array]:
    """For each column of the coarser terms, the effect that each unit of this nested term shares in."""
    shared: list[Array] = []
    units = None
    for parents, term in zip(products.parents[level:], products.order.nested[level + 1 :], strict=True):
        units = parents if units is None else parents[units]
        shared += list(effects[term][units].T)
    return shared


def _weighted(rows: Array, coarser: Sequence[Array], weights: Array) -> Array:
    """Combines the columns of (width, columns, units) as a residual combines them."""
    of_coarser = sum(rows[:, column] * effect[None] for column, effect in enumerate(coarser))
    return jnp.einsum("kcu,c->ku", rows[:, len(coarser) :], weights) - of_coarser
