"""Variates against SciPy, and their derivatives against differences of SciPy's quantile functions."""

import jax
import numpy as np
import pytest
from scipy import stats

from distsens.numerics import symmetric, variates
from distsens.numerics.noise import Draw

MATRIX = np.array([[2.0, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 0.5]])
NORMALS = np.array([-4.0, -1.3, 0.0, 0.6, 2.0, 5.0])
UNIFORMS = np.array([1e-6, 0.03, 0.5, 0.8, 1 - 1e-6])


@pytest.mark.parametrize(("shape", "value", "slope"), [(3.0, 2.5, 0.963362), (50.0, 55.0, 1.051913)])
def test_gamma_derivative_at_known_values(shape, value, slope):
    assert float(jax.grad(variates.gamma)(shape, value)) == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize("shape", [0.05, 0.3, 1.0, 2.5, 40.0, 1e3, 1e5, 1e6])
def test_gamma_variates_and_derivatives(shape):
    def quantiles(shape):
        return stats.gamma.isf(stats.norm.sf(NORMALS), shape)

    found = variates.gamma_quantiles(np.full(6, shape), NORMALS)
    np.testing.assert_allclose(found, quantiles(shape), rtol=1e-8)
    np.testing.assert_allclose(variates.gamma_quantiles(np.asarray(shape), NORMALS[None])[0], found, rtol=1e-10)
    step = shape * (1e-6 if shape < 100 else 1e-3)
    slopes = (quantiles(shape + step) - quantiles(shape - step)) / (2 * step)
    for variate in (lambda a: variates.gamma(a, found), lambda a: variates.gamma_in_sweep(a, NORMALS)):
        np.testing.assert_allclose(jax.jvp(variate, (np.full(6, shape),), (np.ones(6),))[1], slopes, rtol=1e-5)


BOUNDS = [(-1, 2), (10, np.inf), (-np.inf, -10), (10, 10.5), (-np.inf, 10), (29.9, 31), (45, np.inf), (-300, -299.99)]


@pytest.mark.integration
@pytest.mark.parametrize(("lower", "upper"), [*BOUNDS, (-np.inf, np.inf)])
def test_truncated_normals_and_derivatives(lower, upper):
    def ours(inputs):
        return Draw([UNIFORMS]).truncated_normal(inputs[0], inputs[1], lower + inputs[2], upper + inputs[3], size=5)

    def theirs(inputs):
        mean, sd = inputs[:2]
        return stats.truncnorm.ppf(UNIFORMS, (lower + inputs[2] - mean) / sd, (upper + inputs[3] - mean) / sd, mean, sd)

    at = np.array([0.0, 1, 0, 0])
    np.testing.assert_allclose(jax.jit(ours)(at), theirs(at), rtol=1e-9, atol=1e-12)
    slopes = np.transpose([(theirs(at + step) - theirs(at - step)) / 2e-5 for step in 1e-5 * np.eye(4)])
    np.testing.assert_allclose(jax.jit(jax.jacfwd(ours))(at), slopes, rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize(("name", "peer"), [("wishart", stats.wishart), ("inverse_wishart", stats.invwishart)])
def test_wishart_variates_match_scipy(name, peer):
    rng = np.random.default_rng(0)
    gammas = variates.gamma_quantiles(variates.wishart_shapes(5.5, 3), rng.normal(size=(5000, 3)))
    ours = jax.jit(jax.vmap(lambda *noise: getattr(Draw(noise), name)(5.5, MATRIX)))(gammas, rng.normal(size=(5000, 6)))
    theirs = peer.rvs(5.5, MATRIX, 5000, random_state=rng)
    assert stats.ks_2samp(symmetric.pack(np.asarray(ours)), symmetric.pack(theirs)).pvalue.min() > 1e-4


@pytest.mark.parametrize("centre", [None, 1.0])
@pytest.mark.parametrize("singly", [True, False])
def test_a_metropolis_step_leaves_its_target_unchanged(centre, singly):
    def step(value, *noise):
        def log_density(x):
            return jax.scipy.stats.gumbel_r.logpdf(x) if singly else jax.scipy.stats.gumbel_r.logpdf(x).sum()

        return Draw(noise).metropolis(log_density, value, 1.5, centre)

    rng = np.random.default_rng(0)
    before = rng.gumbel(size=(20_000, 2))
    after = jax.vmap(step)(before, rng.normal(size=before.shape), rng.random(before.shape if singly else 20_000))
    assert 0.2 < np.mean(after != before) < 0.9
    assert stats.kstest(np.asarray(after), stats.gumbel_r.cdf).pvalue.min() > 1e-4
