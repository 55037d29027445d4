"""Algebra on many small matrices at once, with the units on the last axis.

LAPACK spends its time on the call when a matrix is 3 × 3. Loops written out over the entries, each entry a
vector over units, are several times faster. They are slow to compile, so wider matrices go to LAPACK.

`cholesky` takes arrays of JAX or of NumPy, whose units may have several axes. A matrix that is not positive definite
gives NaN.
"""

import math
from operator import mul
from typing import TypeAlias

import numpy as np

from distsens.numerics import linalg
from distsens.numerics.backend.arrays import Array, custom_jvp, in_jax, is_traced, xp
from distsens.numerics.backend.lazy_jax import jnp
from distsens.numerics.backend.vectorised import log, vectorised_sum

WIDEST_WRITTEN_OUT = 6
WIDEST_DIFFERENTIATED = 3  # of a factor that is written out, whose derivative is slower still to compile
MOST_PRODUCTS = 2000  # of pairs of a unit's entries; more would not stay in cache


def matmul(left: Array, right: Array) -> Array:
    if len(right) > WIDEST_WRITTEN_OUT:
        if not in_jax(left, right):
            return _units_last(_units_first(left) @ _units_first(right))
        return jnp.einsum("ij...,jk...->ik...", left, right)
    products = [left[:, inner, None] * right[None, inner] for inner in range(len(right))]
    return sum(products[1:], products[0]) if products else 0  # starting from zero would copy the first


def matvec(matrix: Array, vector: Array) -> Array:
    return sum(matrix[:, inner] * vector[None, inner] for inner in range(len(vector)))


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def identity(size: int, axes: int = 1) -> Array:
    """One identity for all units, which have so many axes."""
    return np.eye(size)[(..., *[None] * axes)]


def identity_like(matrix: Array) -> Array:
    return identity(len(matrix), matrix.ndim - 2)


def shared(matrix: Array, axes: int = 1) -> Array:
    """One matrix for all units, which have so many axes. A batch of matrices moves to a further axis after those."""
    return (matrix if matrix.ndim == 2 else xp.moveaxis(matrix, 0, -1))[(slice(None), slice(None), *[None] * axes)]


def diagonal(matrix: Array) -> Array:
    return xp.moveaxis(xp.diagonal(matrix), -1, 0)


class WrittenOutRoot:
    """A Cholesky factor for each unit. Its entries are separate arrays, which XLA can fuse without copying."""

    def __init__(self, matrix: Array, size: int) -> None:
        self.rows: list[list[Array]] = []
        for i in range(size):
            row: list[Array] = []
            for j, above in enumerate(self.rows):
                row.append((matrix[i, j] - sum(row[m] * above[m] for m in range(j))) / above[j])
            self.rows.append([*row, _pivot_root(matrix[i, i] - sum(entry**2 for entry in row))])

    def log_det(self) -> Array:
        """The log determinant of the matrix that was factorised."""
        return 2 * sum(log(row[-1]) for row in self.rows)

    def solve(self, right: Array) -> list[Array]:
        """The rows of root⁻¹ right, where each unit has a matrix."""
        solved: list[Array] = []
        for i, row in enumerate(self.rows):
            solved.append((right[i] - sum(row[m][None] * solved[m] for m in range(i))) / row[i][None])
        return solved

    def solve_transposed(self, right: Array) -> Array:
        """root′⁻¹ right, where each unit has a matrix."""
        solved: dict[int, Array] = {}
        for i in reversed(range(len(self.rows))):
            known = sum(self.rows[m][i][None] * value for m, value in solved.items())
            solved[i] = (right[i] - known) / self.rows[i][i][None]
        return xp.stack([solved[i] for i in range(len(self.rows))])

    def inverse(self) -> Array:
        return xp.stack(self.solve(identity(len(self.rows), np.ndim(self.rows[0][0]))))

    def transposed_times(self, vector: Array) -> list[Array]:
        """The entries of root′ vector."""
        span = range(len(self.rows))
        return [sum(self.rows[m][i] * vector[m] for m in span[i:]) for i in span]


def _pivot_root(pivot: Array) -> Array:
    return xp.sqrt(pivot if is_traced(pivot) or np.all(pivot > 0) else np.where(pivot > 0, pivot, np.nan))


class LapackRoot:
    """It has the methods of `WrittenOutRoot`, and holds the units on the first axes."""

    def __init__(self, matrix: Array) -> None:
        self.root = linalg.cholesky(_units_first(matrix))

    def log_det(self) -> Array:
        return 2 * linalg.log_diagonal(self.root)

    def solve(self, right: Array) -> list[Array]:
        return list(_units_last(linalg.solve_lower(self.root, _units_first(right))))

    def solve_transposed(self, right: Array) -> Array:
        return _units_last(linalg.solve_upper(self.root.mT, _units_first(right)))

    def inverse(self) -> Array:
        return _units_last(linalg.solve_lower(self.root, np.eye(self.root.shape[-1])))

    def transposed_times(self, vector: Array) -> list[Array]:
        return list(xp.einsum("...ji,j...->i...", self.root, vector))


class InvertedRoot:
    """It holds the inverse of each factor, so that a solution is a product."""

    def __init__(self, matrix: Array) -> None:
        self._inverse = _units_last(linalg.inverse_root(_units_first(matrix)))

    def log_det(self) -> Array:
        return -2 * xp.log(diagonal(self._inverse)).sum(axis=0)

    def solve(self, right: Array) -> Array:
        return (self._inverse[:, :, None] * right[None]).sum(axis=1)

    def solve_transposed(self, right: Array) -> Array:
        return (self._inverse[:, :, None] * right[:, None]).sum(axis=0)

    def inverse(self) -> Array:
        return self._inverse


def _units_first(matrix: Array) -> Array:
    return xp.moveaxis(matrix, (0, 1), (-2, -1))


def _units_last(matrix: Array) -> Array:
    return xp.moveaxis(matrix, (-2, -1), (0, 1))


Root: TypeAlias = WrittenOutRoot | LapackRoot


def cholesky(matrix: Array) -> Root:
    return LapackRoot(matrix) if len(matrix) > WIDEST_WRITTEN_OUT else WrittenOutRoot(matrix, len(matrix))


def inverted_cholesky(matrix: Array) -> WrittenOutRoot | InvertedRoot:
    """A factor for a kernel that differentiates it, or that applies it many times."""
    return InvertedRoot(matrix) if len(matrix) > WIDEST_DIFFERENTIATED else WrittenOutRoot(matrix, len(matrix))


def suits_products(columns: Array) -> bool:
    return len(columns) <= WIDEST_WRITTEN_OUT and (len(columns) * columns.shape[1]) ** 2 <= MOST_PRODUCTS


def normal_sums_by_products(triangles: Array, root: Array, columns: Array) -> tuple[Array, Array]:
    """`normal_sums` for the covariance I + L L′, where L is each unit's upper triangle times one lower one, `root`.

    The products of the columns do not depend on the root. So for a batch of roots they are made once, and the sums are
    plain matrix products, which is about three times as fast. On NumPy the root may have a batch on a last axis, which
    the triangles then have a spare axis for, and which is the first axis of the results.
    """
    span = range(len(root))
    first, second = np.triu_indices(columns.shape[1])
    loadings = [[sum(triangles[i, k] * root[k, j] for k in span[max(i, j) :]) for j in span] for i in span]
    covariance = {(i, j): (i == j) + sum(map(mul, loadings[i], loadings[j])) for i in span for j in span[: i + 1]}
    factor = WrittenOutRoot(covariance, len(root)).rows
    inverse = dict[tuple[int, int], Array]()
    for i in span:
        inverse[i, i] = 1 / factor[i][i]
        for j in span[:i]:
            inverse[i, j] = -sum(factor[i][k] * inverse[k, j] for k in span[j:i]) * inverse[i, i]
    sums = 0.0
    for i, j in covariance:
        products = columns[i, first] * columns[j, second]
        products = products if i == j else products + columns[j, first] * columns[i, second]
        sums = sums + products @ sum(inverse[k, i] * inverse[k, j] for k in span[i:])
    places = np.zeros((columns.shape[1],) * 2, int)
    places[first, second] = places[second, first] = np.arange(len(first))
    return xp.transpose(sums)[..., places], 2 * vectorised_sum(log(math.prod(row[-1] for row in factor)), (0,))


# The two rules below state derivatives as matrix products, which compile several times faster than the
# derivatives of a Cholesky loop.


@custom_jvp
def inverse_and_log_det(matrix: Array) -> tuple[Array, Array]:
    root = cholesky(matrix)
    rows = root.solve(identity_like(matrix))
    return sum(row[:, None] * row[None] for row in rows), root.log_det()


@inverse_and_log_det.defjvp
def _inverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (change,) = tangents
    inverse, determinant = inverse_and_log_det(*primals)
    return (inverse, determinant), (-matmul(matmul(inverse, change), inverse), (inverse * change).sum((0, 1)))


@custom_jvp
def normal_sums(covariance: Array, columns: Array) -> tuple[Array, Array]:
    """Σ columns′ covariance⁻¹ columns and Σ log det covariance, over units. A batch may follow the units' axis."""
    root = cholesky(covariance)
    rows = xp.concatenate(root.solve(columns), axis=1)
    rows = rows if rows.ndim == 2 else np.ascontiguousarray(np.moveaxis(rows, -1, 0))
    return rows @ rows.mT, root.log_det().sum(axis=0)


@normal_sums.defjvp
def _normal_sums_rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    covariance, columns = primals
    covariance_change, columns_change = tangents
    inverse, determinant = inverse_and_log_det(covariance)
    solved = matmul(inverse, columns)
    half = jnp.einsum("kpu,kqu->pq", solved, columns_change - matmul(covariance_change, solved) / 2)
    sums = jnp.einsum("kpu,kqu->pq", columns, solved), determinant.sum()
    return sums, (half + half.T, (inverse * covariance_change).sum())
