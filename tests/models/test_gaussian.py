"""The model's densities against dense textbook formulas."""

import jax
import numpy as np
import pytest
from scipy import stats

from distsens import InputError
from distsens.latent.moments import effect_moments
from distsens.latent.sources import integrated_effects
from distsens.models.charts import centred_at
from distsens.models.protocols import log_prior
from distsens.numerics.streams import Stream
from distsens.samplers.targets import Collapsed, log_densities_at
from tests.helpers import FLAT, MEANS, PROPER, SLOPES, model_of, panel

VALUES = {"coef": np.array([0.8, -1.2, 0.3]), "cov": np.array([[1.2, 0.4], [0.4, 0.6]]), "precision": np.float64(1.7)}
COEF_COV = np.array([[4, 1, 0], [1, 2, -0.5], [0, -0.5, 1]])
PRIORS = PROPER | {"coef": {"dist": "normal", "mean": 0.5, "cov": COEF_COV}}
LOG_VARIANCE_PRIORS = stats.invwishart.logpdf(VALUES["cov"], 5, 1.5 * np.eye(2)) + stats.gamma.logpdf(1.7, 3, scale=0.5)


@pytest.fixture(scope="module", params=[25, 515], ids=["one chunk", "two chunks, padded"])
def case(request):
    data = panel(request.param)
    fixed = np.column_stack([np.ones_like(data["x"]), data["x"], data["w"]])
    varying = (np.eye(request.param)[data["unit"], :, None] * fixed[:, None, :2]).reshape(len(fixed), -1)
    return model_of(data, SLOPES, PRIORS), data["y"], fixed, varying, np.kron(np.eye(request.param), VALUES["cov"])


def test_collapsed_density_and_coefficient_draw(case):
    model, y, fixed, varying, effects_cov = case
    given_coef = varying @ effects_cov @ varying.T + np.eye(len(y)) / 1.7
    marginal = stats.Covariance.from_cholesky(np.linalg.cholesky(given_coef + fixed @ COEF_COV @ fixed.T))
    expected = stats.multivariate_normal.logpdf(y, fixed.sum(axis=1) / 2, marginal) + LOG_VARIANCE_PRIORS
    normals = np.vstack([np.zeros(3), np.eye(3)])
    log_densities, values = jax.jit(jax.vmap(model.collapsed, (None, 0)))(VALUES, normals)
    np.testing.assert_allclose(log_densities, expected, rtol=1e-11)

    weighted = np.linalg.solve(given_coef, fixed).T
    cov = np.linalg.inv(weighted @ fixed + np.linalg.inv(COEF_COV))
    mean, steps = np.asarray(values["coef"][0]), np.asarray(values["coef"][1:])
    np.testing.assert_allclose(mean, cov @ (weighted @ y + np.linalg.solve(COEF_COV, np.full(3, 0.5))))
    np.testing.assert_allclose((steps - mean).T @ (steps - mean), cov)


def test_joint_density(case):
    model, y, fixed, varying, _ = case
    effects = np.random.default_rng(0).normal(size=(model.integrator.unit_shape.units, 2))
    expected = stats.norm.logpdf(y, fixed @ VALUES["coef"] + varying @ effects.ravel(), 1.7**-0.5).sum()
    expected += stats.multivariate_normal.logpdf(effects, cov=VALUES["cov"]).sum() + LOG_VARIANCE_PRIORS
    expected += stats.multivariate_normal.logpdf(VALUES["coef"], np.full(3, 0.5), COEF_COV)
    assert float(jax.jit(model.joint)(VALUES, effects.ravel())) == pytest.approx(expected, rel=1e-11)


def test_unit_effects(case):
    model, y, fixed, varying, effects_cov = case
    cov = np.linalg.inv(1.7 * varying.T @ varying + np.linalg.inv(effects_cov))
    mean, sd = cov @ varying.T @ (y - fixed @ VALUES["coef"]) * 1.7, np.sqrt(np.diag(cov))
    draws, chunks = np.tile(model.layout.report(VALUES), (2000, 1)), range(model.integrator.unit_shape.chunks)
    found = np.concatenate([effect_moments(model, draws, chunk)[1:] for chunk in chunks], axis=1).reshape(4, -1)
    np.testing.assert_allclose(found, [mean, sd, mean + np.resize([0.8, -1.2], len(mean)), sd], atol=1e-9)
    source = integrated_effects(model)
    drawn = source.draw(np.arange(len(mean)), draws, Stream(0))
    np.testing.assert_array_equal(source.draw(np.array([len(mean) - 1, 2]), draws, Stream(0)), drawn[[-1, 2]])
    z = (drawn - mean[:, None]) / sd[:, None]
    assert np.abs(z.mean(axis=1)).max() < 5 / np.sqrt(2000)
    assert np.abs(z.var(axis=1) - 1).max() < 5 * np.sqrt(2 / 2000)


def test_storage_does_not_grow_with_the_largest_unit():
    data = panel()
    lopsided = {name: np.append(column, np.resize(column[data["unit"] == 3], 50_000)) for name, column in data.items()}
    sizes = [sum(map(np.size, jax.tree.leaves(model_of(table, SLOPES)))) for table in (data, lopsided)]
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(
    ("formula", "priors", "message"),
    [
        ("y ~ 0 + I(0*x)", FLAT | {"cov": None}, "is zero in every row"),
        ("y ~ x + (x + I(3*x) | unit)", PROPER, "In the unit term, 'I\\(3\\*x\\)' is collinear with 'x'"),
        ("I(2*x) ~ x", {}, "fits 'I\\(2\\*x\\)' exactly"),
        ("w ~ 1 + (1 | unit)", {}, "fits 'w' exactly"),
        ("y ~ 1 + (1 | x)", FLAT, "flat prior on the precision gives no posterior"),
        ("y ~ 1 + (1 | I(unit > 9))", FLAT, "With 2 units a flat prior on cov gives no posterior; it takes 3"),
        ("y ~ x", PROPER, "'cov' is not a prior of this model"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, priors, message):
    with pytest.raises(InputError, match=message):
        model_of(panel(), formula, {name: prior for name, prior in priors.items() if prior})


def test_the_default_error_scale_ignores_differences_between_units():
    data = panel(spread=0)
    near, far = (model_of(data | {"y": data["y"] + gap * data["unit"]}, MEANS).priors["precision"] for gap in (0, 1e6))
    assert far.rate == pytest.approx(near.rate)


def test_a_wide_regression_without_units_is_computed_exactly():
    """jaxlib 0.10.2 reads stray memory in this product when its YNN fusions are on."""
    rng = np.random.default_rng(0)
    model = model_of({"y": rng.normal(size=200), "f": np.arange(200) % 50}, "y ~ 0 + factor(f)")
    target, points = Collapsed(centred_at(model, model.starts()[0], ("coef",))), rng.normal(size=(3, 1))
    stepwise = [target.evaluate(model, point, np.zeros(50))[0] for point in points]
    for _ in range(20):
        jax.device_put(np.full((128, 50), 1e200)).block_until_ready()  # litter for the allocator to hand back
        np.testing.assert_allclose(log_densities_at(model, target, points), stepwise, rtol=1e-12)


def test_a_model_may_have_no_coefficient():
    data, values = panel(), {"coef": np.zeros(0), "cov": np.array([[0.8]]), "precision": np.float64(2.0)}
    model = model_of(data, "y ~ 0 + (1 | unit)")
    cov = 0.8 * np.equal.outer(data["unit"], data["unit"]) + np.eye(len(data["y"])) / 2
    found = jax.jit(lambda model: model.collapsed(values, np.zeros(0))[0] - log_prior(model, values))(model)
    assert float(found) == pytest.approx(stats.multivariate_normal.logpdf(data["y"], cov=cov))
