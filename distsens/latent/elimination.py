"""Block elimination of the normal effects of several terms, for normal rows. It is a sparse Cholesky factorisation.

Terms that are nested go first, the finest first. A unit of one meets a single unit of each coarser one, so they cost
time in proportion to their units. The terms that cross them form one dense block, and the fixed columns come last.

Effects are written as root · standard, where root is a factor of their covariance. Every matrix that is factorised is
then the identity plus something positive, and a covariance may be as near to singular as it likes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy import sparse

from distsens.numerics import small
from distsens.numerics.compiled import Array, pytree, static

PRODUCTS_A_READ = 10  # a matrix product multiplies about so many numbers in the time that it takes to read one


class Order(NamedTuple):
    """Which terms are nested, the finest first, and which are dense. `shapes` has each term's units and width."""

    nested: tuple[int, ...]
    dense: tuple[int, ...]
    shapes: tuple[tuple[int, int], ...]

    def size(self, terms: Sequence[int]) -> int:
        """The number of effects that these terms have."""
        return sum(self.shapes[term][0] * self.shapes[term][1] for term in terms)

    def work(self, columns: int) -> int:
        """Of one elimination with so many fixed columns, in numbers read."""
        dense, reads = self.size(self.dense), 0
        for at, term in enumerate(self.nested):
            widths = sum(self.shapes[later][1] for later in self.nested[at:])
            reads += self.size([term]) * (widths + dense + columns) * (widths + 1)
        products = self.size(self.nested) * (dense + columns) ** 2 + dense**3 // 3
        return reads + 4 * (dense + columns) ** 2 + products // PRODUCTS_A_READ


def find_order(codes: Sequence[np.ndarray], shapes: Sequence[tuple[int, int]]) -> Order:
    """Of all the ways in which terms nest in the data, takes the one that leaves the smallest dense block."""
    unordered, chains = Order((), (), tuple(shapes)), list[tuple[int, ...]]()
    for term in sorted(range(len(codes)), key=lambda term: -shapes[term][0]):
        finer = [chain for chain in chains if _is_within(codes[chain[-1]], codes[term])]
        chains.append((*max(finer, key=unordered.size, default=()), term))
    nested = max(chains, key=unordered.size)
    return Order(nested, tuple(term for term in range(len(codes)) if term not in nested), tuple(shapes))


def _parents(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """For each fine unit, the coarse unit of one of its rows."""
    parents = np.zeros(fine.max() + 1, int)
    parents[fine] = coarse
    return parents


def _is_within(fine: np.ndarray, coarse: np.ndarray) -> bool:
    return np.array_equal(_parents(fine, coarse)[fine], coarse)


@pytree
class CrossProducts:
    """All that the rows say. The last columns of each array are the dense terms', and then the fixed ones."""

    order: Order = static()
    # For each nested term: (its columns; those, the coarser terms' and the last columns; its units).
    nested: tuple[Array, ...]
    parents: tuple[Array, ...]  # for each nested term but the coarsest, its units' units in the next
    last: Array  # of the last columns with themselves


def cross_products(
    order: Order, codes: Sequence[np.ndarray], varying: Sequence[np.ndarray], fixed: np.ndarray
) -> CrossProducts:
    """Each term's `varying` columns, and the `fixed` ones, are (rows, columns)."""

    def by_unit(term: int) -> sparse.csr_array:
        units, width = order.shapes[term]
        places = codes[term][:, None] * width + np.arange(width)
        starts = width * np.arange(len(fixed) + 1)
        return sparse.csr_array((varying[term].ravel(), places.ravel(), starts), (len(fixed), units * width))

    dense = sparse.hstack([sparse.csr_array((len(fixed), 0)), *map(by_unit, order.dense)], format="csr")
    nested = []
    for at, term in enumerate(order.nested):
        summing = by_unit(term).T
        parts = [*(summing @ varying[later] for later in order.nested[at:]), (summing @ dense).toarray()]
        products = np.hstack([*parts, summing @ fixed]).reshape(*order.shapes[term], -1)
        nested.append(np.moveaxis(products, 0, -1).copy())
    parents = (
        _parents(codes[fine], codes[coarse]) for fine, coarse in zip(order.nested, order.nested[1:], strict=False)
    )
    between = dense.T @ fixed
    last = np.block([[(dense.T @ dense).toarray(), between], [between.T, fixed.T @ fixed]])
    return CrossProducts(order, tuple(nested), tuple(parents), last)


class Elimination:
    """The factorisation at one precision of the errors and one root for each term. For use inside a kernel.

    With V the covariance of the rows, `squares` is fixed′ V⁻¹ fixed, and `log_det` that of precision × V.
    """

    def __init__(self, products: CrossProducts, precision: Array, roots: Sequence[Array]) -> None:
        self._products, self._roots = products, roots
        self._levels: list[tuple[small.Root, Array]] = []  # each nested term's diagonal blocks, and their rows
        order, last, self.log_det = products.order, precision * products.last, jnp.zeros(())
        explained = None  # what the finer terms take from the products of this term and the coarser ones, by unit
        for at, term in enumerate(order.nested):
            root, left = roots[term].T[..., None], precision * products.nested[at]
            width, coarser = len(root), left.shape[1] - len(root) - len(last)
            left = small.matmul(root, left if explained is None else left - explained[:width])
            block = small.cholesky(small.identity(width) + small.matmul(left[:, :width], small.transpose(root)))
            rows = block.solve(left[:, width:])
            self._levels.append((block, jnp.stack(rows)))
            self.log_det += block.log_det().sum()
            last -= sum(row[coarser:] @ row[coarser:].T for row in rows)
            if coarser:
                taken = sum(row[:coarser, None] * row[None] for row in rows)
                taken = taken if explained is None else taken + explained[width:, width:]
                units = order.shapes[order.nested[at + 1]][0]
                summed = jax.ops.segment_sum(jnp.moveaxis(taken, -1, 0), products.parents[at], units)
                explained = jnp.moveaxis(summed, 0, -1)
        size = order.size(order.dense)
        self.squares = last[size:, size:]
        if size:
            left = self._standardised(last[:size])
            self._dense_root = jnp.linalg.cholesky(jnp.eye(size) + self._standardised(left[:, :size].T))
            self._dense_rows = solve_triangular(self._dense_root, left[:, size:], lower=True)
            self.squares -= self._dense_rows.T @ self._dense_rows
            self.log_det += 2 * jnp.log(jnp.diag(self._dense_root)).sum()

    def effects(self, contrast: Array, normals: Sequence[Array]) -> list[Array]:
        """A draw of each term's effects given the residuals fixed · contrast. It and `normals` are (units, width)."""
        order, found, weights = self._products.order, {}, contrast
        if order.dense:
            noise = jnp.concatenate([normals[term].ravel() for term in order.dense])
            standard = solve_triangular(self._dense_root, self._dense_rows @ contrast + noise, lower=True, trans="T")
            for term, part in zip(order.dense, self._by_dense_term(standard), strict=True):
                found[term] = part @ self._roots[term].T
            weights = _last_weights(order, found, contrast)
        for at in reversed(range(len(order.nested))):
            term, (block, rows) = order.nested[at], self._levels[at]
            halfway = _weighted(rows, _of_coarser(self._products, found, at), weights) + normals[term].T
            found[term] = (self._roots[term] @ block.solve_transposed(halfway[:, None])[:, 0]).T
        return [found[term] for term in range(len(found))]

    def variances(self, scales: Sequence[Array]) -> list[Array]:
        """Of each entry of scale · effects, given the coefficients. Each term has its matrix in `scales`.

        An effect is linear in the normals of the dense block and of one unit of each nested term. So the units of a
        nested term can share their normals, and a few draws reveal all the weights.
        """
        order = self._products.order
        shapes = [(units if term in order.dense else 1, width) for term, (units, width) in enumerate(order.shapes)]
        ends = np.cumsum([units * width for units, width in shapes])

        def weights(probe: Array) -> list[Array]:
            normals = [part.reshape(shape) for part, shape in zip(jnp.split(probe, ends[:-1]), shapes, strict=True)]
            return self.effects(jnp.zeros(len(self.squares)), normals)

        by_term = zip(jax.vmap(weights)(jnp.eye(ends[-1])), scales, strict=True)
        return [jnp.sum((of_term @ scale.T) ** 2, axis=0) for of_term, scale in by_term]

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
    for at, term in enumerate(products.order.nested):
        of_term, width = effects[term].T, effects[term].shape[1]
        with_itself, with_rest = products.nested[at][:, :width], products.nested[at][:, width:]
        rest = _weighted(with_rest, _of_coarser(products, by_term, at), weights)
        total += jnp.sum(of_term * (small.matvec(with_itself, of_term) - 2 * rest))
    return total


def _last_weights(order: Order, effects: dict[int, Array], contrast: Array) -> Array:
    """Those that turn the last columns into residuals."""
    return jnp.concatenate([*(-effects[term].ravel() for term in order.dense), contrast])


def _of_coarser(products: CrossProducts, effects: dict[int, Array], at: int) -> list[Array]:
    """For each column of the coarser terms, the effect that each unit of this nested term shares in."""
    found, units = [], None
    for parents, term in zip(products.parents[at:], products.order.nested[at + 1 :], strict=True):
        units = parents if units is None else parents[units]
        found += list(effects[term][units].T)
    return found


def _weighted(rows: Array, coarser: Sequence[Array], weights: Array) -> Array:
    """Combines the columns of (width, columns, units) as a residual combines them."""
    of_coarser = sum(rows[:, column] * effect[None] for column, effect in enumerate(coarser))
    return jnp.einsum("kcu,c->ku", rows[:, len(coarser) :], weights) - of_coarser
