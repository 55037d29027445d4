"""The advice in each refusal or note about a job or its data is followed, and the job that results is accepted."""

import numpy as np
import pandas as pd
import pytest

from distsens import InputError
from distsens.distributions.families import names
from distsens.inputs.formulas.columns import lacking
from distsens.inputs.job.reader import read_job
from distsens.runs.driver import prepare
from tests.helpers import FLAT, PROPER, panel

pytestmark = pytest.mark.integration

DATA = panel()
ROWS, X, Y, UNIT = np.arange(len(DATA["y"])), DATA["x"], DATA["y"], DATA["unit"]
DATA |= {
    "f": np.array(list("abc"))[ROWS % 3],
    "two": np.array(["cat", "dog"])[ROWS % 2],
    "z": 1 * (Y > 1),
    "k": ROWS % 4,
    "n": ROWS % 3 + 4,
    "row": ROWS,
    "year": 2000 + ROWS % 9,
    "day": np.datetime_as_string(np.datetime64("2020-01-01") + ROWS % 5),
    "code": np.where(ROWS, ROWS.astype(str), "1O"),
    "size": np.exp(Y / 3),
    "share": 1 / (1 + np.exp(-Y / 3)),
    "one": 1 + 0 * ROWS,
    "task": ROWS // 2,
    "person": ROWS // 2 % 7,
    "chosen": (ROWS + ROWS // 6) % 2,
}
CAUCHY, HALF = {"coef": {"dist": "cauchy", "scale": 1}}, {"dist": "half_normal", "scale": 1}
MAP = {"kind": "disease_map", "area": "unit"}
PLAIN_MAP = MAP | {"effects": ["unstructured"]}
WITHIN_GIBBS = {"method": "metropolis", "proposal": "within_gibbs"}
SERIES, CHOICE = {"kind": "state_space", "time": "row"}, {"kind": "choice", "task": "task"}
CROSSED, KNOWN = "y ~ x + (1 | unit) + (1 | f)", "y ~ (1 | gr(f, cov = A))"
MATRICES = {
    "good": [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]],
    "lopsided": [[1, 0.5, 0], [0.1, 1, 0], [0, 0, 1]],
    "twins": [[1, 1, 0], [1, 1, 0], [0, 0, 1]],
    "jittered": [[1.01, 1, 0], [1, 1.01, 0], [0, 0, 1.01]],
    "triangle": [[1, np.nan, np.nan], [0.5, 1, np.nan], [0, 0, 1]],
    "small": [[1, 0.5], [0.5, 1]],
}
GRAPHS = {"ring": "a,b b,c c,a", "loop": "a,b b,c c,c", "capitals": "A,B B,C", "wider": "a,b b,c c,d"}


def job(formula="y ~ x", columns=None, **keys):
    """A job's tables, and the columns that are added to the data or changed there."""
    tables = {name: keys.pop(name) for name in ("priors", "sampler", "sensitivity", "derived") if name in keys}
    return {"model": {"formula": formula, **keys}, **tables}, columns or {}


def unit_job(**keys):
    return job("y ~ x + (1 | unit)", **keys)


def prior(name, dist, **values):
    return job("y ~ x + (x | unit)", priors={name: {"dist": dist, **values}})


def iv(first_stage, **keys):
    return job(kind="iv", first_stage=first_stage, **keys)


def known(matrix):
    return job(KNOWN, matrices={"A": f"{matrix}.csv"})


def mapped(graph, formula="k ~ x + offset(log(n))", **keys):
    return job(formula, kind="disease_map", area="f", graph=f"{graph}.csv", **keys)


def with_first(column, value):
    """The column with another value in its first row."""
    return {column: [value, *DATA[column][1:].tolist()]}


# The job that draws the advice, the advice, and the job that follows it.
CASES = [
    (job("two ~ x"), "write I(two == 'dog')", job("I(two == 'dog') ~ x")),
    (job("y ~ day"), "as.numeric(day) for a trend", job("y ~ as.numeric(day)")),
    (job("y ~ day"), "factor(day) for an effect", job("y ~ factor(day)")),
    (job("y ~ code"), "use factor(code)", job("y ~ factor(code)")),
    (job("y ~ x^2"), "as in I(x^2)", job("y ~ I(x^2)")),
    (job("y ~ C(f, wedge)"), "C(f, sum)", job("y ~ C(f, sum)")),
    (job("y ~ (f || unit)"), "as in (0 + f | unit)", job("y ~ (0 + f | unit)")),
    (job("y ~ year + (year || unit)"), "with center(year)", job("y ~ center(year) + (center(year) || unit)")),
    (job("z ~ x + (1 | row)", family="bernoulli"), "Remove that unit term", job("z ~ x", family="bernoulli")),
    (job("k ~ x", family="binomial"), 'trials = "COLUMN"', job("k ~ x", family="binomial", trials="n")),
    (job("k ~ x", family="binomial"), "cbind(successes", job("cbind(k, n - k) ~ x", family="binomial")),
    (job("k ~ x", family="binomial"), "trials(n)", job("k | trials(n) ~ x", family="binomial")),
    (
        job("z ~ x", family="tobit", lower=0, upper=1),
        'link = "probit"',
        job("z ~ x", family="bernoulli", link="probit"),
    ),
    (job("k ~ x", **MAP), 'effects = ["unstructured"]', job("k ~ x", **PLAIN_MAP)),
    (job("k ~ x", **PLAIN_MAP), "offset(log(expected))", job("k ~ x + offset(log(n))", **PLAIN_MAP)),
    (job(kind="state_space"), 'add time = "COLUMN"', job(kind="state_space", time="row")),
    (unit_job(priors={"cov": HALF}), 'dist = "lkj", sd', unit_job(priors={"cov": {"dist": "lkj", "sd": HALF}})),
    (unit_job(priors={"cov": {"dist": "lkj"}}), "Add sd =", unit_job(priors={"cov": {"dist": "lkj", "sd": HALF}})),
    (job(sampler={"proposal": "within_gibbs"}), 'method = "metropolis"', job(sampler=WITHIN_GIBBS)),
    (job(sampler={"step_size": 0.1}), 'method = "hmc"', job(sampler={"step_size": 0.1, "method": "hmc"})),
    (job(priors=CAUCHY, sampler={"method": "gibbs"}), '"within_gibbs"', job(priors=CAUCHY, sampler=WITHIN_GIBBS)),
    (job("k ~ x", family="poisson", sampler={"method": "gibbs"}), 'method = "auto"', job("k ~ x", family="poisson")),
    (
        job("k ~ x", **PLAIN_MAP, priors=CAUCHY, sampler={"method": "threshold"}),
        'method = "auto"',
        job("k ~ x", **PLAIN_MAP, priors=CAUCHY),
    ),
    (
        job(priors=CAUCHY, sensitivity={"methods": ["pathwise"]}),
        'Use "score"',
        job(priors=CAUCHY, sensitivity={"methods": ["score"]}),
    ),
    (
        job(kind="state_space", sensitivity={"predict": [{"x": 1}]}),
        "Use [derived]",
        job(kind="state_space", derived={"at_one": "coef[Intercept] + coef[x]"}),
    ),
    # Columns
    (job(columns=with_first("x", "1.5 kg")), "Write numbers as 1234.5", job(columns=with_first("x", 1.5))),
    (job(columns=with_first("x", "refused")), "leave a missing one empty", job(columns=with_first("x", ""))),
    (job("y ~ t", {"t": DATA["k"].astype(str)}), "use factor(t)", job("y ~ factor(t)", {"t": DATA["k"].astype(str)})),
    (job("y ~ t", {"t": pd.to_timedelta(ROWS, "D")}), "Convert them to numbers", job("y ~ t", {"t": ROWS})),
    (job(columns={"x": [[1]] * len(X)}), "Convert it to numbers", job(columns={"x": X})),
    (job(columns={"x": 1}), "one value a row", job(columns={"x": X})),
    (job(columns={"x": X[1:]}), "Give each one value a row", job(columns={"x": X})),
    (job("y ~ f", with_first("f", "A")), "spell them the same", job("y ~ f", with_first("f", "a"))),
    (unit_job(columns={"unit": 1e17 * UNIT}), "as integers or text", unit_job(columns={"unit": 10**17 * UNIT})),
    (job("y ~ factor(day)", {"day": 43831 + ROWS % 5}), "write dates like 2020-12-31", job("y ~ factor(day)")),
    (job("y ~ day", {"day": [f"2{k}/01/2020" for k in DATA["k"]]}), "use as.numeric(day)", job("y ~ as.numeric(day)")),
    # The formula
    (job("y"), "as in y ~ x + (1 + x | unit)", job("y ~ x + (1 + x | unit)")),
    (job("y ~ x + y"), "Remove one", job()),
    (job("y ~ 0"), "Keep the intercept", job("y ~ 1")),
    (job("y ~ x +"), "Remove it, or add the term", job("y ~ x + w")),
    (job("y ~ ."), "Name each of them", job("y ~ x + w")),
    (job("y ~ (x"), "Give every ( its )", job("y ~ (x)")),
    (job("y ~ x$", {"x$": X}), "`backticks`", job("y ~ `x$`", {"x$": X})),
    (job("y ~ x w"), "Join terms with +", job("y ~ x + w")),
    (job("y ~ x + factor(one)"), "Remove it from the formula", job()),
    (job("y ~ x + I(2)"), "name a column in it", job("y ~ x + I(2 * w)")),
    (job("y ~ log(x)"), "or change the formula", job("y ~ log(x + 10)")),
    (job("y ~ x * offset(w)"), "y ~ x + offset(z)", job("y ~ x + offset(z)")),
    (job("y ~ x | unit"), "in brackets", job("y ~ x + (1 + x | unit)")),
    (job("y ~ (1 | unit + f)"), "a:b groups by the combinations", job("y ~ (1 | unit:f)")),
    (job("y ~ (1 | unit/(f/two))"), "as in a/b/c", job("y ~ (1 | unit/f/two)")),
    (job("y ~ (0 | unit)"), "(1 | unit) for an intercept", unit_job()),
    (job("y ~ x + (1 | one)"), "remove the unit term", job()),
    (job("y ~ (x + I(2 * x) | unit)"), "Remove one of those columns", job("y ~ (x | unit)")),
    (job("y ~ year + (year || unit)"), "let the effects be correlated", job("y ~ year + (year | unit)")),
    (job("y ~ poly(k, 4)"), "Lower it", job("y ~ poly(k, 3)")),
    (job("y ~ ns(k, df = 9)"), "knots = c(1, 2)", job("y ~ ns(k, knots = c(1, 2))")),
    (job("y ~ poly(x, 1.5)"), "as a whole number", job("y ~ poly(x, 2)")),
    (job("y ~ relevel(factor(k), ref = 2)"), 'ref = "2"', job('y ~ relevel(factor(k), ref = "2")')),
    (job('y ~ factor(f, levels = c("a", "b"))'), "Add it", job('y ~ factor(f, levels = c("a", "b", "c"))')),
    (job("y ~ s(x) + s(x, k = 5)"), "twice. Remove one", job("y ~ s(x, k = 5)")),
    (job("y ~ s(x):f"), "s(x, by = f)", job("y ~ f + s(x, by = f)")),
    (job("y ~ s(z)"), "without s()", job("y ~ z")),
    (
        job("y ~ factor(task) + s(x, by = factor(task))"),
        "(ns(x, df = 3) | unit)",
        job("y ~ s(x) + (ns(x, df = 3) | task)"),
    ),
    (job("y ~ ar1(year | unit)"), "ar1(time + 0 | unit)", job("y ~ ar1(year + 0 | unit)")),
    (job("y ~ ar1(one + 0 | unit)"), "Write (1 | unit)", unit_job()),
    (job('y ~ s(unit, bs = "re")'), "write (1 | unit)", unit_job()),
    (job('y ~ s(x, bs = "ps")'), "Leave bs out", job("y ~ s(x)")),
    (job("y ~ (1 | p | unit/f)"), "(1 | p | a) + (1 | q | a:b)", job("y ~ (1 | p | unit) + (1 | q | unit:f)")),
    (job(KNOWN), 'matrices = { A = "FILE" }', known("good")),
    (job("y ~ (1 | gr(f, by = two))"), "(1 | gr(species, cov = A))", known("good")),
    (job(matrices={"A": "good.csv"}), "Write (1 | gr(unit, cov = A))", known("good")),
    (known("lopsided"), "Make the two equal", known("good")),
    (known("triangle"), "on both sides of the diagonal", known("good")),
    (known("twins"), "add a little to the diagonal", known("jittered")),
    (known("small"), "Add it to the matrix", known("good")),
    # The response and its family
    (job("cbind(k, n, z) ~ x", family="binomial"), "takes two columns", job("cbind(k, n) ~ x", family="binomial")),
    (job("k | n ~ x", family="binomial"), "y | trials(n) ~ x", job("k | trials(n) ~ x", family="binomial")),
    (job("f ~ x", family="bernoulli"), "I(f == 'c')", job("I(f == 'c') ~ x", family="bernoulli")),
    (
        job("f ~ x", family="ordinal"),
        "factor(f, levels = c(",
        job("factor(f, levels = c('b', 'a', 'c')) ~ x", family="ordinal"),
    ),
    (job("f ~ x", family="ordinal"), 'family = "categorical"', job("f ~ x", family="categorical")),
    (job("y ~ x", family="ordinal"), "choose a family for numbers", job()),
    (job("f ~ x + offset(w)", family="categorical"), "Remove it", job("f ~ x", family="categorical")),
    (job("f ~ s(x)", family="categorical"), "unit terms", job("f ~ x + (1 | unit)", family="categorical")),
    (job("y ~ x", family="poisson"), "choose another family", job()),
    (
        job("I(100 * share) ~ x", family="beta"),
        "I(y / 100)",
        job("I(p / 100) ~ x", {"p": 100 * DATA["share"]}, family="beta"),
    ),
    (job("k ~ x", family="poisson", link="probit"), "Use log", job("k ~ x", family="poisson", link="log")),
    (job(family="tobit", lower=2, upper=1), "Put lower below upper", job(family="tobit", lower=-20, upper=20)),
    (job("k ~ x", family="poisson", zero="x"), 'such as "~ 1"', job("k ~ x", family="poisson", zero="~ 1")),
    (job("k ~ x", family="hurdle_poisson", zero="~ 0"), 'with "~ 1"', job("k ~ x", family="poisson", zero="~ 1")),
    (job("k ~ x", family="poisson", zero="~ ar(x)"), "Remove", job("k ~ x", family="poisson", zero="~ x")),
    (job(dispersion="x"), 'a formula: "~ x"', job(dispersion="~ x")),
    (unit_job(dispersion="unit"), '"~ 1 + (1 | unit)"', unit_job(dispersion="~ 1 + (1 | unit)")),
    (
        job("size ~ x", family="gamma", dispersion="unit"),
        "exactly one unit term",
        job("size ~ x + (1 | unit)", family="gamma", dispersion="unit"),
    ),
    (job("y | weights(n) ~ x", weights="n"), "Keep one of them", job(weights="n")),
    (job(weights="n", columns=with_first("n", -1)), "make it 0", job(weights="n", columns=with_first("n", 0))),
    (
        job(weights="size"),
        "divide them by their mean",
        job(weights="size", columns={"size": DATA["size"] / DATA["size"].mean()}),
    ),
    (job(censored_upper="n"), "needs censored", job(censored="z", censored_upper="n")),
    (job("y | cens(2 * z) ~ x"), "y | cens(c, upper)", job("y | cens(2 * z, upper) ~ x", {"upper": Y + 1})),
    (job("y | cens(one) ~ x"), "0 is an exact value", job("y | cens(z) ~ x")),
    (job("I(2 * x) ~ w + x + (1 | unit)"), "not computed from the other columns", job("I(2 * x) ~ w + (1 | unit)")),
    # Other kinds of model
    (job("chosen ~ x + person", **CHOICE), "as in price:income", job("chosen ~ x + x:person", **CHOICE)),
    (job("chosen ~ x + (1 | person)", **CHOICE), "(price | unit)", job("chosen ~ x + (x | person)", **CHOICE)),
    (job("chosen ~ x", weights="n", **CHOICE), "the same one", job("chosen ~ x", weights="person", **CHOICE)),
    (job(kind="iv"), "first_stage is missing. Add it", iv("x ~ w")),
    (iv("y ~ w"), "Let first_stage explain the endogenous", iv("x ~ w")),
    (iv("x ~ w + y"), "Remove it", iv("x ~ w")),
    (iv("x ~ 1"), "Add a column", iv("x ~ w")),
    (iv("x ~ w + (1 | unit)"), "no unit term. Remove it", iv("x ~ w")),
    (
        iv("x ~ w", priors={"coef": {"dist": "normal", "sd": [1, 2]}}),
        "Give it its own prior",
        iv("x ~ w", priors={"coef": {"dist": "normal", "sd": [1, 2]}, "first_stage": PROPER["coef"]}),
    ),
    (job("y ~ 0 + x", **SERIES), "Keep the intercept", job(**SERIES)),
    (job(**SERIES, columns={"row": ROWS // 2}), "keep one series", job(**SERIES)),
    (job(**SERIES, columns={"row": np.sqrt(ROWS)}), "Number the periods", job(**SERIES, columns={"row": ROWS + 1})),
    (job(**SERIES, columns={"row": [f"t{row}" for row in ROWS]}), "leave time out", job(kind="state_space")),
    (
        job(**SERIES, columns={"row": 200001 + ROWS // 12 * 100 + ROWS % 12}),
        "Use dates like 2020-12-31",
        job(**SERIES, columns={"row": pd.date_range("2000-01-31", periods=len(ROWS), freq="ME").astype(str)}),
    ),
    (job("k ~ x", **MAP), 'graph = "FILE"', mapped("ring")),
    (job(graph="ring.csv"), 'Add area = "COLUMN"', job(graph="ring.csv", area="f")),
    (mapped("loop"), "its own neighbour. Remove that", mapped("ring")),
    (mapped("capitals"), "Spell areas the same", mapped("ring")),
    (
        mapped("wider"),
        "a row with an empty count",
        mapped("wider", columns=with_first("f", "d") | with_first("k", None)),
    ),
    # Priors
    (prior("coef", "normal", sd=1, cov=1), "not both", prior("coef", "normal", cov=1)),
    (prior("coef", "normal", sd=[1, 2, 3]), "Give one for each", prior("coef", "normal", sd=[1, 2])),
    (prior("coef", "normal", at={"x": 1}), "Use centring", prior("coef", "normal", centring={"Intercept": {"x": 1}})),
    (prior("coef", "normal", cov=[[1, 0.5], [0, 1]]), "Make entry", prior("coef", "normal", cov=[[1, 0.5], [0.5, 1]])),
    (prior("coef", "student_t", df=1e9), "Use the normal", prior("coef", "normal")),
    (prior("cov", "inverse_wishart", df=1, scale=1), "Try 3", prior("cov", "inverse_wishart", df=3, scale=1)),
    (prior("precision", "gamma", shape=2, scale=2), "Give the rate", prior("precision", "gamma", shape=2, rate=0.5)),
    (job(priors={"coef": 10}), '{ dist = "normal", sd = 10 }', prior("coef", "normal", sd=10)),
    (job(priors={"sigma": HALF, "precision": PROPER["precision"]}), "Keep one of them", job(priors={"sigma": HALF})),
    (
        job("k ~ (1 | unit)", family="poisson", priors={"cov": FLAT["cov"]}),
        "leave it out",
        job("k ~ (1 | unit)", family="poisson"),
    ),
    (
        job("y ~ (1 | two)", priors=FLAT),
        "an inverse_wishart prior",
        job("y ~ (1 | two)", priors=FLAT | {"cov": PROPER["cov"]}),
    ),
    # Samplers and sensitivities
    (job(CROSSED, sampler={"method": "metropolis"}), 'at "auto"', job(CROSSED)),
    (job(CROSSED, sampler={"proposal": "joint"}), 'Leave proposal at "auto"', job(CROSSED)),
    (mapped("ring", sampler={"proposal": "joint"}), 'at "auto"', mapped("ring")),
    (job(sampler={"method": "metropolis", "proposal": "joint"}), "'within_gibbs'", job(sampler=WITHIN_GIBBS)),
    (job(sensitivity={"draw_jacobians": 5}), "Add it", job(sensitivity={"draw_jacobians": 5, "methods": ["pathwise"]})),
    (job(sensitivity={"predict": 1}), "[{ x = 1 }, { x = 2 }]", job(sensitivity={"predict": [{"x": 1}, {"x": 2}]})),
    (job("y ~ s(x)", sensitivity={"predict": [{"x": 1}]}), "Remove that key", job("y ~ s(x)")),
    (
        job("y ~ 1", sensitivity={"predict": [{"x": 1}]}),
        "Use [derived]",
        job("y ~ 1", derived={"a": "coef[Intercept]"}),
    ),
    (job(derived={"a": 1}), '"exp(coef[x])"', job(derived={"a": "exp(coef[x])"})),
    (job(derived={"sigma": "2 * sigma"}), "Rename it", job(derived={"twice": "2 * sigma"})),
]
# What other packages have: one function or family for each piece of advice, and a job that follows the advice.
FUNCTIONS = {
    "te": job("y ~ s(scale(x), scale(w))"),
    "gau": job("y ~ gp(x, w)"),
    "mo": job("y ~ factor(k)"),
    **dict.fromkeys(["me", "mi", "cs", "subset"], job()),
    "mmc": job("y ~ (1 + x | mm(unit, f))"),
    "cosy": unit_job(),
    **dict.fromkeys(["ma", "hetar1"], job("y ~ ar1(year + 0 | unit)")),
    "unstr": job("y ~ (0 + f | unit)"),
    "car": job(area="f", graph="ring.csv"),
    "homcs": job("y ~ (1 | unit/f)"),
    "homdiag": job("y ~ (1 | unit:f)"),
    "propto": known("good"),
    "bf": job("k ~ x", family="negbinomial", zero="~ x", dispersion="~ w"),
    "rate": job("k ~ x + offset(log(n))", family="poisson"),
}
FAMILIES = {
    "sratio": job("k ~ x", family="ordinal"),
    "xbeta": job("I(share * z) ~ x", family="ordered_beta"),
    "geometric": job("k ~ x", family="negbinomial"),
    "frechet": job("size ~ x", family="lognormal"),
    "inverse.gaussian": job("size ~ x", family="gamma"),
    "exponential": job("size ~ x", family="weibull"),
    "multinomial": job("f ~ x", family="categorical", weights="k"),
    "quasibinomial": job("k | trials(n) ~ x", family="beta_binomial"),
}
CASES += [(job(f"y ~ {name}(x)"), lacking.LACKING[name][1], after) for name, after in FUNCTIONS.items()]
CASES += [(job(family=name), names.LACKING[name][1], after) for name, after in FAMILIES.items()]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("advice")
    for name, rows in MATRICES.items():
        units = list("abc"[: len(rows)])
        pd.DataFrame(rows, units, units).to_csv(folder / f"{name}.csv")
    for name, pairs in GRAPHS.items():
        (folder / f"{name}.csv").write_text("\n".join(["from,to", *pairs.split()]))
    return folder


def said(tables, columns):
    """Whether a job is accepted, and its refusal or its notes."""
    try:
        return True, " ".join(prepare(read_job(tables), DATA | columns).problem.notes)
    except InputError as error:
        return False, str(error)


@pytest.mark.parametrize(("before", "advice", "after"), CASES, ids=[case[1] for case in CASES])
def test_advice_can_be_followed(before, advice, after, files, monkeypatch):
    monkeypatch.chdir(files)
    assert advice in said(*before)[1]
    accepted, text = said(*after)
    assert accepted and advice not in text, text
