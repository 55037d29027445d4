"""Batches of matrices on NumPy and in JAX, against SciPy on one matrix at a time."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from distsens.numerics import linalg

ARRAYS = pytest.mark.parametrize("array", [np.asarray, jnp.asarray], ids=["numpy", "jax"])


@ARRAYS
@pytest.mark.parametrize(("points", "size"), [(7, 1), (7, 3), (2, 12)])
def test_a_matrix_that_is_not_positive_definite_spoils_no_other(array, points, size):
    rng = np.random.default_rng(0)
    columns, right = rng.normal(size=(points, size, 20)), rng.normal(size=(size, 2))
    matrices = columns @ columns.mT
    matrices[1, -1, -1] = -1
    roots = linalg.cholesky(array(matrices))
    solved = np.asarray(linalg.solve_upper(roots.mT, linalg.solve_lower(roots, array(right))))
    log_dets = 2 * np.asarray(linalg.log_diagonal(roots))
    assert np.isnan(solved[1]).all()
    assert np.isnan(log_dets[1])
    for point in {*range(points)} - {1}:
        np.testing.assert_allclose(solved[point], scipy.linalg.solve(matrices[point], right))
        assert log_dets[point] == pytest.approx(np.log(scipy.linalg.det(matrices[point])))


@ARRAYS
def test_sums_by_code(array):
    numbers = np.arange(10.0).reshape(2, 5)
    sums = linalg.sum_by(array(numbers), array([2, 0, 2, 0, 0]), 4)
    np.testing.assert_array_equal(sums, [[8, 0, 2, 0], [23, 0, 12, 0]])
