"""Constrained effects and mixtures: their densities against sums by hand, and what is refused."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import distsens
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.models.terms.base import SHARED
from distsens.numerics.checks.chains import mixing
from distsens.samplers.diagnostics.mixtures import check_same_mixture

FORMULA = "chosen ~ size * income - income + price + price:income + (size + price | household)"
HOUSEHOLDS = 20


def survey():
    rng, (household, task, place) = np.random.default_rng(0), np.indices((HOUSEHOLDS, 4, 3)).reshape(3, -1)
    columns = {"size": rng.choice([*"ABCD"], len(task)), "price": rng.uniform(1, 3, len(task))}
    columns |= {"income": rng.normal(1, 1, HOUSEHOLDS)[household], "chosen": 1 * (place == task % 3)}
    return pd.DataFrame(columns | {"household": household, "task": task})


def model_of(formula=FORMULA, data=None, **keys):
    job = read_job({"model": {"kind": "choice", "formula": formula, "task": "task"} | keys})
    return build_problem(job, survey() if data is None else data).model


@pytest.mark.parametrize(
    ("order", "steps"),
    [
        ("ABCD", ["size[T.B]", "size[T.C]-size[T.B]", "size[T.D]-size[T.C]"]),
        ("CDAB", ["size[T.D]-size[T.C]", "-size[T.D]", "size[T.B]"]),
        ("DB", ["size[T.B]-size[T.D]"]),
    ],
)
def test_the_likelihood_is_that_of_exponentials_added_up_by_hand(order, steps):
    data, model = survey(), model_of(negative="price", ordered={"size": [*order]})
    rng, fixed, varying = np.random.default_rng(1), model.layout.blocks[0].terms, model.groups[0].terms
    coef, effects = rng.normal(0, 0.5, len(fixed)), rng.normal(0, 0.5, (HOUSEHOLDS, len(varying)))

    def total(name):
        slope = coef[fixed.index(f"{name}:income")] * data["income"]
        return (coef[fixed.index(name)] + slope + effects[data["household"], varying.index(name)]).to_numpy()

    heights = np.cumsum([np.zeros(len(data)), *(np.exp(total(f"log({step})")) for step in steps)], axis=0)
    heights += -heights[order.index("A")] if "A" in order else total(f"size[T.{order[0]}]")
    levels = {level: total(f"size[T.{level}]") for level in "BCD" if level not in order} | dict(
        zip(order, heights, strict=True)
    )
    utility = sum((data["size"] == level) * height for level, height in levels.items())
    utility -= np.exp(total("log(-price)")) * data["price"]
    expected = special.log_softmax(utility.to_numpy().reshape(-1, 3), axis=1).ravel() @ data["chosen"]
    found = model.regression.log_likelihood(model.rows, model.distribution({"coef": coef}, effects.ravel()))
    assert found == pytest.approx(expected, rel=1e-12)


def test_the_default_prior_of_a_log_follows_the_units_of_its_column():
    first, second = (model_of(data=survey().eval(f"price = {k} * price"), negative=["price"]) for k in (1, 100))
    at = first.layout.blocks[0].terms.index("log(-price)")
    assert first.priors["coef"].mean[at] - second.priors["coef"].mean[at] == pytest.approx(np.log(100))
    np.testing.assert_allclose(first.priors["cov"].hyperparameters(), second.priors["cov"].hyperparameters())


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        (FORMULA, {"negative": ["prise"]}, "not a column.*price"),
        (FORMULA, {"negative": ["price"], "positive": ["price"]}, "in two constraints"),
        (FORMULA, {"ordered": {"size": ["A", "E"]}}, "has no level"),
        (FORMULA, {"ordered": {"size": ["A", "B", "A"]}}, "a level twice"),
        (FORMULA, {"components": 3}, "too few for 3 components"),
        ("chosen ~ size + price + (size | household)", {"negative": ["price"]}, "must vary by household"),
        ("chosen ~ size * price + (price | household)", {"negative": ["price"]}, "could undo that"),
        ("chosen ~ price + I(price^2) + (price | household)", {"negative": ["price"]}, "could undo that"),
        ("chosen ~ price + price:task + (price | household)", {"negative": ["price"]}, "could undo that"),
        ("chosen ~ size + size:price + (size | household)", {"positive": ["size"]}, "could undo that"),
        ("chosen ~ price + log(price) + (log(price) | household)", {"negative": ["log(price)"]}, "could undo that"),
        ("chosen ~ price + (price + price:income | household)", {"negative": ["price"]}, "could undo that"),
        ("chosen ~ C(size, sum) + (C(size, sum) | household)", {"ordered": {"size": [*"AB"]}}, "usual coding"),
        ("chosen ~ price + (size + price | household)", {"components": 2}, "every effect needs a mean"),
        ("chosen ~ size + price + (size + price || household)", {"components": 2}, "exactly one unit term"),
    ],
)
def test_what_cannot_be_constrained_or_mixed_is_refused(formula, keys, message):
    with pytest.raises(distsens.InputError, match=message):
        model_of(formula, **keys)


def test_a_mixture_has_the_stated_mean_and_covariance_and_the_density_of_its_parts():
    model, rng = model_of(components=2), np.random.default_rng(2)
    term, cov = model.terms[0], stats.wishart.rvs(6, np.eye(4), random_state=rng)
    values = {"coef": np.zeros(8), "cov": cov, SHARED: rng.normal(0, 0.4, term.group.shared)}
    weights, means, spreads = (part[0] for part in term.normal_components({k: v[None] for k, v in values.items()}))
    covariances, effects = spreads @ spreads.mT, rng.normal(size=(HOUSEHOLDS, 4))
    np.testing.assert_allclose(weights @ means, 0, atol=1e-12)
    np.testing.assert_allclose(np.tensordot(weights, covariances + means[:, :, None] * means[:, None], 1), cov)
    densities = [stats.multivariate_normal(*part).pdf(effects) for part in zip(means, covariances, strict=True)]
    found = term.log_density(values, {}, jnp.asarray(effects)) - term.log_shape_prior(values[SHARED])
    assert found == pytest.approx(np.log(weights @ densities).sum())


def test_chains_that_found_different_mixtures_are_flagged():
    rng = np.random.default_rng(3)
    shapes, means = rng.normal(size=(4, 500, 4)), rng.normal(0, 0.05, (4, 30))

    def verdicts():
        return [check.verdict for check in check_same_mixture(mixing(shapes), ("price",), means, np.ones((4, 30)))]

    assert verdicts() == ["ok", "ok"]
    shapes[0, :, 2] += 1
    means[1, 7] += 2
    assert verdicts() == ["doubtful", "doubtful"]
