"""Every proper prior against SciPy or NumPyro; its score, information and distances against their definitions."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from distsens.distributions.parameters import Covariance, Precision, Scalar, Vector
from distsens.inputs.job.reader import read_priors
from distsens.inputs.job.stated import ELEMENTWISE, ON_MATRICES, prior_for
from distsens.numerics import symmetric

MEAN, MATRIX = np.array([1.0, -2, 0.5]), np.array([[2.0, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 0.5]])
SDS, TERMS = np.diag(MATRIX), ("a", "b", "c")
VECTOR, COVARIANCE, POSITIVE = Vector("p", TERMS), Covariance("p", TERMS), Scalar("p", "positive")


class Peer:
    def __init__(self, draw, logpdf):
        self.rvs = lambda size, random_state: draw(size, np.random.default_rng(random_state))
        self.logpdf = logpdf


def independent(entries):
    return Peer(lambda size, rng: entries.rvs((size, 3), rng), lambda x: entries.logpdf(x).sum())


def half(whole):
    return Peer(lambda size, rng: np.abs(whole.rvs(size, rng)), lambda x: whole.logpdf(x) + np.log(2))


def lkj_draws(size, rng):
    sds = rng.exponential(1 / SDS, (size, 3))
    with jax.numpy_rank_promotion("allow"):
        return np.asarray(dist.LKJ(3, 2.5).sample(jax.random.key(0), (size,))) * sds[:, None] * sds[..., None]


def lkj_logpdf(cov):
    def joined(parts):
        correlations = jax.numpy.eye(3).at[np.triu_indices(3, 1)].set(parts[3:])
        return symmetric.pack(correlations * jax.numpy.outer(parts[:3], parts[:3]))

    sds = np.sqrt(np.diag(cov))
    correlations = cov / np.outer(sds, sds)
    jacobian = jax.jacfwd(joined)(np.append(sds, correlations[np.triu_indices(3, 1)]))
    with jax.numpy_rank_promotion("allow"):
        of_correlations = float(dist.LKJ(3, 2.5).log_prob(correlations))
    return of_correlations + stats.expon.logpdf(sds, scale=1 / SDS).sum() - np.linalg.slogdet(jacobian)[1]


def matrix_f(df, scale):
    """By its definition: an inverse Wishart whose scale is Wishart. Bayes' rule at any such scale gives the density."""
    size = len(scale)

    def draw(count, rng):
        roots = np.linalg.cholesky(stats.wishart(size, scale).rvs(count, rng).reshape(count, size, size))
        return roots @ stats.invwishart(df, np.eye(size)).rvs(count, rng).reshape(roots.shape) @ roots.mT

    def logpdf(cov):
        harmonic = cov - cov @ np.linalg.solve(cov + scale, cov)  # (cov⁻¹ + scale⁻¹)⁻¹, with no inverse of cov
        given_cov = stats.wishart(df + size, (harmonic + harmonic.T) / 2)
        joint = stats.wishart(size, scale).logpdf(cov) + stats.invwishart(df, cov).logpdf(cov)
        return joint - given_cov.logpdf(cov)

    return Peer(draw, logpdf)


def lkj_t(df, scales, centring):
    """Uniform correlations and half-t sds of the centred terms."""
    sds, inverse = stats.t(df, scale=np.sqrt(scales / df)), np.linalg.inv(centring)

    def draw(count, rng):
        spreads = np.abs(sds.rvs((count, 3), rng))
        with jax.numpy_rank_promotion("allow"):
            correlations = np.asarray(dist.LKJ(3, 1.0).sample(jax.random.key(0), (count,)))
        return inverse @ (correlations * spreads[:, None] * spreads[..., None]) @ inverse.T

    def logpdf(cov):
        spreads = np.sqrt(np.diag(centring @ cov @ centring.T))
        # The 3 × 3 correlation matrices have the volume π²/2, and the Jacobian is the product of 2 sd³.
        return np.sum(sds.logpdf(spreads) - 3 * np.log(spreads)) - np.log(np.pi**2 / 2)

    return Peer(draw, logpdf)


def centred_normal():
    inverse = np.linalg.inv([[1, 20, -3], [0, 1, 0.5], [0, 0, 1]])
    return stats.multivariate_normal(inverse @ MEAN, inverse * SDS**2 @ inverse.T)


def case(block, peer, **spec):
    key = "sigma" if isinstance(block, Precision) else "p"
    return prior_for(block, read_priors({key: spec}).priors), peer, block


CASES = {
    "normal": case(VECTOR, independent(stats.norm(MEAN, SDS)), dist="normal", mean=MEAN, sd=SDS),
    "multivariate": case(VECTOR, stats.multivariate_normal(MEAN, MATRIX), dist="normal", mean=MEAN, cov=MATRIX),
    "centred": case(
        VECTOR, centred_normal(), dist="normal", mean=MEAN, sd=SDS, centring={"a": {"b": 20, "c": -3}, "b": {"c": 0.5}}
    ),
    "student_t": case(VECTOR, independent(stats.t(3, MEAN, SDS)), dist="student_t", df=3, mean=MEAN, scale=SDS),
    "cauchy": case(Scalar("p", "real"), stats.cauchy(1, 2.5), dist="cauchy", mean=1, scale=2.5),
    "half_normal": case(POSITIVE, stats.halfnorm(scale=2), dist="half_normal", scale=2),
    "half_student_t": case(POSITIVE, half(stats.t(4, scale=2)), dist="half_student_t", df=4, scale=2),
    "half_cauchy": case(POSITIVE, stats.halfcauchy(scale=5), dist="half_cauchy", scale=5),
    "log_normal": case(POSITIVE, stats.lognorm(0.7, scale=np.e), dist="log_normal", meanlog=1, sdlog=0.7),
    "gamma": case(POSITIVE, stats.gamma(2.5, scale=2.5), dist="gamma", shape=2.5, rate=0.4),
    "inverse_gamma": case(POSITIVE, stats.invgamma(3, scale=2), dist="inverse_gamma", shape=3, scale=2),
    "inverse_gaussian": case(POSITIVE, stats.invgauss(0.5, scale=4), dist="inverse_gaussian", scale=2, rate=0.5),
    "lkj_t": case(
        COVARIANCE,
        lkj_t(3, SDS, np.eye(3) + 0.5 * np.eye(3, k=2)),
        dist="lkj_t",
        df=3,
        scale=np.diag(SDS),
        centring={"a": {"c": 0.5}},
    ),
    "exponential": case(POSITIVE, stats.expon(scale=0.25), dist="exponential", rate=4),
    "beta": case(Scalar("p", "unit_interval"), stats.beta(2, 5), dist="beta", a=2, b=5),
    "wishart": case(COVARIANCE, stats.wishart(6.5, MATRIX), dist="wishart", df=6.5, scale=MATRIX),
    "inverse_wishart": case(COVARIANCE, stats.invwishart(6.5, MATRIX), dist="inverse_wishart", df=6.5, scale=MATRIX),
    "matrix_f": case(COVARIANCE, matrix_f(6.5, MATRIX), dist="matrix_f", df=6.5, scale=MATRIX),
    "matrix_f of one": case(Covariance("p", ("a",)), matrix_f(4, 3 * np.eye(1)), dist="matrix_f", df=4, scale=3),
    "lkj": case(COVARIANCE, Peer(lkj_draws, lkj_logpdf), dist="lkj", eta=2.5, sd={"dist": "exponential", "rate": SDS}),
    # sigma ~ inverse gamma(3, 2) is precision^(1/2) ~ gamma(3, 2).
    "on sigma": case(Precision(), stats.gengamma(3, 0.5, scale=0.25), dist="inverse_gamma", shape=3, scale=2),
}
every_prior = pytest.mark.parametrize(("prior", "peer", "block"), CASES.values(), ids=CASES)


def test_no_family_is_left_out():
    assert {*ELEMENTWISE, *ON_MATRICES} <= set(CASES)


@every_prior
def test_density_keeps_every_constant(prior, peer, block):
    draws = peer.rvs(3, random_state=0)
    expected = [peer.logpdf(value) for value in draws]
    # The log determinant of a nearly singular matrix is known only to its condition number times the rounding.
    close = {"rtol": 1e-11, "atol": 1e-15 * np.linalg.cond(draws).max() if draws.ndim == 3 else 0}
    np.testing.assert_allclose(jax.jit(jax.vmap(prior.log_density))(draws), expected, **close)
    np.testing.assert_allclose(prior.log_densities(prior.hyperparameters()[None], draws)[0], expected, **close)


@every_prior
def test_draws_are_those_of_the_peer(prior, peer, block):
    theirs = peer.rvs(4000, random_state=0)
    ours = prior.draw(theirs.shape, np.random.default_rng(1))
    # The log density sees the joint law, and the entries their margins.
    base = prior.hyperparameters()[None]
    sides = (np.column_stack([prior.log_densities(base, x)[0], x.reshape(len(x), -1)]) for x in (ours, theirs))
    assert stats.ks_2samp(*sides).pvalue.min() > 1e-4


@every_prior
def test_score_is_the_gradient_in_the_hyperparameters(prior, peer, block):
    draws = peer.rvs(3, random_state=0)
    gradient = jax.jit(jax.grad(lambda vector, value: prior.with_hyperparameters(vector).log_density(value)))
    np.testing.assert_allclose(prior.score(draws), [gradient(prior.hyperparameters(), value) for value in draws])
    assert len(prior.hyperparameter_names(block.terms)) == len(prior.hyperparameters()) == len(prior.positive())


@every_prior
def test_fisher_information_is_the_covariance_of_the_score(prior, peer, block):
    draws = peer.rvs(40_000, random_state=0)
    for family, values in [(prior, draws), prior.standardised(draws)]:
        scores = family.score(values)
        products = scores[:, :, None] * scores[:, None]
        assert np.all(
            np.abs(products.mean(axis=0) - family.fisher()) < 4.5 * products.std(axis=0) / np.sqrt(len(draws))
        )


@every_prior
def test_distances_near_and_far(prior, peer, block):
    base, root = prior.hyperparameters(), np.linalg.cholesky(prior.fisher())
    direction = np.cos(np.arange(len(base)))
    near, far = (
        base + np.linalg.solve(root.T, direction / np.linalg.norm(direction) * size)[None] for size in (1e-4, 0.4)
    )
    assert prior.log_affinities(near)[0] == pytest.approx(-1e-8 / 8, rel=5e-3)
    assert prior.divergences(near)[0] == pytest.approx(1e-8 / 2, rel=5e-3)
    draws = peer.rvs(100_000, random_state=0)
    (log_ratios,) = prior.log_densities(far, draws) - prior.log_densities(base[None], draws)
    # The score has mean zero, so taking it off changes no mean, and leaves far less noise.
    linear = prior.score(draws) @ (far[0] - base)
    for terms, found in [
        (np.exp(log_ratios / 2) - linear / 2, np.exp(prior.log_affinities(far))),
        (linear - log_ratios, prior.divergences(far)),
    ]:
        assert (
            abs(terms.mean() - found[0]) < 4.5 * terms.std() / np.sqrt(len(terms)) + 1e-13
        )  # for some, no noise is left
    assert np.isnan(prior.log_affinities(np.where(prior.positive(), -base, base)[None])[0])


@every_prior
def test_standardising_and_describing_lose_nothing(prior, peer, block):
    standard, _ = prior.standardised(peer.rvs(3, random_state=0))
    rows = standard.hyperparameters() + 0.05 * np.eye(len(prior.hyperparameters()))
    np.testing.assert_allclose(prior.log_affinities(prior.restored(rows)), standard.log_affinities(rows), rtol=1e-6)
    again = case(block, peer, **prior.describe(block.terms))[0]
    np.testing.assert_array_equal(again.hyperparameters(), prior.hyperparameters())
