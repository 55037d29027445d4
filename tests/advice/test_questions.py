"""The advice in each refusal of a question is followed, and then the question is answered."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import distsens
from distsens import InputError, derive, effects, means, predict, shares, whatif
from distsens.inputs.job.reader import read_job
from distsens.posterior.questions.misfit import checks
from distsens.posterior.questions.residuals import Axis, Residuals
from tests.advice.test_jobs import DATA, job, said
from tests.posterior.questions.test_choice import PEOPLE, PRODUCTS
from tests.posterior.questions.test_choice import run as study  # noqa: F401

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("ignore::UserWarning")]
ROW = {"x": [1.0], "w": [0.0], "f": ["a"], "two": ["cat"], "day": ["2020-01-02"], "unit": [1]}


@pytest.fixture(scope="module")
def run():
    formula = "y ~ x + I(w > 0) + f + two + as.numeric(day) + (1 | unit)"
    return distsens.fit(DATA, formula, priors={"coef": {"dist": "normal", "sd": {"x": 2}}}, workers=0, draws=200)


def plot(run, column, **options):
    return distsens.plots.effect(run, column, figure=Figure(), **options)


def call(function, *arguments, **options):
    return lambda run: function(run, *arguments, **options)


OF_A_REGRESSION = [
    (
        call(effects, "x", balanced=True, units="fitted"),
        '"typical"',
        call(effects, "x", balanced=True, units="typical"),
    ),
    (call(effects, "x", pairwise=True), "give its `values`", call(effects, "x", pairwise=True, values=[0, 1, 2])),
    (call(effects, "f", at={"f": "a"}), "Give its `values` instead", call(effects, "f", values=["b", "a"])),
    (call(effects, "x", values=[1]), "Give another", call(effects, "x", values=[1, 2])),
    (call(effects, "w"), "Give two `values`", call(effects, "w", values=[-1, 1])),
    (call(effects, "unit"), "give it as `by`", call(means, by="unit")),
    (call(effects, "x", scale="category"), '"link"', call(effects, "x", scale="link")),
    (call(effects, "x", at=[1]), 'at={"price": [1, 2]}', call(effects, "x", at={"x": [1, 2]})),
    (call(effects, "x", width=95), "give 0.95", call(effects, "x", width=0.95)),
    (call(means, at={"x": []}), "Give at least one", call(means, at={"x": [1]})),
    (call(means, at={"x": "high"}), "Give a number", call(means, at={"x": 1})),
    (call(means, at={"day": "soon"}), "Give a date like 2020-12-31", call(means, at={"day": "2020-12-31"})),
    (call(means, at={"f": "A"}), "Did you mean 'a'", call(means, at={"f": "a"})),
    (call(plot, "x", by="unit"), "Shorten `by`", call(plot, "x", by="f")),
    (call(predict, ROW, weights=[1, 2]), "one a row", call(predict, ROW, weights=[1])),
    (call(predict, ROW, weights=[0]), "Correct them", call(predict, ROW, weights=[1])),
    (call(predict, ROW | {"g": [None]}, by="g"), "Fill it in", call(predict, ROW | {"g": ["north"]}, by="g")),
    (call(predict, ROW | {"day": [43832]}), "Write it as it was there", call(predict, ROW)),
    (call(derive, 1), '"exp(coef[x])"', call(derive, "exp(coef[x])")),
    (call(derive, "log(coef[x])"), "need values above zero", call(derive, "log(-coef[x])")),
    (call(whatif, {"coef": 1}), "Give a table with a dist", call(whatif, {"coef": {"dist": "normal", "sd": 5}})),
    (
        lambda run: whatif(run, of=effects(run, "x")),
        "draws=True",
        lambda run: whatif(run, of=effects(run, "x", draws=True)),
    ),
    (
        lambda run: whatif(run, {"coef.sd[x]": 1}, of=effects(run, "x", draws=True), refit=True, workers=0),
        "ask the result's `refit`",
        lambda run: effects(whatif(run, {"coef.sd[x]": 1}, refit=True, workers=0).refit, "x"),
    ),
    (call(whatif, refit=True), "as in --set coef.sd=1", call(whatif, {"coef.sd": 1}, refit=True, workers=0)),
    (call(distsens.kfold, 1), "Give a whole number from 2", call(distsens.kfold, 2, workers=0)),
    (call(distsens.compare), "Give two or more", lambda run: distsens.compare(run, run)),
]
CURVE = {"price": [1, 2]}
OF_A_CHOICE = [
    (call(effects, "price"), "Use `derive`", call(derive, "2 * coef[price]")),
    (call(shares, PRODUCTS[:1]), "Add what it competes with", call(shares, PRODUCTS[:2])),
    (call(shares, PRODUCTS.assign(price=[1, 2, None])), "Give every product a value", call(shares, PRODUCTS)),
    (call(shares, PRODUCTS, curve=CURVE), "Give both", call(shares, PRODUCTS, curve=CURVE, product="ours")),
    (
        call(shares, PRODUCTS, against=PRODUCTS, elasticities="price"),
        "one of",
        call(shares, PRODUCTS, against=PRODUCTS),
    ),
    (
        call(shares, PRODUCTS, elasticities="brand"),
        "shares along a curve",
        call(shares, PRODUCTS, curve={"brand": ["A", "B"]}, product="ours"),
    ),
    (
        call(shares, PRODUCTS, households=PEOPLE),
        "Name a column",
        call(shares, PRODUCTS, households=PEOPLE, weights="weight"),
    ),
]


def assert_followed(run, before, advice, after):
    with pytest.raises(InputError, match=re.escape(advice)):
        before(run)
    assert after(run)


@pytest.mark.parametrize("case", OF_A_REGRESSION, ids=lambda case: case[1])
def test_advice_on_questions_to_a_regression(run, case):
    assert_followed(run, *case)


@pytest.mark.parametrize("case", OF_A_CHOICE, ids=lambda case: case[1])
def test_advice_on_questions_to_a_choice_study(study, case):  # noqa: F811
    assert_followed(study, *case)


def test_a_level_that_the_fit_never_saw_gets_the_nearest(run):
    for ask in (call(effects, "two", values=["cat", "dgo"]), call(predict, ROW | {"two": ["dogs"]})):
        with pytest.raises(InputError, match="Did you mean 'dog'"):
            ask(run)


def test_dates_may_be_the_values_of_a_trend(run):
    found = effects(run, "day", values=["2020-01-01", np.datetime64("2020-01-03")], draws=True)
    np.testing.assert_allclose(found["draws"][0].as_py(), 2 * run.draws["coef[as.numeric(day)]"].to_numpy(), atol=1e-9)
    assert found["contrast"][0].as_py() == "2020-01-03 - 2020-01-01"


MODELS = [
    *(job("size ~ x", family=family) for family in ("gaussian", "student_t", "lognormal", "gamma", "weibull")),
    *(
        job("k ~ x", family=f"{prefix}{family}")
        for prefix in ("", "zero_inflated_", "hurdle_")
        for family in ("poisson", "negbinomial1")
    ),
    *(job("k | trials(n) ~ x", family=family) for family in ("binomial", "beta_binomial", "zero_inflated_binomial")),
    job("n ~ x", family="truncated_poisson"),
    job("share ~ x", family="beta"),
    job("y | se(size) ~ x"),
    job("y | cens(z) ~ x"),
    job("I(y * z) ~ x", family="tobit", lower=0),
]


@pytest.mark.parametrize(("tables", "columns"), MODELS, ids=lambda value: str(value.get("model", "")))
def test_every_remedy_for_a_misfit_is_a_job_that_is_accepted(tables, columns):
    """The residuals are made to fail every check."""
    spec, x = read_job(tables), DATA["x"]
    family = spec.model.response_family
    posterior = SimpleNamespace(fitted=SimpleNamespace(regression=SimpleNamespace(family=family)), job=spec)
    scores = np.random.default_rng(0).normal(size=len(x)) * np.exp(1 + 2 * x)
    zeros = np.full((1, len(x)), 1e-6) if family.discrete else None
    counts = DATA.get(spec.model.formula[0], x)
    found = Residuals(posterior, DATA["row"], counts, x, scores, scores[None], zeros, [Axis("x", x)])
    text = " ".join(finding.finding for finding in checks(found))
    remedies = [{key: value} for key, value in re.findall(r'(family|zero|dispersion) = "([^"]+)"', text)]
    if "a unit for each row" in text:
        remedies.append({"formula": tables["model"]["formula"] + " + (1 | row)"})
    if 'censored = "COLUMN" in place of lower' in text:
        remedies[0] |= {"lower": None, "censored": "z"}
    assert remedies
    for remedy in remedies:
        accepted, message = said({"model": tables["model"] | remedy}, columns)
        assert accepted, f"{text} {message}"
