import jax
import jax.numpy as jnp
import numpy as np
import pytest

from distsens.numerics import small
from distsens.numerics.streams import Stream


def matrices(width, units=5):
    roots = np.random.default_rng(width).normal(size=(units, width, width + 2))
    return roots @ roots.mT, np.random.default_rng(0).normal(size=(units, width, 3))


def units_last(array):
    return jnp.moveaxis(array, 0, -1)


@pytest.mark.parametrize("width", [1, 3, small.WIDEST_WRITTEN_OUT + 1])
def test_factor_matches_numpy(width):
    matrix, right = matrices(width)
    root, exact = small.cholesky(units_last(matrix)), np.linalg.cholesky(matrix)
    np.testing.assert_allclose(
        small.inverted_cholesky(units_last(matrix)).inverse(), units_last(np.linalg.inv(exact)), atol=1e-12
    )
    np.testing.assert_allclose(root.log_det(), np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(root.solve(units_last(right)), units_last(np.linalg.solve(exact, right)))
    np.testing.assert_allclose(root.solve_transposed(units_last(right)), units_last(np.linalg.solve(exact.mT, right)))


@pytest.mark.parametrize("width", [1, 3, small.WIDEST_WRITTEN_OUT + 1])
def test_numpy_arrays_stay_in_numpy_and_may_have_two_axes_of_units(width):
    matrix, right = (array.reshape(2, 3, width, -1) for array in matrices(width, units=6))

    def moved(array):
        return np.moveaxis(array, (2, 3), (0, 1))

    root, exact = small.cholesky(moved(matrix)), np.linalg.cholesky(matrix)
    assert isinstance(root.log_det(), np.ndarray) and isinstance(root.solve_transposed(moved(right)), np.ndarray)
    np.testing.assert_allclose(root.log_det(), np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(root.solve(moved(right)), moved(np.linalg.solve(exact, right)))
    np.testing.assert_allclose(root.solve_transposed(moved(right)), moved(np.linalg.solve(exact.mT, right)))
    np.testing.assert_allclose(root.transposed_times(moved(right)[:, 0]), moved(exact.mT @ right)[:, 0])
    np.testing.assert_allclose(root.inverse(), moved(np.linalg.inv(exact)), atol=1e-12)
    matrix[1, 2, -1, -1] = -1
    assert np.argwhere(np.isnan(small.cholesky(moved(matrix)).log_det())).tolist() == [[1, 2]]


@pytest.mark.parametrize(("width", "size"), [(1, 1.0), (3, 1.0), (3, 1e3), (4, 1e-4)])
def test_sums_by_products_match_numpy(width, size):
    matrix, right = matrices(width)
    triangles, root = np.triu(matrix), size * np.linalg.cholesky(matrix[0])
    triangles[0, -1] = 0  # a unit whose rows span too few dimensions
    covariance = np.eye(width) + triangles @ root @ root.T @ triangles.mT
    squares, log_det = small.normal_sums_by_products(units_last(triangles), root, units_last(right))
    np.testing.assert_allclose(squares, (right.mT @ np.linalg.solve(covariance, right)).sum(axis=0), rtol=1e-9)
    assert log_det == pytest.approx(np.linalg.slogdet(covariance)[1].sum(), abs=1e-10)


@pytest.mark.parametrize("width", [2, small.WIDEST_WRITTEN_OUT + 1])
def test_derivative_rules_match_plain_differentiation_to_second_order(width):
    matrix, right = matrices(width)

    def inputs(t):
        return matrix + t[0] * matrix @ matrix + t[1] ** 2 * np.eye(width)[None], right * t[1] + t[0]

    def ours(t):
        squares, log_det = small.normal_sums(*map(units_last, inputs(t)))
        return jnp.sum(squares**2) + log_det

    def plain(t):
        covariance, columns = inputs(t)
        squares = (columns.mT @ jnp.linalg.solve(covariance, columns)).sum(axis=0)
        return jnp.sum(squares**2) + jnp.linalg.slogdet(covariance)[1].sum()

    point = np.array([0.3, 0.7])
    np.testing.assert_allclose(jax.jit(jax.hessian(ours))(point), jax.jit(jax.hessian(plain))(point), rtol=1e-9)


def test_streams_differ_by_seed_stage_and_index_and_repeat_otherwise():
    streams = [Stream(1), Stream(2), Stream(1).child(0), Stream(1).child("a", 0), Stream(1).child("a", 1)]
    assert len({stream.generator().random() for stream in streams}) == len(streams)
    assert Stream(1).child("a").child(1).generator().random() == streams[-1].generator().random()
