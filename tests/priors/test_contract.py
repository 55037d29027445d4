"""Every proper prior against SciPy, and its score and Fisher information against their definitions."""

import jax
import numpy as np
import pytest
from scipy import stats

from distsens.priors.gamma import Gamma
from distsens.priors.half_cauchy import HalfCauchy
from distsens.priors.inverse_wishart import InverseWishart
from distsens.priors.normal import MultivariateNormal, Normal

MEAN, MATRIX = np.array([1.0, -2, 0.5]), np.array([[2.0, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 0.5]])
CASES = {
    "normal": (Normal(MEAN, np.diag(MATRIX)), stats.multivariate_normal(MEAN, np.diag(MATRIX) ** 2)),
    "multivariate": (MultivariateNormal(MEAN, MATRIX), stats.multivariate_normal(MEAN, MATRIX)),
    "gamma": (Gamma(2.5, 0.4), stats.gamma(2.5, scale=2.5)),
    "half_cauchy": (HalfCauchy(5.0), stats.halfcauchy(scale=5)),
    "inverse_wishart": (InverseWishart(6.5, MATRIX), stats.invwishart(6.5, MATRIX)),
}
pytestmark = pytest.mark.parametrize(("prior", "peer"), CASES.values(), ids=CASES)


def test_density_keeps_every_constant(prior, peer):
    for value in peer.rvs(3, random_state=0):
        assert float(prior.log_density(value)) == pytest.approx(peer.logpdf(value), rel=1e-12)


def test_score_is_the_gradient_in_the_hyperparameters(prior, peer):
    draws = peer.rvs(3, random_state=0)
    gradient = jax.jit(jax.grad(lambda vector, value: prior.with_hyperparameters(vector).log_density(value)))
    np.testing.assert_allclose(prior.score(draws), [gradient(prior.hyperparameters(), value) for value in draws])
    assert len(prior.hyperparameter_names("abc")) == len(prior.hyperparameters())


@pytest.mark.parametrize("standardise", [False, True])
def test_fisher_information_is_the_covariance_of_the_score(prior, peer, standardise):
    draws = peer.rvs(40_000, random_state=0)
    if standardise:
        prior, draws = prior.standardised(draws)
    scores = prior.score(draws)
    products = scores[:, :, None] * scores[:, None]
    assert np.all(np.abs(products.mean(axis=0) - prior.fisher()) < 4.5 * products.std(axis=0) / np.sqrt(len(draws)))
