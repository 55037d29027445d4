"""Fits that draw against an emulator are held to fits that use the exact density, also where it should give up."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from scipy.special import expit

import distsens
from distsens.latent.quadrature import hierarchy
from distsens.numerics.streams import Stream
from distsens.samplers import ladder
from distsens.samplers.emulator import checking, plan
from distsens.samplers.modes import OVERDISPERSION, collapsed_modes
from tests.emulation import (
    INTERCEPTS,
    assert_gradients_are_right,
    assert_same_posterior,
    assert_same_units,
    counts,
    emulator_of,
    fit,
    many_units,
)
from tests.helpers import by_name, model_of
from tests.runs.shards.folders import in_folder


@pytest.fixture(scope="module")
def exact():
    return fit(counts(), family="poisson", emulate=False)


def test_a_mid_sized_fit_is_emulated_unasked_from_few_passes(exact):
    result = fit(counts(), family="poisson", emulate=None)
    assert emulator_of(result)["fitted_points"] < 150
    assert {"emulator", "quadrature", "unit_effects"} <= {check["name"] for check in result.info["checks"]}
    assert_same_posterior(result, exact)
    assert_same_units(result, exact)


def test_a_small_fit_is_not_and_says_so_if_it_was_asked_to_be():
    assert not emulator_of(fit(counts(units=20), family="poisson", emulate=None, draws=400))
    result = fit(counts(units=3), family="poisson", emulate=True, draws=400)
    assert not emulator_of(result)
    assert any("although emulate = true" in note for note in result.info["notes"])


class Planted:
    def __init__(self, polynomial, error):
        vars(self).update(vars(polynomial), polynomial=polynomial, error=error)

    def truncated(self, *arguments):
        return self.polynomial.truncated(*arguments)

    def __call__(self, points):
        return self.polynomial(points) + self.error(points)[:, None]


def with_error(error):
    return lambda emulator: replace(emulator, polynomial=Planted(emulator.polynomial, error))


FAULTS = {
    "a slope of 0.05 an sd": with_error(lambda points: 0.07 * points[:, 0]),
    "a false mass far out": with_error(lambda points: 4.0 * (points[:, 1] > 2.8)),
    "a region that cuts the tails": lambda emulator: replace(emulator, reach=2.6),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught_and_the_exact_density_takes_over(fault, exact, monkeypatch):
    monkeypatch.setattr(plan, "widened", lambda modes, emulator, stream: FAULTS[fault](emulator))
    monkeypatch.setattr(plan.costs, "DEGREES", [4])
    reports = []
    checked = plan.checked

    def reported(*arguments):
        reports.append((yield from checked(*arguments)))
        return reports[-1]

    monkeypatch.setattr(plan, "checked", reported)
    result = fit(counts(), family="poisson", emulate=True, draws=400)
    assert [check.verdict != "ok" for report in reports for check in report.checks if check.name == "emulator"] == [
        True
    ]
    assert not emulator_of(result)
    assert_same_posterior(result, exact)


def test_an_offset_in_the_emulator_does_not_reach_the_evidence(exact, monkeypatch):
    shifted = with_error(lambda points: np.full(len(points), 0.5))
    monkeypatch.setattr(plan, "widened", lambda modes, emulator, stream: shifted(emulator))
    result = fit(counts(), family="poisson", emulate=True)
    assert emulator_of(result)
    assert_same_posterior(result, exact)


def test_a_quadrature_that_is_too_coarse_is_refined(monkeypatch):
    data, rng = many_units(units=400, rows=4, sd=1.5)
    data["y"] = 1 * (rng.random(len(data["x"])) < expit(data["eta"]))
    settled = fit(data, family="bernoulli", emulate=True)
    monkeypatch.setattr(ladder, "QUADRATURE_AIM", np.inf)  # so that the search for the mode accepts three nodes
    result = fit(data, family="bernoulli", emulate=True)
    assert result.verdict == "ok" and emulator_of(result)
    assert not result.info["diagnostics"]["threshold"]["quadrature"]["rule"].startswith("3 ")
    assert abs(result.log_evidence - settled.log_evidence) < 4.5 * np.sqrt(2) * result.log_evidence_se


@pytest.mark.integration
def test_auto_emulates_many_rows_with_a_slope():
    data, rng = many_units(units=10_000, rows=10)
    data["y"] = 1 * (rng.random(100_000) < expit(data["eta"] + np.sin(data["unit"]) * data["x"]))
    result = fit(data, "y ~ x + (x | unit)", family="bernoulli", emulate=None, method="auto")
    assert result.verdict == "ok" and emulator_of(result)["fitted_points"] < 60
    slope = by_name(result.summary)["coef[x]"]
    assert abs(slope["mean"] - 0.5) < 4 * slope["sd"]


@pytest.mark.integration
def test_gradients_are_those_of_the_sums_with_padded_rows_and_units_that_repeat(monkeypatch):
    data = {name: column[np.arange(len(column)) % 7 > 0] for name, column in counts(units=40, rows=5).items()}
    data = {name: np.tile(column, 5) for name, column in data.items()}
    data["unit"] = data["unit"] + 40 * np.repeat(np.arange(5), len(data["y"]) // 5)
    model = model_of(data, "y ~ x + (x | unit)", family="negbinomial")
    assert model.integrator.twins is not None
    assert_gradients_are_right(model.refined(4), monkeypatch)


def test_a_search_that_starts_on_a_sample_finds_a_level_that_the_sample_lacks(monkeypatch):
    data = counts(units=4000, rows=2)
    data["kind"] = np.where(data["unit"] == 1, "rare", "common")
    model = model_of(data, "y ~ x + kind + (1 | unit)", family="poisson")
    assert 1 not in model.integrator.sampled().buckets[0].units
    modes = collapsed_modes(model)
    monkeypatch.setattr(hierarchy, "FEWEST_SAMPLED", np.inf)
    expected = collapsed_modes(model.refined(modes.model.integrator.level))
    sds = expected.starts(400, Stream(0)).std(axis=0) / OVERDISPERSION
    assert np.all(np.abs(modes.centre - expected.centre) < 0.2 * sds)


@pytest.mark.integration
@pytest.mark.parametrize("draws_on_numpy", [True, False])
def test_effects_drawn_about_the_kernels_modes_have_the_moments_of_quadrature(draws_on_numpy):
    model = model_of(counts(units=30, rows=3), INTERCEPTS, family="poisson").refined(4)
    compiled = replace(model.integrator, on_numpy=False, can_use_numpy=draws_on_numpy)
    chunk = compiled.chunk(0)[1]
    values = {name: np.stack([value] * 2000) for name, value in model.starts()[0].items()}
    mean, variance = model.integrator.effect_moments(model, values, chunk)
    drawn = compiled.effect_draw(replace(model, integrator=compiled), values, chunk, np.random.default_rng(0))
    standard = (drawn - mean) / np.sqrt(variance)
    for gaps in (standard, standard**2 - 1):
        assert np.all(np.abs(gaps.mean(axis=0)) < 4.5 * gaps.std(axis=0) / np.sqrt(len(gaps)))


def no_variance():
    return counts(units=400, sd=0.0), INTERCEPTS, {"family": "poisson"}


def rare_level():
    """Its three rows are all zero, so only the prior bounds its coefficient from below."""
    data = counts()
    is_rare = np.arange(len(data["y"])) < 3
    data |= {"kind": np.where(is_rare, "rare", "common"), "y": np.where(is_rare, 0, data["y"])}
    return data, "y ~ x + kind + (1 | unit)", {"family": "poisson"}


def heavy_tail():
    """The data bound the slope of `z` from one side, and its prior has heavy tails."""
    data, rng = many_units()
    y = 1 * (rng.random(len(data["x"])) < expit(data["eta"]))
    z = 1.0 * (y == 1) * (np.arange(len(y)) % 40 == 0)
    priors = {"coef": {"dist": "student_t", "df": 7, "scale": 2.5}}
    return data | {"y": y, "z": z}, "y ~ x + z + (1 | unit)", {"family": "bernoulli", "priors": priors}


def second_mode():
    """The prior holds the intercept far from the data, which a large variance can explain instead."""
    data, rng = many_units(units=60, rows=20, sd=0.5)
    priors = {"coef": {"dist": "normal", "mean": {"Intercept": 4.75, "x": 0}, "sd": {"Intercept": 0.285, "x": 1}}}
    return data | {"y": data["eta"] + rng.normal(size=1200)}, INTERCEPTS, {"priors": priors}


@pytest.mark.integration
@pytest.mark.parametrize("case", [no_variance, rare_level, heavy_tail, second_mode])
def test_a_hard_posterior_is_right_or_falls_back(case):
    data, formula, options = case()
    result, exact = (fit(data, formula, emulate=emulate, **options) for emulate in (True, False))
    print(case.__name__, emulator_of(result), result.info["diagnostics"]["modes"])
    assert (result.info["diagnostics"]["modes"] > 1) == (case is second_mode)
    assert emulator_of(result) or case is not no_variance
    assert_same_posterior(result, exact)
    assert_same_units(result, exact)


@pytest.mark.parametrize("work_outside", [checking.WORK_OUTSIDE, 0])
def test_a_second_mode_that_the_search_misses_is_not_left_out(work_outside, monkeypatch):
    """The second case is as on data so large that only a dozen points outside the region can be afforded."""
    data, formula, options = second_mode()
    options["priors"]["coef"]["sd"]["Intercept"] = 0.29
    exact = fit(data, formula, emulate=False, **options)
    monkeypatch.setattr("distsens.samplers.modes.modes_from", lambda first, *_: [first])
    monkeypatch.setattr(checking, "WORK_OUTSIDE", work_outside)
    result = fit(data, formula, emulate=True, **options)
    assert (exact.info["diagnostics"]["modes"], result.info["diagnostics"]["modes"]) == (2, 1)
    assert_same_posterior(result, exact)


@pytest.mark.integration
def test_climbs_by_gradients_find_the_second_mode_that_newtons_method_does(monkeypatch):
    data, formula, options = second_mode()
    data["y"] = np.random.default_rng(1).poisson(np.exp(data["eta"]))
    model = model_of(data, formula, options["priors"], family="poisson")
    expected = collapsed_modes(model)
    monkeypatch.setattr(hierarchy, "WORTH_A_GRADIENT", -np.inf)
    modes = collapsed_modes(replace(model, integrator=replace(model.integrator, on_numpy=False)))
    assert len(modes.peaks) == len(expected.peaks) == 2
    assert modes.centres == pytest.approx(expected.centres, rel=0.01)
    assert modes.shares == pytest.approx(expected.shares, abs=0.03)  # the gradients' curvature is approximate


@pytest.mark.integration
def test_gaussian_coefficients_are_drawn_from_emulated_sums_in_shards_too(tmp_path):
    data, rng = many_units(units=600)
    table = pa.table(data | {"y": data["eta"] + rng.normal(size=len(data["x"])) + data["x"] * np.sin(data["unit"])})
    formula = "y ~ x + (x | unit)"
    exact = fit(table, formula, emulate=False)
    for source, options in ((table, {}), (str(in_folder(table, tmp_path / "data")), {"read": {"shards": 3}})):
        result = fit(source, formula, emulate=True, **options)
        assert emulator_of(result)
        assert_same_posterior(result, exact)


USERS_MODEL = """
import jax.numpy as jnp
from jax.scipy import stats

columns = ["y", "x"]
effects = ["Intercept"]
parameters = {
    "coef": {"size": 2, "prior": {"dist": "normal", "sd": 2}},
    "bend": {"prior": {"dist": "normal", "sd": 2}},
    "spread": {"kind": "positive", "prior": {"dist": "gamma", "shape": 2, "rate": 2}},
}


def log_density(p):
    return stats.norm.logpdf(p["bend"], p["coef"][1] - 0.5, 0.02)


def unit_log_density(effect, p, rows):
    eta = p["coef"][0] + p["coef"][1] * rows["x"] + p["bend"] * rows["x"] ** 2 + effect[0]
    return jnp.sum(rows["y"] * eta - jnp.exp(eta)) + stats.norm.logpdf(effect[0], 0, p["spread"])
"""


@pytest.mark.integration
def test_a_users_model_is_emulated_from_its_gradients(tmp_path, monkeypatch):
    monkeypatch.setattr(hierarchy, "WORTH_A_GRADIENT", 0)
    (path := tmp_path / "model.py").write_text(USERS_MODEL)
    job = {"model": {"kind": "python", "file": str(path), "unit": "unit"}}
    result, exact = (
        distsens.run(job | {"sampler": {"emulate": emulate, "draws": 2000}}, data=counts(), workers=0)
        for emulate in (True, False)
    )
    assert emulator_of(result)
    assert_same_posterior(result, exact)
    assert_same_units(result, exact)
