"""Polynomials fitted to values and to gradients, and the few points that stand for many draws."""

import numpy as np
import pytest

from distsens.numerics import polynomial
from distsens.numerics.cubature import moves_like


def quartic(points):
    x, y, z = points.T
    value = 1e6 + x - 2 * y**2 + x * y * z + 0.3 * x**3 * z - 0.1 * y**4
    gradient = [1 + y * z + 0.9 * x**2 * z, -4 * y + x * z - 0.4 * y**3, x * y + 0.3 * x**3]
    return value[:, None], np.column_stack(gradient)


def test_a_quartic_is_recovered_from_its_values():
    points, fresh = np.random.default_rng(0).normal(size=(2, 50, 3))
    fitted, _ = polynomial.from_values(points, quartic(points)[0], 4)
    np.testing.assert_allclose(fitted(fresh), quartic(fresh)[0], rtol=0, atol=1e-6)


def test_gradients_need_fewer_points_than_there_are_terms_and_may_all_be_off_by_the_same_amount():
    points, fresh = np.random.default_rng(0).normal(size=(2, 25, 3))
    values, gradients = quartic(points)
    fitted, _ = polynomial.from_gradients(points, values, gradients + np.array([0.5, -1, 2]), 4)
    assert len(points) < polynomial.term_count(3, 4)
    np.testing.assert_allclose(fitted(fresh), quartic(fresh)[0], rtol=0, atol=2e-3)


def test_a_left_out_value_is_that_of_a_fit_without_the_point():
    points = np.random.default_rng(0).normal(size=(30, 3))
    values = np.column_stack([np.exp(points[:, 0]), np.sin(points.sum(axis=1))])
    _, left_out = polynomial.from_values(points, values, 2)
    without, _ = polynomial.from_values(points[1:], values[1:], 2)
    assert left_out[0] == pytest.approx(without(points[:1])[0])


@pytest.mark.parametrize("size", [1, 4, 7, 8])
def test_the_few_points_have_the_mean_and_covariance_of_the_draws(size):
    rng = np.random.default_rng(0)
    draws = rng.gamma(3, size=(500, size)) @ rng.normal(size=(size, size))
    moves = moves_like(draws)
    points = draws.mean(axis=0) + np.vstack([moves, -moves])
    assert len(points) <= 4 * size
    np.testing.assert_allclose(points.mean(axis=0), draws.mean(axis=0))
    np.testing.assert_allclose(np.cov(points.T, ddof=0), np.cov(draws.T, ddof=0))
