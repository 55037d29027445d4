"""Algebra on many small matrices at once, with the units on the last axis.

LAPACK spends its time on the call when a matrix is 3 × 3. Loops written out over the entries, each entry a
vector over units, are several times faster.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from distsens.numerics.compiled import Array

# Row i holds its i + 1 entries. Separate arrays let XLA fuse what stacking would copy.
Triangle: TypeAlias = list[list[Array]]


def matmul(left: Array, right: Array) -> Array:
    return sum(left[:, inner, None] * right[None, inner] for inner in range(len(right)))


def matvec(matrix: Array, vector: Array) -> Array:
    return sum(matrix[:, inner] * vector[None, inner] for inner in range(len(vector)))


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def identity(size: int) -> Array:
    return np.eye(size)[..., None]


def cholesky(matrix: Array) -> Triangle:
    root: Triangle = []
    for i in range(len(matrix)):
        row: list[Array] = []
        for j in range(i):
            row.append((matrix[i, j] - sum(row[m] * root[j][m] for m in range(j))) / root[j][j])
        root.append([*row, jnp.sqrt(matrix[i, i] - sum(entry**2 for entry in row))])
    return root


def log_det(root: Triangle) -> Array:
    """Of the matrix whose Cholesky factor this is."""
    return 2 * sum(jnp.log(row[-1]) for row in root)


def solve_lower(root: Triangle, right: Array) -> list[Array]:
    """The rows of root⁻¹ right."""
    solved: list[Array] = []
    for i, row in enumerate(root):
        entries = [jax.lax.broadcast_to_rank(entry, right[i].ndim) for entry in row]
        solved.append((right[i] - sum(entries[m] * solved[m] for m in range(i))) / entries[i])
    return solved


def solve_upper(root: Triangle, right: Array) -> Array:
    """root′⁻¹ right, for one vector a unit."""
    solved: dict[int, Array] = {}
    for i in reversed(range(len(root))):
        solved[i] = (right[i] - sum(root[m][i] * value for m, value in solved.items())) / root[i][i]
    return jnp.stack([solved[i] for i in range(len(root))])


# Differentiating the written-out Cholesky loop twice takes 20 s to compile at 6 × 6. The two rules below
# state the derivatives as matrix products, and compile in about a second at any size.


@jax.custom_jvp
def inverse_and_log_det(matrix: Array) -> tuple[Array, Array]:
    root = cholesky(matrix)
    rows = solve_lower(root, identity(len(matrix)))
    return sum(row[:, None] * row[None] for row in rows), log_det(root)


@inverse_and_log_det.defjvp
def _inverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (change,) = tangents
    inverse, determinant = inverse_and_log_det(*primals)
    return (inverse, determinant), (-matmul(matmul(inverse, change), inverse), (inverse * change).sum((0, 1)))


@jax.custom_jvp
def normal_sums(covariance: Array, columns: Array) -> tuple[Array, Array]:
    """Σ columns′ covariance⁻¹ columns and Σ log det covariance, over units."""
    root = cholesky(covariance)
    return sum(row @ row.T for row in solve_lower(root, columns)), log_det(root).sum()


@normal_sums.defjvp
def _normal_sums_rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (covariance, columns), (covariance_change, columns_change) = primals, tangents
    inverse, determinant = inverse_and_log_det(covariance)
    solved = matmul(inverse, columns)
    half = jnp.einsum("kpu,kqu->pq", solved, columns_change - matmul(covariance_change, solved) / 2)
    sums = jnp.einsum("kpu,kqu->pq", columns, solved), determinant.sum()
    return sums, (half + half.T, (inverse * covariance_change).sum())
