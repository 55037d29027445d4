"""Densities against NumPyro's distributions, and quadrature against plain grids."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import special, stats

from distsens import InputError
from distsens.inputs.job.reader import read_job
from distsens.latent.forms import choose as forms
from distsens.latent.forms.kinds import build_problem
from distsens.latent.moments import effect_moments
from distsens.latent.quadrature.buckets import COMPILING_IN_CELLS, lay_out, plan_buckets
from distsens.latent.sources import integrated_effects, places_of
from distsens.numerics.streams import Stream
from tests import peers
from tests.helpers import model_of

COV = np.array([[0.6, 0.2], [0.2, 0.4]])
VALUES = {"coef": np.array([0.3, -0.4]), "cov": COV}
LOG_PRIOR = stats.norm.logpdf(VALUES["coef"], 0, 2).sum() + stats.invwishart.logpdf(COV, 7, 1.5 * np.eye(2))


def built(keys, formula=peers.FORMULA):
    data = peers.simulate(keys)
    return data, model_of(data, formula, peers.priors_of(keys), **keys)


@pytest.mark.parametrize("keys", peers.MODELS.values(), ids=peers.MODELS)
def test_joint_density_keeps_every_constant(keys):
    data, model = built(keys)
    effects = np.random.default_rng(0).normal(size=(24, 3))
    values, shape, expected = VALUES, None, LOG_PRIOR + stats.multivariate_normal.logpdf(effects[:, :2], cov=COV).sum()
    if keys.get("dispersion"):
        shape = np.exp(effects[data["unit"], 2])
        expected += np.sum(stats.gamma.logpdf(np.exp(effects[:, 2]), 4) + effects[:, 2])
    elif name := peers.DISPERSIONS.get(keys["family"]):
        values, shape = VALUES | {name: np.float64(2.5)}, 2.5
        expected += stats.gamma.logpdf(2.5, 4)
    totals = (VALUES["coef"] + effects[:, :2])[data["unit"]]
    expected += peers.log_likelihood(keys, data, data["o"] + totals[:, 0] + totals[:, 1] * data["x"], shape)
    found = jax.jit(model.joint)(values, effects[:, : len(model.groups[0].terms)].ravel())
    assert float(found) == pytest.approx(float(expected), rel=1e-7)  # NumPyro's log beta has seven digits


def test_choice_density_with_ragged_tasks():
    data, effects = peers.choices(), np.random.default_rng(0).normal(size=(30, 2))
    spec = {"kind": "choice", "formula": "chosen ~ price + brand + (price + brand | person)", "task": "task"}
    model = build_problem(read_job({"model": spec, "priors": peers.PRIORS}), data).model
    utility = np.sum(
        (VALUES["coef"] + effects)[data["person"]] * np.column_stack([data["price"], data["brand"]]), axis=1
    )
    expected = utility @ data["chosen"] - np.log(np.bincount(data["set"], np.exp(utility))).sum()
    expected += LOG_PRIOR + stats.multivariate_normal.logpdf(effects, cov=COV).sum()
    assert float(jax.jit(model.joint)(VALUES, effects.ravel())) == pytest.approx(expected, rel=1e-12)


@pytest.mark.integration
@pytest.mark.parametrize("rows", ["unequal", "one a unit"])
def test_quadrature_moments_and_draws_against_a_grid(rows):
    data = peers.simulate({"family": "poisson"})
    if rows == "one a unit":
        data = {name: column[np.unique(data["unit"], return_index=True)[1]] for name, column in data.items()}
    model = model_of(data, peers.FORMULA, peers.PRIORS, family="poisson")
    assert model.integrator.dimensions == (2 if rows == "unequal" else 1)
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 201)] * 2), axis=-1).reshape(-1, 2)
    totals = VALUES["coef"] + grid
    terms = stats.poisson.logpmf(data["y"], np.exp(data["o"] + totals[:, :1] + totals[:, 1:] * data["x"]))
    log_p = terms @ np.eye(24)[data["unit"]] + stats.multivariate_normal.logpdf(grid, cov=COV)[:, None]
    weights = special.softmax(log_p, axis=0)
    mean = weights.T @ grid
    sd = np.sqrt(weights.T @ grid**2 - mean**2)

    exact = LOG_PRIOR + np.sum(special.logsumexp(log_p, axis=0) + 2 * np.log(0.05))
    collapsed = jax.jit(lambda model: model.collapsed(VALUES, np.zeros(0))[0])
    errors = [abs(float(collapsed(model.refined(level))) - exact) for level in (0, 2, 5)]
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1e-6
    assert float(collapsed(model.anchored(VALUES))) == pytest.approx(float(collapsed(model)), abs=1e-5)

    draws = np.tile(model.layout.report(VALUES), (4000, 1))
    for number in range(model.integrator.chunk_count):
        found = effect_moments(model.refined(2), draws[:1], number)
        assert np.all(np.abs([found.mean - mean[found.unit], found.sd - sd[found.unit]]) < 0.005 * sd[found.unit])
        units = found.unit
        (places,) = places_of(model.groups, [units])
        drawn = integrated_effects(model).draw(places.ravel(), draws, Stream(0)).reshape(*places.shape, -1)
        z = (drawn - mean[units, :, None]) / sd[units, :, None]
        assert np.abs(z.mean(axis=2)).max() < 4.5 / np.sqrt(4000)
        assert np.all(np.abs((z**2).mean(axis=2) - 1) < 4.5 * (z**2).std(axis=2) / np.sqrt(4000))


def test_buckets_waste_little_and_hold_every_row_once():
    sizes = np.append(np.random.default_rng(0).geometric(0.1, 5000), 50_000)
    codes = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    laid_out = [lay_out(shape, codes) for shape in plan_buckets(sizes, np.minimum(sizes, 2))]
    finer = [lay_out(shape, codes) for shape in plan_buckets(sizes, np.minimum(sizes, 2), overhead=2000)]
    assert len(finer) <= 10 and sum(rows.size for _, rows in finer) < 1.5 * len(codes)
    ours, theirs = (sum(rows.size + COMPILING_IN_CELLS for _, rows in plan) for plan in (laid_out, finer))
    assert ours < theirs  # once compiling each bucket is counted
    real = [rows[(rows >= 0) & (units[:, None] >= 0)] for units, rows in laid_out]
    np.testing.assert_array_equal(np.sort(np.concatenate(real)), np.arange(len(codes)))
    assert all(np.all((codes[rows] == units[:, None]) | (rows < 0) | (units[:, None] < 0)) for units, rows in laid_out)


@pytest.mark.parametrize(
    ("keys", "y", "message"),
    [
        ({"family": "poisson"}, [1, -2, 0, 1], "row 2, 'y' has the value -2, but a poisson"),
        ({"family": "negbinomial"}, [1, 2, 0.5, 1], "row 3.*whole number"),
        ({"family": "bernoulli"}, [1, 0, 1, 2], "row 4.*0 or 1"),
        ({"family": "binomial", "trials": "n"}, [1, 4, 1, 2], "row 2, 'y' has the value 4 in 3 trials"),
        ({"family": "binomial", "trials": "x"}, [0, 0, 0, 0], "row 1, the number of trials is 0.5"),
        ({"family": "binomial"}, [0, 2, 0, 1], "needs its trials"),
        ({"family": "gamma"}, [0, 1, 1, 1], "row 1.*above zero"),
        ({"kind": "choice", "task": "t"}, [1, 0, 0, 0], "Task 'b', which starts at the data, row 3, has no choice"),
        ({"kind": "choice", "task": "t"}, [1, 1, 0, 1], "row 1, has 2 choices"),
    ],
)
def test_an_impossible_response_is_named_by_its_row(keys, y, message):
    with pytest.raises(InputError, match=message):
        model_of({"y": y, "x": [0.5, 1, 2, 4], "n": [3] * 4, "t": list("aabb")}, "y ~ x", **keys)


def test_a_choice_needs_columns_that_vary_in_a_task_and_loses_whole_tasks():
    data = peers.choices()
    with pytest.raises(InputError, match="'income' never varies within a task"):
        model_of(data, "chosen ~ price + income + (price | person)", kind="choice", task="task")
    chosen = np.argmax(data["chosen"])
    data["price"][chosen] = np.nan
    job = read_job({"model": {"kind": "choice", "formula": "chosen ~ price", "task": "person:task"}})
    assert build_problem(job, data).data.dropped == np.sum(data["set"] == data["set"][chosen])


def test_cbind_and_yes_or_no_are_other_spellings():
    data, model = built(peers.MODELS["binomial"])
    other = model_of(data, peers.FORMULA.replace("y ~", "cbind(y, n - y) ~"), peers.PRIORS, family="binomial")
    jax.tree.map(np.testing.assert_array_equal, model, other)
    data, model = built(peers.MODELS["bernoulli"])
    other = model_of(data | {"y": np.where(data["y"], "Yes", "no")}, peers.FORMULA, peers.PRIORS, family="bernoulli")
    jax.tree.map(np.testing.assert_array_equal, model, other)


@pytest.mark.parametrize("terms", ["label + label:income", "label * income", "0 + label + income:label"])
def test_a_choices_factors_keep_a_baseline_in_interactions(terms):
    data = peers.choices()
    data["label"] = np.resize(list("abc"), len(data["price"]))
    model = model_of(data, f"chosen ~ {terms}", kind="choice", task="person:task")
    found = [sorted(term.split(":")) for term in model.layout.blocks[0].terms]
    assert found == [["label[T.b]"], ["label[T.c]"], ["income", "label[T.b]"], ["income", "label[T.c]"]]


def test_the_default_error_scale_frees_every_group():
    rng, (a, b) = np.random.default_rng(0), np.indices((12, 10)).reshape(2, -1)
    y = rng.normal(0, 5, 12)[a] + rng.normal(0, 5, 10)[b] + rng.normal(0, 0.5, 120)
    table = y.reshape(12, 10)
    squares = np.sum((table - table.mean(axis=0) - table.mean(axis=1)[:, None] + y.mean()) ** 2)
    prior = model_of({"y": y, "a": a, "b": b}, "y ~ (1 | a) + (1 | b)").priors["precision"]
    assert prior.rate / prior.shape == pytest.approx(squares / 99, rel=0.15)  # the 99 is estimated


@pytest.mark.integration
def test_wide_units_can_be_integrated_by_sobol_points(monkeypatch):
    """A Gaussian through the general path, against its closed form."""
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(5), 9)
    data = {f"x{n}": rng.normal(size=45) for n in range(6)} | {"y": rng.normal(size=45), "unit": unit}
    formula = "y ~ 1 + (x0 + x1 + x2 + x3 + x4 + x5 | unit)"
    closed = model_of(data, formula)
    monkeypatch.setattr(forms, "FORMS", [forms.by_quadrature])
    general = model_of(data, formula)
    values = closed.starts()[0]
    at_zero = jax.jit(closed.joint)(values, np.zeros(35))
    gradient, hessian = (jax.jit(d(closed.joint, 1))(values, np.zeros(35)) for d in (jax.grad, jax.hessian))
    laplace = (
        at_zero - gradient @ np.linalg.solve(hessian, gradient) / 2 - np.linalg.slogdet(-hessian / (2 * np.pi))[1] / 2
    )
    found = jax.jit(lambda model: model.collapsed(values, np.zeros(0))[0])(replace(general, priors=closed.priors))
    assert general.integrator.dimensions == 7 and float(found) == pytest.approx(float(laplace), rel=1e-9)
