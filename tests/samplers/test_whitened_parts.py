"""The parts of the whitened chain, each against a closed form or automatic derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from distsens.distributions.parameters import Layout, Vector
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.latent.forms.rowwise import rowwise
from distsens.models.charts import Coordinates, CorrelationChart, VectorChart, centred_at
from distsens.numerics import symmetric
from distsens.numerics.backend.compiled import QUICK_TO_COMPILE, kernel
from distsens.numerics.backend.trees import pytree
from distsens.numerics.checks.chains import LARGEST_RHAT, mean_ess, mixing
from distsens.numerics.draws import Draws
from distsens.samplers.diagnostics.modes import check_other_modes
from distsens.samplers.whitened.correction import fitted_correction, residual_sums
from distsens.samplers.whitened.frame import Average, Frame
from distsens.samplers.whitened.kernel import Dynamics, Tuning
from distsens.samplers.whitened.metric import Metric, refitted_metric, unit_metric
from distsens.samplers.whitened.regression import RegressionShaper
from distsens.samplers.whitened.units import UnitTarget


def test_the_correlation_chart_knows_its_inverse_and_its_jacobian():
    chart = CorrelationChart(np.sin(np.arange(6.0)), centring := np.eye(3) + np.eye(3, k=1), np.linalg.inv(centring))
    point, entries = np.cos(np.arange(6.0)), jax.jacfwd(lambda at: symmetric.pack(chart.constrain(at)[0]))
    (value, log_jacobian), jacobian = kernel(lambda at: (chart.constrain(at), entries(at)))(point)
    np.testing.assert_allclose(chart.locate(np.asarray(value)), point, atol=1e-9)
    np.testing.assert_allclose(chart.locate(np.array([value, value])), [point, point], atol=1e-9)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1])


def test_a_refitted_metric_makes_skewed_and_correlated_draws_standard():
    rng = np.random.default_rng(0)
    points = np.log(rng.gamma(1.0, size=(4, 1000, 1))) * [1, 0] + rng.normal(size=(4, 1000, 2)) @ [[0.2, 3], [0, 1]]
    metric = refitted_metric(unit_metric(2), points, np.zeros_like(points))
    standard = metric.locate(points.reshape(-1, 2))
    np.testing.assert_allclose(np.cov(standard.T), np.eye(2), atol=0.1)
    assert abs(np.mean((standard[:, 0] - standard[:, 0].mean()) ** 3)) < 0.3  # it was −1.1

    def log_density(at):
        point, log_jacobian = metric.point(at[:, None])
        return log_jacobian[0] + jnp.sin(point).sum(), point[:, 0]

    gradient, point = map(np.asarray, kernel(jax.grad(log_density, has_aux=True))(standard[0]))
    np.testing.assert_allclose(point, points[0, 0])
    np.testing.assert_allclose(metric.in_points(point[None], gradient[None])[0], np.cos(point))


def test_the_density_of_a_dilated_and_corrected_frame_is_the_models_with_the_jacobian_of_the_whole_map():
    rng = np.random.default_rng(0)
    row = np.arange(60)
    data = {"y": rng.poisson(3, 60), "x": rng.normal(size=60), "t": row % 6, "site": row // 20, "h": row % 7}
    job = read_job({"model": {"formula": "y ~ x + ar1(t + 0 | site) + (1 | h)", "family": "negbinomial"}})
    problem = build_problem(job, data)
    model = rowwise(problem.model, problem.fitted)
    shaper = RegressionShaper(model, 1)
    values = model.starts()[0]
    coordinates = centred_at(model, values)
    size = coordinates.size
    shape = shaper.shape(coordinates, Average(np.zeros(size), values, np.zeros(25), {}), anchored=True)[0]
    dilation = np.full(size + 1, 0.4)
    dilation[coordinates.positions["coef"]] = 0
    correction = Metric(*rng.uniform(0.5, 1, (2, 25)), None, rng.uniform(-0.5, 0.5, 25), 3.0)
    frame = Frame(coordinates, unit_metric(size), shape, np.zeros(0), np.zeros(0), dilation, correction)

    def placed(position):
        log_density, values, effects = jax.tree.map(
            lambda one: one[..., 0], frame.place(shaper.target, position[:, None])[0]
        )
        everything = jnp.concatenate([effects, *map(jnp.ravel, values.values())])
        return everything, log_density - model.joint(values, effects)

    with_jacobian = kernel(jax.jacrev(placed, has_aux=True), QUICK_TO_COMPILE | {"xla_backend_optimization_level": 0})
    jacobian, log_jacobian = with_jacobian(rng.normal(0, 0.5, 25 + size))
    assert log_jacobian + correction.log_volume == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-8)


def test_a_correction_brings_a_normal_near_to_the_log_of_a_gamma_variate():
    shape = 20
    draws = np.sqrt(shape) * np.log(np.random.default_rng(0).gamma(shape, size=(1, 100)) / shape)
    gradients = np.sqrt(shape) * -np.expm1(draws / np.sqrt(shape))
    correction = fitted_correction(residual_sums(draws, gradients))
    normal = np.array([-2.0, -1, 0, 1, 2])
    quantiles = np.sqrt(shape) * np.log(special.gammaincinv(shape, special.ndtr(normal)) / shape)
    corrected = correction.point(normal[None])[0][0]
    assert np.all(np.abs(corrected - quantiles) < np.abs(normal - quantiles) / 3)  # it is right to first order
    np.testing.assert_allclose(correction.locate(corrected[:, None])[:, 0], normal, atol=1e-12)


@pytree
class Walled:
    """The log of a gamma variate, stretched: a long tail on one side, and on the other a wall."""

    layout = Layout((Vector("x", ("a",)),))
    groups, has_many_rows = (), False

    def joint(self, values, effects):
        return jnp.sum(0.25 * 6 * values["x"] - jnp.exp(6 * values["x"]))


def test_trajectories_that_are_tried_again_with_shorter_steps_leave_the_density_alone():
    frame = Frame(
        Coordinates({"x": VectorChart(np.zeros(1), None)}), unit_metric(1), None, np.zeros(0), np.zeros(0), np.zeros(2)
    )
    dynamics, rng = Dynamics(UnitTarget(Walled(), 0, 8), frame), np.random.default_rng(0)
    sweeps = dynamics.advance(dynamics.team_at(np.zeros((8, 1))), 1500, Tuning(1.0, 1.8), rng)[1]
    assert sweeps.gradients.min() > 4 * 1500 and not sweeps.divergences.any()  # a first try has at most 3 steps
    logs = 6 * sweeps.point
    for series, expected in [(logs, special.digamma(0.25)), (1.0 * (logs > 0), special.gammaincc(0.25, 1))]:
        assert abs(series.mean() - expected) < 4 * series.std() / np.sqrt(mean_ess(series)[0])


def test_nested_rhat_passes_short_chains_but_not_a_family_apart_or_a_drift():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(32, 40, 1)) + 0.2 * rng.normal(size=(32, 1, 1))
    assert mixing(draws, 8).rhat < LARGEST_RHAT < mixing(draws).rhat
    assert mixing(draws + 0.6 * (np.arange(32) < 8)[:, None, None], 8).rhat > LARGEST_RHAT
    assert mixing(draws + np.linspace(0, 1, 40)[:, None], 8).rhat > LARGEST_RHAT


@pytest.mark.parametrize(("log_mass", "place", "verdicts"), [(-1, 1.5, []), (-3, 8, ["doubtful"]), (-20, 8, ["ok"])])
def test_a_mode_is_flagged_if_it_is_heavy_and_outside_the_draws(log_mass, place, verdicts):
    draws = Draws(np.random.default_rng(0).normal(size=(4, 250, 1)), np.array([1000.0]))
    checks = check_other_modes(np.array([0, log_mass]), np.array([[0], [place]]), draws, ["x"], rough=True)
    assert [check.verdict for check in checks] == verdicts


@pytest.mark.parametrize("visits", [[1, 1, 1, 1], [70, 0, 0, 0]])
def test_a_far_mode_is_not_excused_by_a_few_visits(visits):
    chains = np.random.default_rng(0).normal(size=(4, 2500, 1))
    for chain, count in zip(chains, visits, strict=True):
        chain[:count] += 30
    draws = Draws(chains, np.array([1e4]))
    (check,) = check_other_modes(np.log([1, 0.002]), np.array([[0], [30]]), draws, ["x"], rough=True)
    assert check.verdict == "doubtful"
