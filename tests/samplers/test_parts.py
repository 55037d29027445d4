import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from distsens.models.charts import CovarianceChart, PrecisionChart
from distsens.numerics import symmetric
from distsens.numerics.streams import Stream
from distsens.samplers.diagnostics.pilot import pilot_quality
from distsens.samplers.threshold import refit
from distsens.samplers.threshold.kernel import draw_thresholds
from distsens.samplers.threshold.proposals import Mixture, StudentT

MATRIX = np.array([[2.0, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 0.5]])
ROOT = np.linalg.cholesky(MATRIX)


@pytest.mark.parametrize(("kind", "root"), [(PrecisionChart, ROOT), (CovarianceChart, -MATRIX)])
def test_covariance_chart_has_the_right_jacobian_and_inverse(kind, root):
    chart, point = kind(root, np.linalg.slogdet(root)[1]), np.random.default_rng(0).normal(size=6)
    value, log_jacobian = chart.constrain(point)
    jacobian = jax.jit(jax.jacfwd(lambda x: symmetric.pack(chart.constrain(x)[0])))(point)
    assert float(log_jacobian) == pytest.approx(np.linalg.slogdet(jacobian)[1])
    np.testing.assert_allclose(chart.locate(np.asarray(value)), point)
    np.testing.assert_allclose(chart.locate(np.array([value, chart.constrain(-point)[0]])), [point, -point])


def test_mixture_density_and_draws_match_scipy():
    means = [np.zeros(3), np.full(3, 4.0)]
    mixture = Mixture(np.array([0.3, 0.7]), [StudentT(means[0], ROOT, 4), StudentT(means[1], 2 * ROOT, 9)])
    rng = np.random.default_rng(0)
    points, log_density = mixture.draw(8000, rng)
    peers = stats.multivariate_t(means[0], MATRIX, 4), stats.multivariate_t(means[1], 4 * MATRIX, 9)
    np.testing.assert_allclose(np.exp(log_density), 0.3 * peers[0].pdf(points) + 0.7 * peers[1].pdf(points))
    theirs = np.where(rng.random((8000, 1)) < 0.3, *(peer.rvs(8000, random_state=rng) for peer in peers))
    assert stats.ks_2samp(points[:2000], theirs).pvalue.min() > 1e-4  # any stretch of the draws is a sample


def test_refitting_finds_a_skewed_target_from_a_poor_start():
    rng, mixture = np.random.default_rng(0), Mixture(np.ones(1), [StudentT(np.full(3, 2.0), np.eye(3) / 2, 6)])
    efficiencies = []
    for number in range(6):
        points, log_proposal = refit.guarded(mixture).draw(2000, rng)
        log_weights = stats.loggamma.logpdf(points, 1).sum(axis=1) - log_proposal
        efficiencies.append(pilot_quality(log_weights).ess / 2000)
        mixture = refit.refit(mixture, points, log_weights, grow=number > 0)
    assert efficiencies[0] < 0.01 and efficiencies[-1] > 0.7


def test_thresholds_follow_the_papers_equation_14():
    v = np.sort(np.random.default_rng(0).exponential(size=12))
    chances = softmax(np.log(np.arange(1, 13) * -np.diff(np.exp(-np.append(v, np.inf)))))
    thresholds, setters = draw_thresholds(-v, 100_000, Stream(0))
    counts = np.bincount(np.searchsorted(v, -thresholds) - 1, minlength=12)
    assert stats.chisquare(counts, 100_000 * chances).pvalue > 1e-4
    assert np.all(-v[setters] > thresholds)
