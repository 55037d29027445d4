"""Rows that are normal given the population, against their joint density, which is a parabola in the effects."""

import numpy as np
import pytest
import scipy.linalg

from distsens.latent.gaussian.innovations import InnovationElimination
from distsens.models.protocols import effect_count, log_prior
from distsens.models.regression import points_last
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.trees import tree_map, with_spare_axes
from tests.helpers import model_of

ROW = np.arange(48)
NOISE = np.random.default_rng(0).normal(size=(4, len(ROW)))
DATA = {"unit": ROW // 4, "herd": ROW // 16, "rater": ROW % 5, "x": NOISE[0], "o": NOISE[1] / 3, "w": ROW % 3}
DATA |= {"time": ROW % 4 + ROW % 4 // 3, "y": 3 + NOISE[0] + NOISE[2], "z": np.exp(NOISE[2] + NOISE[3])}
PRIORS = {name: {"dist": "normal", "mean": 1, "sd": 1} for name in "abk"}
CURVE = "~ a * exp(-k * x) - b / (1 + k^2)"
MODELS = {
    "serial": ("y ~ x + offset(o) + (x | unit) + (1 | herd) + ar(time, unit)", {}),
    "serial and smooth": ("y ~ s(x, k = 4) + (1 | unit) + ar(time, unit)", {}),
    "several": (
        "bf(y ~ x + (x | p | unit) + (1 | rater)) + bf(z ~ (1 | p | unit))",
        {"family": ["gaussian", "lognormal"]},
    ),
    "independent": ("mvbind(y, z) ~ offset(o) + (1 | herd) + (1 | unit)", {"rescor": False}),
    "curve": (
        f"y | weights(w) {CURVE}",
        {"nonlinear": {"a": "~ (1 | p | unit) + (1 | herd)", "b": "~ (1 | rater)", "k": "~ o"}, "dispersion": "~ x"},
    ),
}


def model_and_values(name):
    formula, keys = MODELS[name]
    model = model_of(DATA, formula, PRIORS if "nonlinear" in keys else {}, **keys)
    assert isinstance(model.integrator, InnovationElimination)
    return model, {key: 1.1 * np.asarray(value) + 0.02 for key, value in model.starts()[0].items()}


def parabola(model, values):
    """The height, slope and curvature of the log likelihood where the effects are zero, by exact differences."""
    count = effect_count(model)
    moves = np.eye(count + 1, count, -1)
    effects = (moves[:, None] + moves).reshape(-1, count).T
    ends = np.cumsum([group.units * len(group.terms) for group in model.groups])
    in_rows = [
        of_term.reshape(group.units, len(group.terms), 1, -1)[codes].transpose(1, 2, 0, 3)
        for of_term, group, codes in zip(np.split(effects, ends), model.groups, model.codes, strict=False)
    ]
    rows = with_spare_axes(model.rows, 1)
    at_point = points_last(tree_map(lambda value: value[None], values), 3)
    heights = model.regression.log_likelihood(rows, model.regression.distribution(at_point, rows, in_rows))
    rises = heights.reshape(count + 1, -1) - heights[0]
    curvature = rises[1:, :1] + rises[:1, 1:] - rises[1:, 1:]
    return heights[0], rises[0, 1:] + np.diag(curvature) / 2, curvature


@pytest.mark.parametrize("name", MODELS)
def test_the_effects_are_integrated_out_exactly(name):
    model, values = model_and_values(name)
    height, slope, curvature = parabola(model, values)
    of_terms = [np.kron(np.eye(term.group.units), term.prior(values)[0].covariance) for term in model.terms]
    prior = scipy.linalg.block_diag(*of_terms)
    covariance = np.linalg.inv(curvature + np.linalg.inv(prior))
    log_volume = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(prior)[1]
    expected = model.constant + log_prior(model, values) + height + (slope @ covariance @ slope + log_volume) / 2
    count = len(slope)
    batch = tree_map(lambda value: np.stack([value] * count), values)
    np.testing.assert_allclose(model.collapsed(batch, np.zeros((count, 0)))[0], expected, rtol=1e-9)
    means, variances = model.integrator.effect_moments(model, batch, None)
    np.testing.assert_allclose([means[0], variances[0]], [covariance @ slope, np.diag(covariance)], atol=1e-9)
    root = model.integrator.effect_draw(model, batch, None, np.eye(count)) - means
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-9)


@pytest.mark.integration
def test_a_kernel_gives_the_same_density():
    model, values = model_and_values("several")
    in_a_kernel = kernel(lambda model, values: model.collapsed(values, np.zeros(0))[0])(model, values)
    assert in_a_kernel == pytest.approx(model.collapsed(values, np.zeros(0))[0], rel=1e-12)


@pytest.mark.parametrize(
    ("formula", "keys"),
    [
        (f"y {CURVE}", {"nonlinear": {"a + b": "~ 1", "k": "~ (1 | unit)"}}),
        ("y ~ a * b * x + k", {"nonlinear": {"a + b": "~ (1 | unit)", "k": "~ 1"}}),
        ("y ~ pmax(a, x) + x / b + k", {"nonlinear": {"a": "~ (1 | unit)", "b + k": "~ 1"}}),
        (f"y {CURVE}", {"nonlinear": {"a + b + k": "~ 1"}, "dispersion": "~ (1 | unit)"}),
        (f"y | cens(w == 0) {CURVE}", {"nonlinear": {"a": "~ (1 | unit)", "b + k": "~ 1"}}),
        ("mvbind(y, z) ~ (1 | unit)", {"family": ["gaussian", "student"]}),
    ],
)
def test_other_rows_are_left_to_quadrature(formula, keys):
    assert model_of(DATA, formula, PRIORS if "nonlinear" in keys else {}, **keys).integrator.dimensions
