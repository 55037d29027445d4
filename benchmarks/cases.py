"""The rows of the benchmark, and the data of those that are simulated here."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

DRAWS = 1000
PYTHON_PEERS = ("numpyro", "nutpie", "nutpie_low_rank")
INTERCEPT_PEERS = ("collapsed_gibbs", "gpboost")  # the first takes only Gaussian rows
WITH_BAYESM = (*PYTHON_PEERS, "bayesm")
MIXED = ("rstanarm", "lme4")
WITH_GPBOOST = (*MIXED, "gpboost")
GAUSSIAN_INTERCEPTS = (*MIXED, *INTERCEPT_PEERS)


class Case(NamedTuple):
    model: str  # of the peers; and the name of our job, unless there is a formula
    data: str | tuple[str, int]  # a file, or a simulator and its units
    peers: tuple[str, ...] = ()
    draws: int = DRAWS
    formula: str | None = None  # with default priors
    family: str = "gaussian"  # or "choice"
    method: str = "auto"
    tastes: str = ""  # further keys of [model], for the camera's job


def real(name, formula, family="gaussian", peers=MIXED, draws=1000):
    return Case(name, f"{name}.csv", peers, draws, formula, family)


def all_varying(response, columns, unit):
    return f"{response} ~ 0 + {' + '.join(columns)} + (0 + {' + '.join(columns)} | {unit})"


CARD = ["Med_FInt", "Low_FInt", "Med_VInt", "Rewrd_2", "Rewrd_3", "Rewrd_4", "Med_Fee", "Low_Fee", "Bank_B"]
CARD += ["Out_State", "Med_Rebate", "High_Rebate", "High_CredLine", "Long_Grace"]
ATTRIBUTES = [f"x{number}" for number in range(25)]
SLOPES = Case("slopes", ("slopes", 20_000), (), 1000, "y ~ x + (x | unit)", "bernoulli")
CROSSED = Case("crossed", ("crossed", 20_000), ("gpboost",), 1000, "y ~ x + (1 | unit) + (1 | item)", "bernoulli")


def with_intercepts(family, peers=()):
    return Case(family, (family, 10_000), peers, DRAWS, "y ~ x + (1 | unit)", family)


CASES = {
    "small": Case("households", ("gaussian", 20), WITH_BAYESM, 1000),
    "cheese": Case("cheese", "cheese.csv", WITH_BAYESM),
    "cheese, gamma": Case("cheese_gamma", "cheese.csv", PYTHON_PEERS),
    "gaussian 10,000": Case("households", ("gaussian", 10_000), WITH_BAYESM),
    "detailing": Case("detailing", "detailing.csv", PYTHON_PEERS),
    "binary 10,000": Case("binary", ("binary", 10_000), WITH_BAYESM),
    **{
        f"{model} {units:,}": Case(job, (model, units))
        for model, job in [("gaussian", "households"), ("binary", "binary")]
        for units in (5000, 50_000)
    },
    "gaussian 1,000,000": Case("households", ("gaussian", 1_000_000)),
    "penicillin": real("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", peers=GAUSSIAN_INTERCEPTS),
    "growth": real("growth", "math ~ year + (year | childid) + (year | schoolid)"),
    "chemistry": real("chemistry", "score ~ gcsecnt + (1 | school) + (1 | lea)", peers=GAUSSIAN_INTERCEPTS),
    "lecturers": real("lecturers", "y ~ service + (1 | s) + (1 | d) + (1 | dept)", peers=GAUSSIAN_INTERCEPTS),
    "ratings with slopes": Case("ratings", ("ratings", 5000), ("lme4",), 1000, "y ~ x + (x | unit) + (x | item)"),
    "ticks": real(
        "ticks",
        "TICKS ~ factor(YEAR) + scale(HEIGHT) + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)",
        "poisson",
        WITH_GPBOOST,
    ),
    "aggression": real(
        "aggression", "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "bernoulli", WITH_GPBOOST
    ),
    "camera": Case("camera", "camera.csv", ("bayesm",), 1000),
    "camera, negative price": Case("camera_negative", "camera.csv", ("bayesm",), 1000, tastes='negative = ["price"]'),
    "camera, 3 components": Case("camera_mixture", "camera.csv", ("bayesm",), 1000, tastes="components = 3"),
    "bank": real("bank", all_varying("choice", CARD, "id"), "bernoulli", ("bayesm",)),
    "slopes 20,000": SLOPES,
    "slopes 20,000, quadrature": SLOPES._replace(method="threshold"),
    "crossed 100,000": CROSSED._replace(data=("crossed", 2000)),
    "crossed 1,000,000": CROSSED,
    "choice 3,000": Case("choice", ("choice", 3000), (), 1000, all_varying("chosen", ATTRIBUTES, "unit"), "choice"),
    "bernoulli 10,000": with_intercepts("bernoulli", ("gpboost",)),
    "ordinal 10,000": with_intercepts("ordinal", ("numpyro",)),
    "negbinomial 10,000": with_intercepts("negbinomial"),
    "zero-inflated 10,000": with_intercepts("zero_inflated_negbinomial", ("numpyro",)),
}


def slopes(units, rng):
    """Ten yes-or-no rows a unit."""
    unit, x = np.arange(10 * units) // 10, rng.normal(size=10 * units).round(3)
    totals = rng.multivariate_normal([-0.3, 0.6], [[1, 0.2], [0.2, 0.4]], units)[unit]
    return pd.DataFrame({"y": 1 * (rng.logistic(size=len(x)) < totals[:, 0] + totals[:, 1] * x), "x": x, "unit": unit})


def crossed(units, rng):
    """Fifty yes-or-no rows a unit, on items of which there are a tenth as many as units."""
    unit, x = np.arange(50 * units) // 50, rng.normal(size=50 * units).round(3)
    item = rng.integers(units // 10, size=len(x))
    eta = -0.3 + 0.6 * x + rng.normal(size=units)[unit] + rng.normal(0, 0.7, units // 10)[item]
    return pd.DataFrame({"y": 1 * (rng.logistic(size=len(x)) < eta), "x": x, "unit": unit, "item": item})


def ratings(units, rng):
    """Twenty Gaussian rows a unit, on a fifth as many items. The units' slopes hardly vary."""
    unit, item = np.arange(20 * units) // 20, rng.integers(units // 5, size=20 * units)
    x = rng.integers(2, size=len(unit)) - 0.5
    totals = rng.normal([3, 0.2], [0.5, 0.05], (units, 2))[unit] + rng.normal(0, 0.3, (units // 5, 2))[item]
    y = totals[:, 0] + totals[:, 1] * x + rng.normal(size=len(x))
    return pd.DataFrame({"y": y.round(3), "x": x, "unit": unit, "item": item})


def choice(units, rng):
    """Twelve tasks a household, each among four alternatives that have or lack each attribute."""
    task, width = np.arange(48 * units) // 4, len(ATTRIBUTES)
    columns = rng.integers(2, size=(len(task), width))
    tastes = rng.multivariate_normal(np.linspace(-1, 1, width), 0.4 * np.eye(width) + 0.1, units)
    utility = (np.sum(columns * tastes[task // 12], axis=1) + rng.gumbel(size=len(task))).reshape(-1, 4)
    chosen = 1 * (utility == utility.max(axis=1, keepdims=True)).ravel()
    return pd.DataFrame(columns, columns=ATTRIBUTES).assign(chosen=chosen, task=task % 12, unit=task // 12)


def intercepts(family, units, rng):
    """Ten rows a unit. The ordinal has five categories, and a quarter of the inflated counts are extra zeros."""
    unit, x = np.arange(10 * units) // 10, rng.normal(size=10 * units).round(3)
    eta = 0.3 + 0.5 * x + rng.normal(0, 0.7, units)[unit]
    latent, counts = eta + rng.logistic(size=len(x)), rng.poisson(rng.gamma(3, np.exp(eta) / 3))
    responses = {
        "bernoulli": 1 * (latent > 0),
        "ordinal": 1 + np.digitize(latent, [-1.5, -0.5, 0.5, 1.5]),
        "negbinomial": counts,
        "zero_inflated_negbinomial": counts * (rng.random(len(x)) > 0.25),
    }
    return pd.DataFrame({"y": responses[family], "x": x, "unit": unit})


SIMULATORS = {"slopes": slopes, "crossed": crossed, "ratings": ratings, "choice": choice} | {
    family: partial(intercepts, family)
    for family in ("bernoulli", "ordinal", "negbinomial", "zero_inflated_negbinomial")
}
