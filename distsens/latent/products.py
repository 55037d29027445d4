"""The cross-products of a normal regression's columns, which are all that `latent.elimination` needs of its rows."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distsens.latent.ordering import UNITS, Order, parents_of
from distsens.numerics.arrays import Array
from distsens.numerics.trees import pytree, static

MATCHING_BITS = 48  # of two products that are taken to be equal; the order of a sum can change the last few
MOST_TALLIED = 1_000_000  # numbers; more would not stay in cache


class TermRows(NamedTuple):
    """How one term enters the rows."""

    codes: np.ndarray  # each row's unit
    varying: Any  # (rows, columns), dense or sparse
    basis: np.ndarray | None = None  # for a tied term, from independent units to its own


@pytree
class Tallies:
    """The finest term's units, with those that have the same products with themselves counted as one kind.

    Eliminating a unit takes C′ W C from the later products, where C are its products with the later columns and W
    depends on the parameters and on its kind alone. So the products of C's entries are added up once, by kind.
    """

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
        return self.order.work(*self._columns_and_kinds)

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
    root_weights = sparse.diags_array(np.sqrt(weights))
    terms = [term._replace(varying=root_weights @ term.varying) for term in terms]
    fixed = root_weights @ fixed
    matrices = [by_unit(term, shape[0]) for term, shape in zip(terms, order.shapes, strict=True)]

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
    parents = tuple(
        parents_of(terms[fine].codes, terms[coarse].codes, order.shapes[fine][0])
        for fine, coarse in pairwise(order.nested)
    )
    size = order.size(order.dense)
    of_dense = np.vstack([np.zeros((0, size + fixed.shape[1])), *map(with_last, order.dense)])
    last = np.vstack([of_dense, np.hstack([of_dense[:, size:].T, fixed.T @ fixed])])
    tallies = _tallies(order, nested[0], parents, len(last)) if nested and not order.is_series(0) else None
    return CrossProducts(order, tuple(nested), parents, last, tallies)


def rotated(term: TermRows, weights: np.ndarray) -> TermRows:
    """A tied term of one column, in the basis whose columns are orthogonal over the rows too."""
    assert term.basis is not None
    information = np.bincount(term.codes, weights * term.varying[:, 0] ** 2, len(term.basis))
    return term._replace(basis=term.basis @ np.linalg.eigh((term.basis.T * information) @ term.basis)[1])


def _tallies(order: Order, products: np.ndarray, parents: tuple[np.ndarray, ...], last: int) -> Tallies | None:
    width, _, units = products.shape
    fractions, exponents = np.frexp(products[:, :width].reshape(-1, units).T)
    rounded = np.ldexp(np.round(np.ldexp(fractions, MATCHING_BITS)), exponents)
    _, firsts, kinds, counts = np.unique(rounded, True, True, True, axis=0)
    columns = last - order.size(order.dense)
    if order.tally_size(columns, len(counts)) > MOST_TALLIED or order.work(columns, len(counts)) > order.work(columns):
        return None
    with_itself = products[:, :width, firsts]
    axes = np.linalg.eigh(with_itself.T)[1]
    later = axes[kinds].mT @ np.moveaxis(products[:, width:], -1, 0)
    of_last = _summed_outer(later[..., -last:], later[..., -last:], kinds, len(counts))
    coarser_units = order.shapes[order.nested[1]][0] if parents else 1
    cells = kinds * coarser_units + (parents[0] if parents else 0)
    of_coarser = _summed_outer(later[..., :-last], later, cells, len(counts) * coarser_units)
    of_coarser = of_coarser.reshape(width**2 * len(counts), coarser_units, *of_coarser.shape[1:])
    return Tallies(with_itself, np.moveaxis(axes, 0, -1), 1.0 * counts, of_last, np.moveaxis(of_coarser, 1, -1).copy())


def _summed_outer(left: np.ndarray, right: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """Σ left[unit, a, i] right[unit, b, j] over the units that have each code, as (a, b and the code; i; j)."""
    units, width, columns = left.shape
    sums = by_unit(TermRows(codes, left.reshape(units, -1)), count).T @ right.reshape(units, -1)
    sums = sums.reshape(count, width, columns, width, right.shape[-1]).transpose(1, 3, 0, 2, 4)
    return sums.reshape(width**2 * count, columns, right.shape[-1])


def by_unit(term: TermRows, units: int) -> sparse.csr_array:
    """The matrix from the term's effects, unit by unit, to the rows."""
    entries = sparse.coo_array(term.varying)
    rows, width = entries.shape
    size = width * (units if term.basis is None else len(term.basis))
    return sparse.csr_array((entries.data, (entries.row, term.codes[entries.row] * width + entries.col)), (rows, size))
