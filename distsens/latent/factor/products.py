"""The cross-products of a normal regression's columns, which are all that an elimination needs of its rows."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from distsens.latent.factor.ordering import UNITS, Order, parents_of
from distsens.latent.factor.rows import TermRows, WeightedRows, tied_basis
from distsens.numerics import small
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.trees import pytree, static

MATCHING_BITS = 48  # of two products that are taken to be equal; the order of a sum can change the last few
MOST_TALLIED = 1_000_000  # numbers; more would not stay in cache


@pytree
class Tallies:
    """The finest term's units, with those that have the same products with themselves counted as one kind.

    Eliminating a unit takes C′ W C from the later products, where C are its products with the later columns and W
    depends on the parameters and on its kind alone. So the products of C's entries are added up once, by kind.
    """

    kinds: Array  # of each unit
    with_itself: Array  # (width, width, kinds)
    axes: Array  # its eigenvectors. In them C is near zero wherever W may be huge, so that no digits are lost
    counts: Array
    of_last: Array  # (W's entries and the kinds; last columns, last columns)
    of_coarser: Array  # (W's entries and the kinds; coarser columns, those and the last columns, coarser units)


@pytree
class CrossProducts:
    """All that the rows say. The last columns of each array are the dense terms', and then the fixed ones."""

    order: Order = static()
    # For each nested term: (its columns; those, the coarser terms' and the last columns; its units).
    # The products of a series with itself are diagonal, and take one column.
    nested: tuple[Array, ...]
    parents: tuple[Array, ...]  # for each nested term but the coarsest, its units' units in the next
    last: Array  # of the last columns with themselves
    tallies: Tallies | None  # None unless they save work

    @property
    def work(self) -> int:
        """The work of one elimination, in numbers read."""
        return self.work_with(0)

    def work_with(self, more_columns: int) -> int:
        columns, kinds = self._columns_and_kinds
        return self.order.work(columns + more_columns, kinds)

    @property
    def unit_reads(self) -> int:
        return self.order.unit_reads(*self._columns_and_kinds)

    @property
    def largest_array(self) -> int:
        """About how many numbers the largest array of an elimination has at one point."""
        return self.last.size + self.unit_reads // 3

    @property
    def _columns_and_kinds(self) -> tuple[int, int | None]:
        return len(self.last) - self.order.size(self.order.dense), len(self.tallies.counts) if self.tallies else None


def cross_products(order: Order, terms: Sequence[TermRows], fixed: np.ndarray, weights: np.ndarray) -> CrossProducts:
    """The `fixed` columns are (rows, columns), and each row has a weight, which may be zero or a working weight.

    A tied term that is nested must have been `rotated` with the same weights.
    """
    matrices = [term.matrix() for term in terms]
    rows = WeightedRows(matrices, sparse.diags_array(weights))

    def independent(term: int, products: np.ndarray) -> np.ndarray:
        """Products that have a row for each effect of the term, in its basis."""
        if (basis := terms[term].basis) is None:
            return products
        return (basis.T @ products.reshape(len(basis), -1)).reshape(-1, products.shape[1])

    def with_last(term: int) -> np.ndarray:
        with_dense = [independent(other, rows.with_term(other, term).toarray()).T for other in order.dense]
        return independent(term, np.hstack([*with_dense, rows.with_columns(term, fixed)]))

    nested = []
    for level, term in enumerate(order.nested):
        if level == 0 and order.finest != UNITS:
            with_itself = rows.with_term(term, term).diagonal()[:, None]
            with_itself = with_itself if (basis := terms[term].basis) is None else basis.T**2 @ with_itself
        else:
            with_itself = rows.with_columns(term, terms[term].varying)
        coarser = [rows.with_columns(term, terms[later].varying) for later in order.nested[level + 1 :]]
        products = np.hstack([with_itself, *coarser, with_last(term)]).reshape(*order.shapes[term], -1)
        nested.append(np.moveaxis(products, 0, -1).copy())
    parents = tuple(
        parents_of(terms[fine].codes, terms[coarse].codes, order.shapes[fine][0])
        for fine, coarse in pairwise(order.nested)
    )
    size = order.size(order.dense)
    of_dense = np.vstack([np.zeros((0, size + fixed.shape[1])), *map(with_last, order.dense)])
    last = np.vstack([of_dense, np.hstack([of_dense[:, size:].T, (fixed.T * weights) @ fixed])])
    tallies = _tallies(order, nested[0], parents, len(last)) if nested and not order.is_series(0) else None
    return CrossProducts(order, tuple(nested), parents, last, tallies)


def rotated(term: TermRows, weights: np.ndarray) -> TermRows:
    """A tied term of one column, in the basis whose columns are orthogonal over the rows too."""
    assert term.basis is not None
    information = np.bincount(term.codes, weights * term.varying[:, 0] ** 2, term.units)
    return term._replace(basis=tied_basis(term.basis, information)[0])


def _tallies(order: Order, products: np.ndarray, parents: tuple[np.ndarray, ...], last: int) -> Tallies | None:
    width, _, units = products.shape
    fractions, exponents = np.frexp(products[:, :width].reshape(-1, units).T)
    rounded = np.ldexp(np.round(np.ldexp(fractions, MATCHING_BITS)), exponents)
    _, firsts, kinds, counts = np.unique(rounded, True, True, True, axis=0)
    columns = last - order.size(order.dense)
    if order.tally_size(columns, len(counts)) > MOST_TALLIED or order.work(columns, len(counts)) > order.work(columns):
        return None
    with_itself = products[:, :width, firsts]
    axes = np.moveaxis(np.linalg.eigh(with_itself.T)[1], 0, -1)
    later = _turned(axes[..., kinds], products[:, width:])
    of_last, of_coarser = _tallied(order, kinds, parents, later, later)
    return Tallies(kinds, with_itself, axes, 1.0 * counts, of_last[:, -last:].copy(), of_coarser.copy())


def _turned(axes: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Each unit's products in the axes of its kind, as (units, width, columns)."""
    return np.ascontiguousarray(np.moveaxis(small.matmul(small.transpose(axes), products), -1, 0))


def _tallied(
    order: Order, kinds: np.ndarray, parents: tuple[np.ndarray, ...], later: np.ndarray, some: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The tallies of the last columns and of the coarser ones, with only `some` of the later columns."""
    count = kinds.max() + 1
    coarser = order.coarser(0)
    units = order.shapes[order.nested[1]][0] if parents else 1
    of_coarser = _summed_outer(
        later[..., :coarser], some, kinds * units + (parents[0] if parents else 0), count * units
    )
    of_coarser = of_coarser.reshape(later.shape[1] ** 2 * count, units, *of_coarser.shape[1:])
    return _summed_outer(some, later[..., coarser:], kinds, count), np.moveaxis(of_coarser, 1, -1)


def _summed_outer(left: np.ndarray, right: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """Σ left[unit, a, i] right[unit, b, j] over the units that have each code, as (a, b and the code; i; j)."""
    units, width, columns = left.shape
    size = width * columns
    entries = left.ravel(), (size * codes[:, None] + np.arange(size)).ravel(), size * np.arange(units + 1)
    sums = sparse.csc_array(entries, (count * size, units)) @ right.reshape(units, -1)
    sums = sums.reshape(count, width, columns, width, right.shape[-1]).transpose(1, 3, 0, 2, 4)
    return sums.reshape(width**2 * count, columns, right.shape[-1])


class Responses:
    """Cross-products that have several responses in place of their last column, which are cheap to change.

    The products of one response with another are never needed, and are not kept up.
    """

    def __init__(self, products: CrossProducts, count: int) -> None:
        def repeated(array: np.ndarray, *axes: int) -> np.ndarray:
            for axis in axes:
                array = np.repeat(array, [1] * (array.shape[axis] - 1) + [count], axis)
            return array

        nested = tuple(repeated(array, 1) for array in products.nested)
        if tallies := products.tallies:
            self._axes = tallies.axes[..., tallies.kinds]
            self._later = _turned(self._axes, nested[0][:, len(self._axes) :])
            tallies = replace(
                tallies, of_last=repeated(tallies.of_last, 1, 2), of_coarser=repeated(tallies.of_coarser, 2)
            )
        self.count = count
        self.products = replace(products, nested=nested, last=repeated(products.last, 0, 1), tallies=tallies)
        self._original = products

    def subtract(self, of_terms: np.ndarray, of_fixed: np.ndarray) -> None:
        """Makes the responses the original one less some fitted values, given by their products with the columns.

        Both have a column for each response. `of_terms` has the terms in their own order, and the last row of
        `of_fixed` is what each sum of squares loses.
        """
        products, original, count = self.products, self._original, self.count
        order = products.order
        by_term = np.split(of_terms, np.cumsum(np.prod(order.shapes, axis=1))[:-1])
        for array, before, term in zip(products.nested, original.nested, order.nested, strict=True):
            array[:, -count:] = before[:, -1:] - by_term[term].reshape(*order.shapes[term], count).transpose(1, 2, 0)
        left = original.last[:, -1:] - np.vstack([*(by_term[term] for term in order.dense), of_fixed])
        products.last[:-count, -count:] = left[:-1]
        products.last[-count:] = np.hstack([left[:-1].T, np.diag(left[-1])])
        if tallies := products.tallies:
            self._later[..., -count:] = turned = _turned(self._axes, products.nested[0][:, -count:])
            of_last, tallies.of_coarser[:, :, -count:] = _tallied(
                order, tallies.kinds, products.parents, self._later, turned
            )
            tallies.of_last[:, -count:] = of_last
            tallies.of_last[:, :, -count:] = of_last.mT
