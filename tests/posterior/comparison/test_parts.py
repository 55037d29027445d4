"""The pieces of a comparison, with no fit."""

from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import logsumexp, softmax

from distsens.distributions.parameters import Covariance, Precision, Scalar, Vector
from distsens.inputs.job.reader import read_job, read_priors
from distsens.inputs.job.stated import prior_for
from distsens.latent.forms.kinds import build_problem
from distsens.latent.sources import StoredEffects
from distsens.numerics.streams import Stream
from distsens.posterior.comparison import psis
from distsens.posterior.comparison.bridge import Unmeasurable, bridge
from distsens.posterior.comparison.integrals import Integrals, drawn_for
from distsens.posterior.comparison.pointwise import Scorer
from distsens.posterior.comparison.width import widened
from distsens.posterior.posterior import Posterior
from tests.helpers import SLOPES, panel


def posterior_at(data, formula, values, effects, **keys):
    """Every draw has the same population parameters. `effects` are by term, as (units, effects, draws)."""
    problem = build_problem(job := read_job({"model": {"formula": formula, **keys}}), data)
    count = effects[0].shape[-1]
    draws = np.tile(problem.model.layout.report({name: np.array(v, float) for name, v in values.items()}), (count, 1))
    stored = StoredEffects(np.concatenate([table.reshape(-1, count) for table in effects]))
    return Posterior(job, problem, problem.fitted, np.arange(count), draws, stored, Stream(1))


def test_smoothed_weights_are_those_of_arviz():
    rng = np.random.default_rng(0)
    log_likelihood = -(rng.normal(1, np.linspace(0.1, 1.5, 12)[:, None], (12, 900)) ** 2) / 2
    log_weights, k = array_stats.psislw(log_likelihood, r_eff=1, axis=-1)
    found = psis.left_out(log_likelihood)
    np.testing.assert_allclose(found.pareto_k, k, atol=1e-3)
    np.testing.assert_allclose(found.elpd, logsumexp(log_weights + log_likelihood, axis=1), atol=1e-3)
    assert list(found.heavier_than(0.7)[[0, -1]]) == [False, True]


def test_the_stated_error_of_an_elpd_is_its_spread_and_a_constant_row_is_reliable():
    found = psis.left_out(-(np.random.default_rng(0).normal(0.5, 0.4, (400, 1000)) ** 2) / 2)
    assert found.mcse.mean() == pytest.approx(found.elpd.std(), rel=4 / np.sqrt(800))
    flat = psis.left_out(np.full((1, 1000), -2.0))
    assert flat.elpd[0] == pytest.approx(-2) and not flat.heavier_than(0.7)[0]


def test_a_normal_row_given_its_unit_is_that_of_dense_algebra():
    data, cov = panel(12), np.array([[1.0, 0.3], [0.3, 0.5]])
    values = {"coef": [1, -1, 0.5], "cov": cov, "precision": 2}
    posterior = posterior_at(data, SLOPES, values, [np.zeros((12, 2, 30))])
    scorer, found = Scorer(posterior, posterior.fitted_points()), np.zeros(len(data["y"]))
    for scored in scorer.by_row(*scorer.parts(None)):
        found[scored.numbers] = scored.log_likelihood[:, 0]
    columns = np.column_stack([np.ones(len(found)), data["x"]])
    inverse = np.linalg.inv(
        np.equal.outer(data["unit"], data["unit"]) * (columns @ cov @ columns.T) + np.eye(len(found)) / 2
    )
    residuals = inverse @ (data["y"] - 1 + data["x"] - data["w"] / 2) / np.diag(inverse)
    np.testing.assert_allclose(found, stats.norm.logpdf(residuals, 0, np.diag(inverse) ** -0.5), atol=1e-8)


def test_a_unit_is_left_out_with_those_nested_in_it_but_not_those_that_cross_it():
    rng = np.random.default_rng(1)
    room, rater = np.sort(rng.integers(9, size=70)), np.arange(70) % 2
    school, y = np.array([0, 0, 0, 1, 1, 1, 1, 2, 2])[room], 1e4 * rng.normal(size=70)
    values = {"coef": [5], "cov_school": [[1e8]], "cov_room": [[5e7]], "cov_rater": [[1e8]], "precision": 1e-8}
    effects = [1e4 * rng.normal(size=(units, 1, 30)) for units in (3, 9, 2)]
    data = {"y": y, "school": school, "room": room, "rater": rater}
    posterior = posterior_at(data, "y ~ (1 | school) + (1 | room) + (1 | rater)", values, effects)
    scorer = Scorer(posterior, posterior.fitted_points())
    (scored,) = scorer.by_unit(*scorer.parts(0), 0)
    for number, found in zip(scored.numbers, scored.log_likelihood, strict=True):
        rows = school == number
        cov = 1e8 + 5e7 * np.equal.outer(room[rows], room[rows]) + 1e8 * np.eye(rows.sum())
        residuals = y[rows] - 5 - effects[2][rater[rows], 0].T
        np.testing.assert_allclose(found, stats.multivariate_normal.logpdf(residuals, cov=cov), atol=1e-7)


@pytest.mark.parametrize("family", ["poisson", "student_t"])
def test_an_integral_and_its_reciprocal_are_unbiased(family):
    """With no counts a unit's posterior is skewed, and with a far Student-t row it has two modes."""
    y, unit, grid = np.array([0, 0, 3, 900, 14, 1, 9]), np.array([0, 0, 1, 2, 3, 3, 4]), np.linspace(-14, 14, 14001)
    keys, values = {"family": family}, {"coef": [0], "cov": [[4]]}
    rows = stats.poisson.logpmf(y[:, None], np.exp(grid))
    if family == "student_t":
        keys, values, rows = keys | {"df": 3}, values | {"precision": 1}, stats.t.logpdf(y[:, None] - grid, 3)
    joint = np.array([rows[unit == at].sum(axis=0) for at in range(5)]) + stats.norm.logpdf(grid, 0, 2)
    rng, exact = np.random.default_rng(0), logsumexp(joint, axis=1, keepdims=True) + np.log(grid[1] - grid[0])
    effects = np.array([rng.choice(grid, (1, 1000), p=softmax(row)) for row in joint])
    posterior = posterior_at({"y": y, "unit": unit}, "y ~ (1 | unit)", values, [effects], **keys)
    scorer = Scorer(posterior, posterior.fitted_points())
    integrals = Integrals(drawn_for(posterior, scorer.points, *scorer.parts(None)), Stream(0))
    for seen in (False, True):
        ratios = np.exp((integrals.log_marginals(scorer.units[0], True, seen=seen) - exact) * (-1 if seen else 1))
        assert np.all(np.abs(ratios.mean(axis=1) - 1) < 4 * ratios.std(axis=1) / np.sqrt(1000))
        assert np.median(ratios.std(axis=1)) < 0.2


@pytest.mark.integration
@pytest.mark.parametrize(
    "model",
    [
        {"formula": "k ~ x + (x | unit)", "family": "ordinal"},
        {"formula": "k ~ x + (1 | unit)", "family": "categorical"},
        {"formula": "I(k - 1) ~ (1 | unit)", "family": "zero_inflated_poisson", "zero": "~ (1 | unit)"},
        {"formula": "y ~ (1 | unit)", "dispersion": "~ (1 | unit)"},
        {"formula": "y ~ (x | unit)", "weights": "k"},
        {"formula": "y ~ (1 | unit)", "family": "gamma", "dispersion": "unit"},
    ],
    ids=lambda model: " ".join(model.values()),
)
def test_any_predictors_effects_are_integrated_as_by_drawing_them_from_their_prior(model):
    rng, count = np.random.default_rng(0), 2000
    data = {
        "y": rng.gamma(4, size=24),
        "k": rng.integers(1, 4, 24),
        "x": rng.normal(size=24),
        "unit": np.arange(24) // 3,
    }
    problem = build_problem(job := read_job({"model": model}), data)
    draws = np.tile(problem.model.layout.report(problem.model.starts()[0]), (count, 1))
    posterior = Posterior(job, problem, problem.fitted, np.arange(count), draws, None, Stream(1))
    effects = problem.model.terms[0].new_units(posterior.values, problem.model.priors, 8, rng)
    posterior = replace(posterior, stored=StoredEffects(effects.reshape(-1, count)))
    scorer = Scorer(posterior, posterior.fitted_points())
    drawn = drawn_for(posterior, scorer.points, *scorer.parts(None))
    plain = psis.held_out(drawn.log_likelihood(np.arange(24)).reshape(8, 3, -1).sum(axis=1))
    found = psis.held_out(Integrals(drawn, Stream(0)).log_marginals(scorer.units[0], True, seen=False))
    assert np.all(np.abs(found.elpd - plain.elpd) < 4 * np.hypot(found.mcse, plain.mcse))
    assert np.median(found.mcse / plain.mcse) < 0.5


def test_a_bridge_states_its_error_and_declines_without_overlap():
    rng = np.random.default_rng(0)

    def between(shift):
        sides = rng.normal(shift, 1, 300), rng.normal(0, 1, 300)
        return bridge(*(3 + stats.norm.logpdf(x, shift) - stats.norm.logpdf(x) for x in sides))

    estimates, errors = np.transpose([between(1.5) for _ in range(100)])
    assert abs(estimates.mean() - 3) < 4 * errors.mean() / 10
    assert estimates.std() == pytest.approx(errors.mean(), rel=4 / np.sqrt(200))
    with pytest.raises(Unmeasurable, match="overlap too little"):
        between(8)


PAIR, MATRIX = ("a", "b"), np.array([[2.0, 0.5], [0.5, 1.0]])


@pytest.mark.parametrize(
    ("block", "stated", "power"),
    [
        (Vector("coef", PAIR), {"coef": {"dist": "normal", "sd": {"a": 1, "b": 3}}}, 1),
        (Vector("coef", PAIR), {"coef": {"dist": "normal", "cov": MATRIX.tolist()}}, 1),
        (Vector("coef", PAIR), {"coef": {"dist": "student_t", "df": 3, "scale": 2}}, 1),
        (Scalar("shape", "positive"), {"shape": {"dist": "gamma", "shape": 2, "rate": 3}}, 1),
        (Scalar("shape", "positive"), {"shape": {"dist": "log_normal", "meanlog": 1, "sdlog": 2}}, 1),
        (Precision(), {"precision": {"dist": "gamma", "shape": 2, "rate": 3}}, -2),
        (Precision(), {"precision": {"dist": "inverse_gamma", "shape": 2, "scale": 3}}, -2),
        (Covariance("cov", PAIR), {"cov": {"dist": "inverse_wishart", "df": 4, "scale": MATRIX.tolist()}}, 2),
        (Covariance("cov", PAIR), {"cov": {"dist": "matrix_f", "df": 2, "scale": MATRIX.tolist()}}, 2),
        (Covariance("cov", PAIR), {"cov": {"dist": "lkj", "eta": 2, "sd": {"dist": "exponential", "rate": 2}}}, 2),
    ],
)
def test_twice_as_wide_stretches_the_parameter_or_its_sds(block, stated, power):
    prior = prior_for(block, read_priors(stated).priors)
    one = {"real": np.array([0.3, -1.0]), "positive": np.array(0.7), "covariance": MATRIX}[block.support]
    values, stretch = np.array([one, 1.7 * one]), 2.0**power
    wide = prior.log_densities(widened(prior, block, 2)[None], stretch * values)
    narrow = prior.log_densities(prior.hyperparameters()[None], values)
    np.testing.assert_allclose(wide + len(block.columns) * np.log(stretch), narrow)
