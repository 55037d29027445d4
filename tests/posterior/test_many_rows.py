"""Averages and leave-one-out from a few points, against sums over a dense grid of effects at every draw."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.numerics.streams import Stream
from distsens.posterior.comparison import many_rows as for_loo
from distsens.posterior.posterior import Posterior
from distsens.posterior.questions import many_rows
from distsens.posterior.questions.expectations import FITTED, NEW, RESPONSE, Expectations
from distsens.posterior.stencil import stencil_of

UNITS, ROWS, DRAWS = 3000, 4, 500
GRID = np.linspace(-7, 7, 57)


@pytest.fixture(autouse=True)
def with_few_rows(monkeypatch):
    monkeypatch.setattr(many_rows, "LITTLE_WORK", 0)
    monkeypatch.setattr(for_loo, "FEWEST_CELLS", 0)


class Binary(NamedTuple):
    """Every unit has x = 0, 0, 1, 1, so there are only 16 kinds of unit for the grid."""

    posterior: Posterior
    kinds: np.ndarray  # of each unit
    chances: np.ndarray  # of a one: (rows of a unit, grid, draws)
    likelihoods: np.ndarray  # (kinds, rows of a unit, grid, draws)
    prior: np.ndarray  # (grid, draws)

    @property
    def weights(self):
        joint = self.likelihoods.prod(axis=1) * self.prior
        return joint / joint.sum(axis=1, keepdims=True)


def binary(spread=1.0):
    rng, x = np.random.default_rng(0), np.array([0, 0, 1, 1])
    y = rng.random((UNITS, ROWS)) < special.expit(x - 0.5 + rng.normal(size=(UNITS, 1)))
    data = {"y": 1 * y.ravel(), "x": np.tile(x, UNITS), "unit": np.arange(UNITS).repeat(ROWS)}
    problem = build_problem(job := read_job({"model": {"formula": "y ~ x + (1 | unit)", "family": "bernoulli"}}), data)
    normals = spread * rng.normal(size=(3, DRAWS))
    intercept, slope = -0.5 + 0.035 * normals[0], 1 + 0.03 * (normals[1] - normals[0])
    variance = np.exp(0.07 * normals[2])
    draws = np.column_stack([intercept, slope, variance])
    chances = special.expit(intercept + slope * x[:, None, None] + GRID[:, None])
    patterns = np.arange(16)[:, None] >> np.arange(ROWS) & 1
    return Binary(
        Posterior(job, problem, problem.fitted, np.arange(DRAWS), draws, None, Stream(1)),
        y @ 2 ** np.arange(ROWS),
        chances,
        np.where(patterns[..., None, None], chances, 1 - chances),
        special.softmax(-(GRID[:, None] ** 2) / variance / 2, axis=0),
    )


def means_by_x(posterior, units, groups=None):
    """The averages with x at 0 and at 1 in every row, as (scenarios, groups, draws), or None if no shortcut holds."""
    expectations = Expectations(posterior, posterior.fitted_points(), [units], RESPONSE)
    count = UNITS * ROWS
    groups = np.zeros(count, int) if groups is None else groups
    rows = ({"x": np.full(count, x), "unit": np.arange(count) // ROWS} for x in (0, 1))
    scenarios = [(posterior.new_points(one), 1 / np.bincount(groups)[groups]) for one in rows]
    shortcuts = many_rows.shortcuts(expectations, groups)
    assert shortcuts
    return next((sums[:, :, 0] for summing in shortcuts if (sums := summing(scenarios)) is not None), None)


def test_an_average_over_fitted_units_has_its_mean_and_variance_at_each_draw():
    case = binary()
    (zero,), (one,) = means_by_x(case.posterior, FITTED)
    counts = np.bincount(case.kinds, minlength=16)
    for drawn, at_nodes in ((zero, case.chances[0]), (one - zero, case.chances[2] - case.chances[0])):
        first, second = ((case.weights * at_nodes**power).sum(axis=1) for power in (1, 2))
        standard = (drawn - counts @ first / UNITS) / np.sqrt(counts @ (second - first**2)) * UNITS
        assert abs(standard.mean()) < 4 / np.sqrt(DRAWS)
        assert abs(standard.var() - 1) < 4 * np.sqrt(2 / DRAWS)
        assert stats.normaltest(standard).pvalue > 1e-4


def test_an_average_over_new_units_is_right_at_each_draw():
    case = binary()
    exact = (case.prior * case.chances[[0, 2]]).sum(axis=1)
    errors = means_by_x(case.posterior, NEW)[:, 0] - exact
    assert np.all(np.sqrt(np.mean(errors**2, axis=1)) < exact.std(axis=1) / np.sqrt(DRAWS))


@pytest.mark.parametrize("units", [FITTED, NEW])
def test_a_wide_posterior_is_no_parabola(units):
    assert means_by_x(binary(spread=15).posterior, units) is None


def test_an_average_over_one_unit_is_not_taken_for_normal():
    assert means_by_x(binary().posterior, FITTED, groups=1 * (np.arange(UNITS * ROWS) >= ROWS)) is None


def test_chances_of_surviving_are_interpolated_too():
    rng, count = np.random.default_rng(0), 1000
    data = {"time": rng.exponential(size=count), "x": rng.normal(size=count)}
    problem = build_problem(job := read_job({"model": {"formula": "time ~ x", "family": "weibull"}}), data)
    draws = rng.normal([0, 0, 1], 0.01, (DRAWS, 3))
    posterior = Posterior(job, problem, problem.fitted, np.arange(DRAWS), draws, None, Stream(1))
    expectations = Expectations(posterior, posterior.fitted_points(), [], RESPONSE, (0.5, 2))
    groups, scenarios = np.zeros(count, int), [(expectations.points, np.ones(count))]
    (summing,) = many_rows.shortcuts(expectations, groups)
    exact = expectations.sums(scenarios, groups)
    assert np.all(np.abs(summing(scenarios) - exact).mean(axis=-1) < exact.std(axis=-1) / np.sqrt(DRAWS))


@pytest.mark.parametrize("events", [4, 16, 400])
def test_the_interval_of_a_group_with_few_events_is_that_of_its_draws(events):
    rng, rare, count = np.random.default_rng(0), 1 * (np.arange(40) < 4), 4000
    job = read_job({"model": {"formula": "y ~ rare", "family": "poisson"}})
    problem = build_problem(job, {"y": rng.poisson(3, 40), "rare": rare})
    interpolated = 0
    for common, rates in zip(rng.normal(0, 0.01, (20, count)), rng.gamma(events, size=(20, count)), strict=True):
        draws = np.column_stack([common, np.log(rates) - common])
        posterior = Posterior(job, problem, problem.fitted, np.arange(count), draws, None, Stream(1))
        expectations = Expectations(posterior, posterior.fitted_points(), [], RESPONSE)
        (summing,) = many_rows.shortcuts(expectations, rare)
        if (sums := summing([(expectations.points, 1 / np.bincount(rare)[rare])])) is not None:
            interpolated += 1
            ends = np.quantile([sums[0, 1, 0], rates], [0.025, 0.975], axis=1)
            assert np.all(np.ptp(ends, axis=1) < 2.7 * rates.std() / np.sqrt(count))  # one Monte Carlo error
    assert interpolated == 20 or events < 400


def left_out(posterior):
    """Each row's elpd and its stated error, which are NaN for a row that was not interpolated."""
    rows = posterior.fitted_points()
    figures = np.full((2, rows.places.shape[1]), np.nan)
    for some, scores in for_loo.interpolated(
        posterior, rows, np.arange(figures.shape[1]), for_loo.stencil_for(posterior, rows)
    ):
        figures[:, some] = scores.elpd, scores.mcse
    return figures


def test_each_row_and_their_sum_have_the_elpd_of_all_the_draws():
    case = binary()
    exact = -np.log((case.weights[:, None] / case.likelihoods).sum(axis=2).mean(axis=2))[case.kinds].ravel()
    elpd, mcse = left_out(case.posterior)
    assert np.all(np.abs(elpd - exact) < mcse)
    assert abs(elpd.sum() - exact.sum()) < np.linalg.norm(mcse)


def test_a_unit_with_a_row_that_the_draws_nearly_separate_is_left_to_the_ordinary_way():
    rng, count = np.random.default_rng(0), 2000
    data = {"y": np.append(1, rng.integers(2, size=count - 1)), "rare": 1 * (np.arange(count) == 0)}
    data["unit"] = np.arange(count) // ROWS
    job = read_job({"model": {"formula": "y ~ rare + (1 | unit)", "family": "bernoulli"}})
    problem = build_problem(job, data)
    draws = np.column_stack([rng.normal(0, 0.05, DRAWS), rng.gamma(8, size=DRAWS), rng.gamma(100, 0.002, DRAWS)])
    elpd, _ = left_out(Posterior(job, problem, problem.fitted, np.arange(DRAWS), draws, None, Stream(1)))
    assert np.flatnonzero(np.isnan(elpd)).tolist() == [0, 1, 2, 3]


def test_a_stencil_keeps_to_allowed_values_and_needs_draws_that_vary():
    draws = np.random.default_rng(0).gamma(0.1, size=(DRAWS, 2))
    assert stencil_of(draws).points.min() > 0
    assert stencil_of(draws[:, [0, 0]]) is None and stencil_of(draws * [1, 0]) is None
