"""Algebra on a batch of matrices, which are on the last two axes, in JAX or on NumPy alike.

A matrix that is not positive definite gives NaN, and leaves the rest of its batch as they would be without it.
"""

import math
from contextlib import suppress

import numpy as np
import scipy.linalg
from scipy import sparse

from distsens.numerics.backend.arrays import Array, custom_jvp, in_jax, xp
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.traced import with_pullback


def cholesky(matrices: Array) -> Array:
    """The lower triangular roots."""
    if matrices.shape[-1] == 1:
        return xp.sqrt(xp.where(matrices > 0, matrices, np.nan))
    if in_jax(matrices):
        return xp.linalg.cholesky(matrices)
    return _cholesky_in_numpy(matrices)


def _of_cholesky(pull: Array, roots: Array, _: Array) -> list[Array]:
    inverse = solve_lower(roots, np.eye(roots.shape[-1]))
    return [inverse.mT @ (_halved_triangle(roots) * (roots.mT @ pull)) @ inverse]


def _halved_triangle(like: Array) -> np.ndarray:
    return broadcast(np.tri(like.shape[-1]) - np.eye(like.shape[-1]) / 2, like)


@with_pullback(_of_cholesky)
def _cholesky_in_numpy(matrices: np.ndarray) -> np.ndarray:
    with suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(matrices)
    if matrices.ndim == 2:
        return np.full(matrices.shape, np.nan)
    if len(matrices) == 1:
        return cholesky(matrices[0])[None]
    return np.concatenate([cholesky(half) for half in np.array_split(matrices, 2)])


def log_diagonal(roots: Array) -> Array:
    """The log determinant of triangular matrices."""
    return xp.log(xp.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1)


def solve_lower(roots: Array, right: Array) -> Array:
    """root⁻¹ right, for lower triangular roots. The batches of the two are broadcast."""
    if right.ndim == 1:
        return solve_lower(roots, right[:, None])[..., 0]
    batch = np.broadcast_shapes(roots.shape[:-2], right.shape[:-2])
    right = xp.broadcast_to(right, (*batch, *right.shape[-2:]))
    if roots.shape[-1] == 1:
        return right / broadcast(roots, right)
    if in_jax(roots, right):
        return jax.scipy.linalg.solve_triangular(xp.broadcast_to(roots, batch + roots.shape[-2:]), right, lower=True)
    return _solved_in_numpy(roots, right)


def _of_solution(pull: Array, solved: Array, roots: Array, _: Array) -> list[Array]:
    pull = solve_lower(roots, np.eye(roots.shape[-1])).mT @ pull
    return [-np.tri(roots.shape[-1]) * (pull @ solved.mT), pull]


@with_pullback(_of_solution)
def _solved_in_numpy(roots: np.ndarray, right: np.ndarray) -> np.ndarray:
    size = roots.shape[-1]
    if right.size and 4 * math.prod(right.shape[:-2]) < size:  # SciPy takes one matrix at a time, and this loop one row
        return scipy.linalg.solve_triangular(roots, right, lower=True, check_finite=False)
    solved = np.empty(right.shape)
    for row in range(size):
        known = (roots[..., row, None, :row] @ solved[..., :row, :])[..., 0, :] if row else 0
        solved[..., row, :] = (right[..., row, :] - known) / roots[..., row, row, None]
    return solved


def solve_upper(roots: Array, right: Array) -> Array:
    """root⁻¹ right, for upper triangular roots, which in reverse order are lower ones."""
    if right.ndim == 1:
        return solve_upper(roots, right[:, None])[..., 0]
    if not in_jax(roots, right):
        return solve_lower(np.ascontiguousarray(roots[..., ::-1, ::-1]), right[..., ::-1, :])[..., ::-1, :]
    batch = np.broadcast_shapes(roots.shape[:-2], right.shape[:-2])
    return jax.scipy.linalg.solve_triangular(
        *(xp.broadcast_to(matrix, batch + matrix.shape[-2:]) for matrix in (roots, right))
    )


@custom_jvp
def inverse_root(matrices: Array) -> Array:
    """The inverse of the Cholesky factor of symmetric matrices, which are on the last two axes."""
    return solve_lower(cholesky(matrices), np.eye(matrices.shape[-1]))


@inverse_root.defjvp
def _inverse_root_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Three products, which are quicker to compile and to run than the triangular solves that JAX would make."""
    root = inverse_root(*primals)
    if root.shape[-1] == 1:
        return root, -root * (root**2 * tangents[0]) / 2
    return root, -(_halved_triangle(root) * (root @ tangents[0] @ root.mT)) @ root


def broadcast(array: Array, like: Array) -> Array:
    """The array with as many axes as another, which JAX's strict rules ask for."""
    return array[(None,) * (np.ndim(like) - np.ndim(array))]


def sum_by(array: Array, codes: Array, count: int) -> Array:
    """Sums over the last axis, by these codes from zero to one less than `count`."""
    if in_jax(array, codes):
        return xp.moveaxis(jax.ops.segment_sum(xp.moveaxis(array, -1, 0), codes, count), 0, -1)
    return _summed_in_numpy(array, codes, count)


@with_pullback(lambda pull, totals, array, codes, count: [pull[..., codes]])
def _summed_in_numpy(array: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    summing = sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (len(codes), count))
    return (array.reshape(-1, len(codes)) @ summing).reshape(*array.shape[:-1], count)
