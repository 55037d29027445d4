"""Each check passes what is right and catches what is wrong."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal, stats
from scipy.special import softmax

from distsens.numerics.checks.chains import check_mixing, mean_ess, mixing
from distsens.numerics.checks.tails import check_moments, pareto_k
from distsens.numerics.checks.verdict import overall
from distsens.numerics.draws import Draws, WeightedDraws
from distsens.samplers.diagnostics import agreement, evidence, pilot, quadrature
from distsens.samplers.diagnostics.gradient_ratio import check_gradient_ratio, gradient_ratio
from distsens.samplers.diagnostics.modes import check_other_modes


def autoregressions(rho, shape=(4, 2000, 2)):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], np.random.default_rng(1).normal(size=shape), axis=1)


def log_weights(proposal_sd, dimensions, size):
    points = np.random.default_rng(0).normal(0, proposal_sd, (size, dimensions))
    return (stats.norm.logpdf(points) - stats.norm.logpdf(points, 0, proposal_sd)).sum(axis=1)


def test_pilot_checks():
    def verdicts(weights):
        return [check.verdict for check in pilot.check_pilot(pilot.pilot_quality(weights), 1000, "")]

    assert verdicts(log_weights(1.2, 3, 5000)) == ["ok"] * 3
    assert verdicts(log_weights(1.2, 3, 900))[0] == "doubtful"
    assert verdicts(log_weights(0.5, 30, 5000))[:2] == ["failed", "doubtful"]
    assert verdicts(np.append(log_weights(1.2, 3, 5000), [np.nan] * 500))[2] == "doubtful"


def test_mass_beyond_the_pilot():
    count, mass = pilot.mass_beyond(np.log([1, 1, 1, 0.5, 0.5, np.nan, 3, 9]))
    assert (count, mass) == (2, pytest.approx((2 + 8) / 16))
    assert [pilot.check_mass_beyond(1, mass).verdict for mass in (0.001, 0.1, 0.9)] == ["ok", "doubtful", "failed"]


def test_evidence_of_a_normalised_density_is_one_and_the_published_formula_is_higher():
    weights = log_weights(1.5, 7, 50_000)
    value, se = evidence.log_evidence(weights + 1000)
    assert abs(value - 1000) < 4 * se < 0.05
    assert evidence.log_evidence_as_published(weights) > 0.3


def test_chain_checks():
    apart = autoregressions(0.5) + np.arange(4)[:, None, None]
    found = [
        check_mixing(mixing(chains), ["a", "b"]) for chains in (autoregressions(0.5), autoregressions(0.95), apart)
    ]
    assert list(map(overall, found)) == ["ok", "doubtful", "failed"]
    np.testing.assert_allclose(mean_ess(1e-20 * autoregressions(0.5)), 8000 / 3, rtol=0.2)


@pytest.mark.parametrize(
    ("shift", "stretch", "verdict"), [(0, 1, "ok"), (0.25, 1, "doubtful"), (1, 1, "failed"), (0, 2, "failed")]
)
def test_cross_check(shift, stretch, verdict):
    independent = Draws(np.random.default_rng(0).normal(size=(1, 1000, 2)), np.full(2, 1000), np.inf)
    chains = autoregressions(0.5) * [1, stretch] + [0, shift]
    assert agreement.check_samplers(independent, Draws(chains, mean_ess(chains)), ["a", "b"]).verdict == verdict


def test_derivative_checks():
    values = np.array([1.0, 1e-9])
    for by, se, verdict in [(1 + 1e-6, 0, "ok"), (1.01, 0.05, "doubtful"), (1.01, 0.5, "ok"), (np.nan, 1, "doubtful")]:
        assert agreement.check_bumps(values, values * by, se * values).verdict == verdict
    assert agreement.check_bumps(values, 2 * values, np.inf * values).verdict == "doubtful"
    assert [agreement.check_start_forgotten(values * by).verdict for by in (1e-3, 1)] == ["ok", "doubtful"]


def test_a_posterior_without_a_mean_is_flagged():
    draws = stats.invgamma.rvs([5, 0.7], size=(1000, 2), random_state=0)
    assert overall(check_moments(draws[:, :1], ["light"])) == "ok"
    (check,) = check_moments(draws, ["light", "heavy"])
    assert check.verdict == "doubtful" and "heavy," in check.finding


def test_weighted_draws_tell_a_tail_that_is_heavy_for_good_from_one_that_a_prior_ends():
    rng, verdicts = np.random.default_rng(0), []
    points = rng.lognormal(1, 3, 6000)
    for log_prior in (0, -points / 100):
        weights = softmax(stats.invgamma.logpdf(points, 1) + log_prior - stats.lognorm.logpdf(points, 3, 0, np.e))
        draws = rng.choice(points, (1000, 1), p=weights)
        verdicts.append(overall(check_moments(draws, ["variance"], WeightedDraws.of(points[:, None], weights))))
    assert verdicts == ["doubtful", "ok"]


def test_chains_that_never_reach_a_known_mode_are_flagged():
    masses, centres, chains = np.log([0.7, 0.3]), np.array([[0.0, 0], [0, 20]]), autoregressions(0.5)
    crossing = chains + (np.random.default_rng(0).random((4, 2000, 1)) < 0.3) * centres[1]
    verdicts = [overall(check_other_modes(masses, centres, Draws(c, mean_ess(c)), "ab")) for c in (chains, crossing)]
    assert verdicts == ["doubtful", "ok"]


def test_quadrature_checks_and_the_evidences_correction():
    noise = np.random.default_rng(0).normal(size=96)
    assert [quadrature.check_quadrature(5 + sd * noise, "").verdict for sd in (0.01, 0.1, 1)] == [
        "ok",
        "doubtful",
        "failed",
    ]
    # Steps of 1, 1/2 and 1/4 leave 1/4 to come.
    assert quadrature.evidence_correction(np.ones(96), np.tile([0.5, 0.25], (8, 1))) == pytest.approx((1.75, 0.25))


def test_a_gradient_that_is_not_a_number_never_passes():
    points = np.random.default_rng(0).normal(size=(1000, 2))
    gradients = -points
    assert overall(check_gradient_ratio(gradient_ratio(points, gradients), ["a", "b"])) == "ok"
    gradients[3, 1] = np.nan
    assert {check.verdict for check in check_gradient_ratio(gradient_ratio(points, gradients), ["a", "b"])} == {
        "doubtful"
    }


@pytest.mark.parametrize(("count", "df"), [(30, 2), (200, 1), (1000, 3), (6144, 30)])
def test_pareto_k_is_arviz_s(count, df):
    values = np.random.default_rng(count).standard_t(df, count) ** 2
    assert pareto_k(values) == pytest.approx(array_stats.pareto_khat(values[None], r_eff=1, tail="right"), abs=1e-9)
    assert pareto_k(np.ones(count)) == pareto_k(values[:20]) == pareto_k(np.append(values, np.nan)) == np.inf
