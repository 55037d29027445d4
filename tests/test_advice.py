"""Each piece of advice that names a formula or a key is followed here, and the job that results must be accepted."""

import numpy as np
import pytest

from distsens import InputError
from distsens.job.reader import read_job
from distsens.runs.driver import prepare
from tests.helpers import panel

DATA = panel()
ROWS = np.arange(len(DATA["y"]))
DATA |= {
    "f": np.array(list("abc"))[ROWS % 3],
    "two": np.array(["cat", "dog"])[ROWS % 2],
    "z": 1 * (DATA["y"] > 1),
    "k": ROWS % 4,
    "n": ROWS % 3 + 4,
    "row": ROWS,
    "year": 2000 + ROWS % 9,
    "day": np.datetime_as_string(np.datetime64("2020-01-01") + ROWS % 5),
    "code": np.where(ROWS % 4, (ROWS % 4).astype(str), "other"),
}
CAUCHY, HALF = {"coef": {"dist": "cauchy", "scale": 1}}, {"dist": "half_normal", "scale": 1}
MAP = {"kind": "disease_map", "area": "unit"}
PLAIN_MAP = MAP | {"effects": ["unstructured"]}
WITHIN_GIBBS = {"method": "metropolis", "proposal": "within_gibbs"}


def job(formula="y ~ x", **keys):
    tables = {name: keys.pop(name) for name in ("priors", "sampler", "sensitivity", "derived") if name in keys}
    return {"model": {"formula": formula, **keys}, **tables}


def unit_job(**keys):
    return job("y ~ x + (1 | unit)", **keys)


# The job that draws the advice, the advice, and the job that follows it.
CASES = [
    (job("two ~ x"), "write I(two == 'dog')", job("I(two == 'dog') ~ x")),
    (job("y ~ day"), "as.numeric(day) for a trend", job("y ~ as.numeric(day)")),
    (job("y ~ day"), "factor(day) for an effect", job("y ~ factor(day)")),
    (job("y ~ code"), "use factor(code)", job("y ~ factor(code)")),
    (job("y ~ x^2"), "as in I(x^2)", job("y ~ I(x^2)")),
    (job("y ~ I(x - mean(x))"), "write center(x)", job("y ~ center(x)")),
    (job("y ~ I(x / sd(x))"), "write scale(x)", job("y ~ scale(x)")),
    (job("y ~ cut(x, 3)"), "such as I(x > 3)", job("y ~ I(x > 0)")),
    (job("y ~ C(f, helmert)"), "C(f, sum)", job("y ~ C(f, sum)")),
    (job("y ~ C(f, helmert)"), 'relevel(f, ref = "level")', job('y ~ relevel(f, ref = "b")')),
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
]


def said(tables):
    """Whether a job is accepted, and its refusal or its notes."""
    try:
        return True, " ".join(prepare(read_job(tables), DATA).problem.notes)
    except InputError as error:
        return False, str(error)


@pytest.mark.parametrize(("before", "advice", "after"), CASES, ids=[case[1] for case in CASES])
def test_advice_can_be_followed(before, advice, after):
    assert advice in said(before)[1]
    accepted, text = said(after)
    assert accepted and advice not in text, text
