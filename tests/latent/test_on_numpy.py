"""A small model runs on NumPy, a batch of points at a time. It must give what the compiled kernel gives."""

import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import special, stats

from distsens.latent.sources import integrated_effects
from distsens.models.charts import centred_at
from distsens.models.protocols import log_prior
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.streams import Stream
from tests.distributions.families.test_regressions import DATA, problem_of
from tests.helpers import quick_for

ONE_ROW = "(1 + x | row)"
CASES = {
    "exact": ("y ~ x + (1 + x | unit)", {}),
    "exact, no units": ("y ~ x", {}),
    "exact, many columns": ("y ~ x * label * factor(other) + (1 + x | unit)", {}),
    "no units": ("count ~ x", {"family": "zero_inflated_negbinomial"}),
    "slopes": ("count | weights(w) ~ x + (1 + x | unit)", {"family": "poisson"}),
    "fewer rows than effects": (f"count ~ x + {ONE_ROW}", {"family": "poisson"}),
    "probit": ("count | trials(n) ~ x + (1 | unit)", {"family": "binomial", "link": "probit"}),
    "ordinal": ("count ~ x + (1 | unit)", {"family": "ordinal"}),
    "categorical": ("label ~ x + (1 | unit)", {"family": "categorical"}),
    "censored": ("time | cens(side, end) ~ x + (1 | unit)", {"family": "gamma"}),
    "a dispersion each": ("time ~ x + (1 | unit)", {"family": "gamma", "dispersion": "unit"}),
    "zeros by unit": ("count ~ x + (1 | unit)", {"family": "hurdle_poisson", "zero": "~ x + (1 | unit)"}),
    "dispersion": ("share ~ x + (1 | unit)", {"family": "beta", "dispersion": "~ x"}),
}


@kernel
def one_at_a_time(model, values, normals, chunk):
    def one(arguments):
        is_exact = chunk and not model.integrator.dimensions
        moments = model.integrator.effect_moments(model, arguments[0], chunk) if is_exact else ()
        return model.collapsed(*arguments), moments

    return jax.lax.map(one, (values, normals))


@pytest.mark.parametrize("case", quick_for(["exact", "slopes", "fewer rows than effects"], CASES))
def test_a_batch_on_numpy_agrees_with_the_kernel(case):
    formula, keys = CASES[case]
    model = problem_of(DATA.assign(row=DATA.index), formula, **keys).model.refined(3)
    assert model.is_slight
    coordinates = centred_at(model, model.starts()[0], model.integrated)
    rng = np.random.default_rng(0)
    values, _ = coordinates.constrain(rng.normal(0, 0.3, (5, coordinates.size)))
    normals = rng.normal(size=(5, model.completion_size))
    with np.errstate(all="ignore"):
        log_densities, completed = model.collapsed(values, normals)
        chunk = model.integrator.chunk(0)[1] if model.groups else None
        moments = model.integrator.effect_moments(model, completed, chunk) if chunk else ()
    assert isinstance(log_densities, np.ndarray) and np.isfinite(log_densities).all()

    (expected, expected_values), expected_moments = one_at_a_time(model, completed, normals, chunk)
    if model.integrator.dimensions:
        expected_moments = replace(model.integrator, on_numpy=False).effect_moments(model, completed, chunk)
    np.testing.assert_allclose(log_densities, expected, atol=1e-5, rtol=0)
    np.testing.assert_allclose(model.layout.report(completed), model.layout.report(expected_values), rtol=1e-7)
    for ours, of_kernel in zip(moments, expected_moments, strict=True):
        np.testing.assert_allclose(ours, of_kernel, atol=1e-5)


def test_a_point_with_no_density_spoils_no_other():
    model = problem_of(DATA, "count ~ x + (1 + x | unit)", family="poisson").model
    values = {name: np.stack([value] * 3) for name, value in model.starts()[0].items()}
    values["cov"][1] = [[1, 2], [2, 1]]
    with np.errstate(all="ignore"):
        log_densities, _ = model.collapsed(values, np.zeros((3, 0)))
    assert np.isnan(log_densities[1]) and np.isfinite(log_densities[0]) and log_densities[0] == log_densities[2]


@pytest.mark.parametrize("variance", [1e-8, 1e-18, 1e-60])
def test_a_variance_near_zero_gives_the_likelihood_with_no_effects(variance):
    model = problem_of(DATA, "count ~ x + (1 | unit)", family="poisson").model
    model = model.anchored(model.starts()[0])
    values = {"coef": np.array([[0.5, 0.1]]), "cov": np.full((1, 1, 1), variance)}
    expected = stats.poisson.logpmf(DATA["count"], np.exp(0.5 + 0.1 * DATA["x"])).sum() + log_prior(model, values)
    np.testing.assert_allclose(model.collapsed(values, np.zeros((1, 0)))[0], expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("shift", [0, 0.003, 0.3, 300])
def test_units_that_are_far_narrower_than_their_prior_are_found_under_heavy_tails(shift):
    rng, unit = np.random.default_rng(0), np.arange(60) // 12
    effects, errors = rng.normal(0, 1000, 5), 0.01 * rng.standard_t(4, 60)
    model = problem_of({"y": effects[unit] + errors, "unit": unit}, "y ~ (1 | unit)", family="student_t", df=4).model
    start = {"coef": np.zeros(1), "cov": np.full((1, 1), 1e6), "precision": np.float64(1e4)}
    model = model.refined(5).anchored(start)
    values = {name: value[None] for name, value in (start | {"coef": np.full(1, shift)}).items()}

    gaps = np.linspace(-0.1, 0.1, 2001)
    of_units = stats.t.pdf(errors[:, None] - gaps, 4, scale=0.01).reshape(5, 12, -1).prod(axis=1)
    expected = np.log(of_units.sum(axis=1) * 1e-4 * stats.norm.pdf(effects, shift, 1000)).sum()
    with np.errstate(all="ignore"):
        log_density = model.collapsed(values, np.zeros((1, 0)))[0]
    np.testing.assert_allclose(log_density, expected + log_prior(model, values), atol=1e-3, rtol=0)


def test_like_units_are_integrated_once_and_counted_in_full():
    rng = np.random.default_rng(0)
    unit = np.arange(900) // 3
    data = {"unit": unit, "x": rng.permuted(np.tile([0.0, 1, 2], (300, 1)), axis=1).ravel(), "arm": unit % 2}
    data["y"] = rng.binomial(1, 0.4, 900)
    merged = problem_of(data, "y ~ x + arm + (1 | unit)", family="bernoulli").model.refined(5)
    assert sum(np.sum(bucket.units >= 0) for bucket in merged.integrator.buckets) == 2 * 2**3
    coef, variance = np.array([0.2, -0.5, 0.7]), 1.3
    values = {"coef": coef[None], "cov": np.full((1, 1, 1), variance)}

    effects = np.linspace(-8, 8, 801)
    eta = (coef[0] + coef[1] * data["x"] + coef[2] * data["arm"])[:, None] + effects
    of_units = stats.bernoulli.pmf(data["y"][:, None], special.expit(eta)).reshape(300, 3, -1).prod(axis=1)
    joint = of_units * stats.norm.pdf(effects, 0, variance**0.5)
    expected = np.log(joint.sum(axis=1) * 0.02).sum() + log_prior(merged, values)
    np.testing.assert_allclose(merged.collapsed(values, np.zeros((1, 0)))[0], expected, atol=1e-6, rtol=0)
    source = integrated_effects(merged)
    draws = np.tile(merged.layout.report(values), (400, 1))
    places, moments, _ = source.moments(draws[:1], 0)
    np.testing.assert_array_equal(places, np.arange(300))
    np.testing.assert_allclose(moments[0], joint @ effects / joint.sum(axis=1), atol=1e-5)
    standard = (source.draw(places, draws, Stream(0)) - moments[0][:, None]) / moments[1][:, None]
    assert abs(standard.mean(axis=0).std() * 300**0.5 - 1) < 4.5 / 800**0.5  # twins are drawn independently


def test_small_fits_never_load_jax():
    script = """
import sys, numpy as np, distsens
rng = np.random.default_rng(0)
data = {"g": np.arange(60) % 10, "h": np.arange(60) // 10, "x": rng.normal(size=60), "y": rng.poisson(3, 60)}
for formula, family in [
    ("y ~ x + (1 + x | g)", "gaussian"),
    ("y ~ x + (1 | g) + (1 | h)", "gaussian"),
    ("y ~ x", "poisson"),
    ("y ~ x + (1 | g)", "negbinomial"),
]:
    assert distsens.fit(data, formula, family=family).verdict == "ok"
    assert "jax" not in sys.modules, formula
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr
