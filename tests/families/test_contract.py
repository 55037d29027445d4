"""Every family against SciPy."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from distsens.families import FAMILIES, family_class
from distsens.families.base import Observed
from distsens.families.links import softplus

LINKED = {"precision": np.log(4.0), "shape": np.log(4.0)}
# A family, its options, its trials, two responses, and SciPy's log density of y given eta.
CASES = [
    ("gaussian", {}, 1, [0.5, 3], lambda y, eta: stats.norm.logpdf(y, eta, 0.5)),
    ("student_t", {}, 1, [0.5, 3], lambda y, eta: stats.t.logpdf(y, 5, eta, 0.5)),
    ("tobit", {}, 1, [0, 3], lambda y, eta: np.where(y, stats.norm.logpdf(y, eta, 0.5), stats.norm.logcdf(-2 * eta))),
    ("lognormal", {}, 1, [0.5, 3], lambda y, eta: stats.lognorm.logpdf(y, 0.5, scale=np.exp(eta))),
    ("gamma", {}, 1, [0.5, 3], lambda y, eta: stats.gamma.logpdf(y, 4, scale=np.exp(eta) / 4)),
    ("bernoulli", {}, 1, [0, 1], lambda y, eta: stats.bernoulli.logpmf(y, special.expit(eta))),
    ("binomial", {}, 5, [0, 3], lambda y, eta: stats.binom.logpmf(y, 5, special.expit(eta))),
    ("binomial", {"link": "probit"}, 5, [0, 3], lambda y, eta: stats.binom.logpmf(y, 5, stats.norm.cdf(eta))),
    ("poisson", {}, 1, [0, 3], lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
    ("negbinomial", {}, 1, [0, 3], lambda y, eta: stats.nbinom.logpmf(y, 4, 4 / (4 + np.exp(eta)))),
    ("choice", {}, 1, [0, 1], lambda y, eta: (y * special.log_softmax(eta, axis=0)).sum(axis=0, keepdims=True)),
]


def family_of(name, **options):
    return family_class(name)(**{"link": family_class(name).links[0]} | options)


def log_density(family, eta, y, size, linked=LINKED):
    seen = Observed(family.stored(y), np.full(y.shape, float(size)))
    return jax.jit(lambda: family.kernel(eta, seen, linked) + family.normaliser(seen, linked))() + family.constants(
        seen
    )


def test_every_family_has_a_case():
    assert {case[0] for case in CASES} == set(FAMILIES)


@pytest.mark.parametrize(("name", "options", "size", "y", "expected"), CASES, ids=[case[0] for case in CASES])
def test_density_mean_and_draws(name, options, size, y, expected):
    family, eta = family_of(name, **options), np.array([[-1, 0.2, 1], [0.5, 2, 0]])
    y = np.repeat(np.array(y, float)[:, None], 3, axis=1)
    np.testing.assert_allclose(log_density(family, eta, y, size), expected(y, eta))
    seen = Observed(None, np.full((2, 3, 1), float(size)))
    drawn = family.draw(np.repeat(eta[..., None], 20_000, axis=2), seen, LINKED, np.random.default_rng(0))
    mean = jax.jit(family.mean)(eta[..., None], seen, LINKED)[..., 0]
    assert np.all(np.abs(drawn.mean(axis=2) - mean) < 4.5 * drawn.std(axis=2) / np.sqrt(20_000))


def test_extreme_arguments():
    x = np.array([-800, -30, -1e-9, 0, 0.5, 30, 800])
    np.testing.assert_allclose(softplus(x), np.logaddexp(x, 0), rtol=1e-15)
    assert float(jax.grad(jax.grad(softplus))(0.0)) == 0.25
    y, eta = np.array([[0.0, 3, 40]]), np.array([[0.5, 1, 3]])
    for shape in (9e3, 2e4, 1e25):
        found = log_density(family_of("negbinomial"), eta, y, 1, {"shape": np.log(shape)})
        peer = stats.nbinom(shape, shape / (shape + np.exp(eta))) if shape < 1e9 else stats.poisson(np.exp(eta))
        assert float(found.sum()) == pytest.approx(peer.logpmf(y).sum(), rel=1e-9)
    found = log_density(family_of("binomial", link="probit"), np.array([[-40.0, 40]]), np.ones((1, 2)), 1)
    assert float(found.sum()) == pytest.approx(special.log_ndtr(-40), rel=1e-12)
