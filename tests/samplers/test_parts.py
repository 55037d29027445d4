import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from distsens.models.charts import CovarianceChart, PrecisionChart
from distsens.numerics import symmetric
from distsens.numerics.draws import WeightedDraws
from distsens.samplers.diagnostics.pilot import pilot_quality
from distsens.samplers.threshold import refit
from distsens.samplers.threshold.kernel import REPEATS, proposals_a_draw, times_drawn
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


def test_each_proposal_is_drawn_in_proportion_to_its_weight_and_repeats_only_if_it_must():
    rng = np.random.default_rng(0)
    shares = np.append(softmax(rng.normal(size=30)), 0)
    times = np.array([times_drawn(shares, 12, rng) for _ in range(4000)])
    assert np.all(times.sum(axis=1) == 12) and np.all(np.abs(times - 12 * shares) < 1)
    assert np.all(np.abs(times.mean(axis=0) - 12 * shares) < 4 * 0.5 / np.sqrt(4000))


def test_the_foretold_size_of_a_pilot_leaves_the_allowed_share_of_repeats():
    rng = np.random.default_rng(0)
    shares = softmax(rng.normal(size=400_000))
    draws = round(len(shares) / proposals_a_draw(shares))
    repeats = draws - np.count_nonzero(times_drawn(shares, draws, rng))
    assert abs(repeats - REPEATS * draws) < 4 * np.sqrt(REPEATS * draws)


def test_weighted_draws_give_the_truth_within_errors_that_match_their_spread():
    rng, truth, summaries = np.random.default_rng(0), stats.gamma(4), []
    for _ in range(300):
        points = rng.exponential(4, 2000)
        weights = truth.pdf(points) * np.exp(points / 4)
        summaries.append(WeightedDraws.of(points[:, None], weights / weights.sum()).summary())
    for name, error, exact in [
        ("mean", "mcse", 4),
        ("lower", "lower_mcse", truth.ppf(0.025)),
        ("upper", "upper_mcse", truth.ppf(0.975)),
    ]:
        values, errors = (np.ravel([summary[key] for summary in summaries]) for key in (name, error))
        assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(300), name
        assert errors.mean() / values.std() == pytest.approx(1, abs=4 / np.sqrt(2 * 300)), name
