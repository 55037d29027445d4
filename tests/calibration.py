"""Simulation-based calibration: data from the prior, a sweep that fits them all, and the ranks of the truth.

The simulators use SciPy alone. The bands are those of Säilynoja, Bürkner and Vehtari, "Graphical test for discrete
uniformity and its applications in goodness of fit evaluation and multiple sample comparison".
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import distsens

RANKED_DRAWS = 99
FALSE_ALARMS = 0.002  # for all of one model's quantities together
COEF = {"dist": "normal", "mean": 0.3, "sd": 0.7}
COV = {"dist": "inverse_wishart", "df": 8, "scale": 2}
PRECISION = {"dist": "gamma", "shape": 4, "rate": 3}
INSTRUMENT = {"dist": "normal", "mean": 1, "sd": 0.3}
MATRIX_F = {"dist": "matrix_f", "df": 12, "scale": 1}
LKJ = {"dist": "lkj", "eta": 1, "sd": {"dist": "half_student_t", "df": 6, "scale": 0.4}}
LKJ_T = {"dist": "lkj_t", "df": 6, "scale": 6 * 0.4**2}  # the same prior, in the family of the defaults
ALTERNATIVES = 3
UNIT = np.repeat(np.arange(12), [1, 2, 5, 12] * 3)  # the first has fewer rows than effects
RANKED_UNITS, TERMS, ROWS = 4, ("Intercept", "x"), 40


class Simulator(NamedTuple):
    """Parameters and effects are a dictionary by name, each entry a number or a column of draws."""

    job: dict
    draw: Callable  # from a generator: the truth and the data
    log_likelihood: Callable  # of those two


def _vector(name, terms, prior, rng):
    return {f"{name}[{term}]": rng.normal(prior["mean"], prior["sd"]) for term in terms}


def _covariance(terms, rng):
    cov = stats.invwishart.rvs(COV["df"], COV["scale"] * np.eye(2), random_state=rng)
    return cov, {f"cov[{terms[a]},{terms[b]}]": cov[a, b] for a, b in [(0, 0), (0, 1), (1, 1)]}


def _sigma(rng):
    return {"sigma": rng.gamma(PRECISION["shape"], 1 / PRECISION["rate"]) ** -0.5}


def _line(values, name, column, data):
    return values[f"{name}[Intercept]"] + values[f"{name}[{column}]"] * data[column]


def _responses(family, values, data):
    eta = _line(values, "coef", "x", data)
    if "unit" in data:
        level, slope = (np.hstack([values[f"{term} of {unit}"] for unit in UNIT]) for term in TERMS)
        eta = eta + level + slope * data["x"]
    match family:
        case "bernoulli":
            return stats.bernoulli(special.expit(eta))
        case "poisson":
            return stats.poisson(np.exp(eta))
        case "student_t":
            return stats.t(5, eta, values["sigma"])
    return stats.norm(eta, values["sigma"])


def _draw_regression(family, has_units, rng):
    truth = _vector("coef", TERMS, COEF, rng) | ({} if family in ("bernoulli", "poisson") else _sigma(rng))
    data = {"x": rng.normal(size=len(UNIT) if has_units else ROWS)}
    if has_units:
        cov, entries = _covariance(TERMS, rng)
        effects = rng.multivariate_normal([0, 0], cov, UNIT.max() + 1)
        truth |= entries | {f"{TERMS[term]} of {unit}": value for (unit, term), value in np.ndenumerate(effects)}
        data["unit"] = UNIT
    y = _responses(family, truth, data).rvs(random_state=rng)
    return truth, data | {"y": np.maximum(y, 0) if family == "tobit" else y}


def _regression_likelihood(family, values, data):
    law, y = _responses(family, values, data), data["y"]
    if family in ("bernoulli", "poisson"):
        return law.logpmf(y).sum(axis=-1)
    return np.where((y == 0) & (family == "tobit"), law.logcdf(y), law.logpdf(y)).sum(axis=-1)


def _draw_two_equations(rng):
    cov, entries = _covariance(("y", "s"), rng)
    truth = _vector("coef", ("Intercept", "s"), COEF, rng) | _vector("first_stage", TERMS, INSTRUMENT, rng) | entries
    errors, data = rng.multivariate_normal([0, 0], cov, ROWS).T, {"x": rng.normal(size=ROWS)}
    data["s"] = _line(truth, "first_stage", "x", data) + errors[1]
    return truth, data | {"y": _line(truth, "coef", "s", data) + errors[0]}


def _two_equations_likelihood(values, data):
    of_y, of_s = data["y"] - _line(values, "coef", "s", data), data["s"] - _line(values, "first_stage", "x", data)
    slope = values["cov[y,s]"] / values["cov[s,s]"]
    given_s = stats.norm.logpdf(of_y, slope * of_s, np.sqrt(values["cov[y,y]"] - slope * values["cov[y,s]"]))
    return (given_s + stats.norm.logpdf(of_s, 0, np.sqrt(values["cov[s,s]"]))).sum(axis=-1)


def _regression(family, has_units):
    job = {
        "model": {"formula": "y ~ x" + " + (x | unit)" * has_units, "family": family},
        "priors": {"coef": COEF}
        | ({"cov": COV} if has_units else {})
        | ({} if family in ("bernoulli", "poisson") else {"precision": PRECISION}),
        "sampler": {"method": "threshold", "keep_unit_draws": True, "draws": 200} if has_units else {"method": "gibbs"},
    }
    return Simulator(job, partial(_draw_regression, family, has_units), partial(_regression_likelihood, family))


class Term(NamedTuple):
    group: str
    units: np.ndarray  # each row's. The hundreds tell the groups apart
    columns: tuple


def _matrix_f(size, rng):
    scale = stats.wishart.rvs(size, MATRIX_F["scale"] * np.eye(size), random_state=rng)
    return np.atleast_2d(stats.invwishart.rvs(MATRIX_F["df"], scale, random_state=rng))


def _lkj(size, rng):
    """For one or two columns."""
    sds = np.abs(stats.t.rvs(LKJ["sd"]["df"], scale=LKJ["sd"]["scale"], size=size, random_state=rng))
    return np.outer(sds, sds) * np.where(np.eye(size), 1, 2 * rng.beta(LKJ["eta"], LKJ["eta"]) - 1)


def _predictor(fixed, terms, values, data):
    def column(name):
        return 1 if name == "Intercept" else data[name]

    eta = sum(values[f"coef[{name}]"] * column(name) for name in fixed)
    for term in terms:
        for name in term.columns:
            eta = eta + np.hstack([values[f"{name} of {unit}"] for unit in term.units]) * column(name)
    return eta


def _chances(eta):
    return special.softmax(eta.reshape(*eta.shape[:-1], -1, ALTERNATIVES), axis=-1)


def _draw_mixed(family, fixed, terms, covariance, rng):
    rows, truth = len(terms[0].units), _vector("coef", fixed, COEF, rng)
    data = {name: rng.normal(size=rows) for name in fixed if name != "Intercept"}
    for term in terms:
        cov, block = covariance(len(term.columns), rng), "cov" if len(terms) == 1 else f"cov_{term.group}"
        truth |= {f"{block}[{term.columns[a]},{term.columns[b]}]": cov[a, b] for a, b in np.argwhere(np.triu(cov))}
        for unit in np.unique(term.units):
            effects = np.linalg.cholesky(cov) @ rng.normal(size=len(cov))
            truth |= {f"{name} of {unit}": effect for name, effect in zip(term.columns, effects, strict=True)}
        data[term.group] = term.units
    eta = _predictor(fixed, terms, truth, data)
    if family == "gaussian":
        truth |= _sigma(rng)
        return truth, data | {"y": rng.normal(eta, truth["sigma"])}
    if family == "choice":
        return truth, data | {"y": rng.multinomial(1, _chances(eta)).ravel(), "task": np.arange(rows) // ALTERNATIVES}
    return truth, data | {"y": rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))}


def _mixed_likelihood(family, fixed, terms, values, data):
    eta, y = _predictor(fixed, terms, values, data), data["y"]
    if family == "gaussian":
        return stats.norm.logpdf(y, eta, values["sigma"]).sum(axis=-1)
    if family == "choice":
        return np.log(_chances(eta).reshape(eta.shape)[..., y == 1]).sum(axis=-1)
    law = stats.poisson(np.exp(eta)) if family == "poisson" else stats.bernoulli(special.expit(eta))
    return law.logpmf(y).sum(axis=-1)


def _mixed(family, fixed, terms, prior, method="whitened"):
    """The whitened chain's designs are just large enough to need each tier of its elimination."""

    def written(columns):
        return " + ".join(columns).replace("Intercept", "1")

    formula = " + ".join([f"y ~ {written(fixed)}", *(f"({written(t.columns)} | {t.group})" for t in terms)])
    job = {
        "model": {"formula": formula}
        | ({"kind": "choice", "task": "task"} if family == "choice" else {"family": family}),
        "priors": {"coef": COEF, "cov": prior} | ({"precision": PRECISION} if family == "gaussian" else {}),
        "sampler": {"method": method, "keep_unit_draws": True, "draws": 200},
    }
    draw = partial(_draw_mixed, family, fixed, terms, _matrix_f if prior is MATRIX_F else _lkj)
    return Simulator(job, draw, partial(_mixed_likelihood, family, fixed, terms))


_HOUSEHOLD, _LOGS = np.arange(360) // 18, ("log(-price)", "log(size[T.M]-size[T.L])", "log(-size[T.M])")


def _households(fixed, varying, rng):
    truth, cov = _vector("coef", fixed, COEF, rng), _matrix_f(len(varying), rng)
    truth |= {f"cov[{varying[a]},{varying[b]}]": cov[a, b] for a, b in np.argwhere(np.triu(cov))}
    effects = rng.multivariate_normal(np.zeros(len(cov)), cov, _HOUSEHOLD.max() + 1)
    return truth | {f"{varying[term]} of {unit}": value for (unit, term), value in np.ndenumerate(effects)}


def _totals(values, name):
    return values[f"coef[{name}]"] + np.hstack([values[f"{name} of {unit}"] for unit in _HOUSEHOLD])


def _constrained_chances(values, data):
    """Price is negative, with a covariate. The sizes rise from L to M to the first level, A."""
    price, large, medium = (_totals(values, name) for name in _LOGS)
    price = -np.exp(price + values["coef[log(-price):income]"] * data["income"]) * data["price"]
    return _chances(price - np.exp(medium) * (data["size"] != "A") - np.exp(large) * (data["size"] == "L"))


def _draw_constrained(rng):
    truth, rows = _households((*_LOGS, "log(-price):income"), _LOGS[1:] + _LOGS[:1], rng), len(_HOUSEHOLD)
    data = {"unit": _HOUSEHOLD, "task": np.arange(rows) // ALTERNATIVES, "size": rng.choice([*"AML"], rows)}
    data |= {"price": rng.uniform(1, 2, rows), "income": rng.uniform(-1, 1, rows)[_HOUSEHOLD]}
    return truth, data | {"y": rng.multinomial(1, _constrained_chances(truth, data)).ravel()}


def _constrained_likelihood(values, data):
    chances = _constrained_chances(values, data)
    return np.log(chances.reshape(*chances.shape[:-2], -1)[..., data["y"] == 1]).sum(axis=-1)


def _item_utilities(values, data):
    utilities = sum(_totals(values, f"{name}:sign") * data[name] for name in "ab")
    return utilities.reshape(*utilities.shape[:-1], -1, ALTERNATIVES)


def _draw_best_worst(rng):
    """The best is chosen from all three items, and then the worst from the other two."""
    truth, rows = _households(("a:sign", "b:sign"), ("a:sign", "b:sign"), rng), len(_HOUSEHOLD)
    data = {"unit": _HOUSEHOLD, "task": np.arange(rows) // ALTERNATIVES} | {
        name: rng.normal(size=rows) for name in "ab"
    }
    best = rng.multinomial(1, special.softmax(utilities := _item_utilities(truth, data), axis=-1))
    worst = rng.multinomial(1, special.softmax(np.where(best, -np.inf, -utilities), axis=-1))
    return truth, data | {"y": best.ravel(), "worst": worst.ravel()}


def _best_worst_likelihood(values, data):
    utilities, (best, worst) = _item_utilities(values, data), (data[key].reshape(-1, 3) == 1 for key in ("y", "worst"))
    of_worst = special.log_softmax(np.where(best, -np.inf, -utilities), axis=-1)[..., worst]
    return (special.log_softmax(utilities, axis=-1)[..., best] + of_worst).sum(axis=-1)


def _choice_job(formula, **keys):
    return {
        "model": {"kind": "choice", "formula": formula, "task": "task"} | keys,
        "priors": {"coef": COEF, "cov": MATRIX_F},
        "sampler": {"keep_unit_draws": True, "draws": 200},
    }


_ROW, _ATTRIBUTES = np.arange(360), tuple("abcdefgh")
_CROSSED = (
    Term("unit", _ROW % 72, TERMS[:1]),
    Term("item", 100 + np.random.default_rng(0).permutation(360) % 66, TERMS[:1]),
)
_CROSSED_SLOPES = (
    Term("unit", _ROW[:150] % 25, TERMS),
    Term("item", 100 + np.random.default_rng(0).permutation(150) % 22, TERMS[:1]),
)
_NESTED = Term("unit", _ROW[:240] // 6, TERMS), Term("school", 100 + _ROW[:240] // 30, TERMS[:1])

SIMULATORS = {
    "crossed_bernoulli": _mixed("bernoulli", TERMS, _CROSSED, MATRIX_F),
    "crossed_gaussian": _mixed("gaussian", TERMS, _CROSSED_SLOPES, LKJ_T, "crossed"),
    "three_level_poisson": _mixed("poisson", TERMS, _NESTED, LKJ_T),
    "slopes_as_by_default": _mixed("bernoulli", TERMS, _NESTED[:1], LKJ_T, "threshold"),
    "choice": _mixed("choice", _ATTRIBUTES, (Term("unit", np.arange(720) // 24, _ATTRIBUTES),), MATRIX_F),
    "constrained": Simulator(
        _choice_job(
            "y ~ size + price + price:income + (size + price | unit)", negative=["price"], ordered={"size": [*"LMA"]}
        ),
        _draw_constrained,
        _constrained_likelihood,
    ),
    "best_worst": Simulator(
        _choice_job("y ~ a:sign + b:sign + (a:sign + b:sign | unit)") | {"data": {"worst": "worst"}},
        _draw_best_worst,
        _best_worst_likelihood,
    ),
    **{family: _regression(family, True) for family in ("gaussian", "bernoulli", "poisson")},
    **{family: _regression(family, False) for family in ("student_t", "tobit")},
    "iv": Simulator(
        {
            "model": {"kind": "iv", "formula": "y ~ s", "first_stage": "s ~ x"},
            "priors": {"coef": COEF, "first_stage": INSTRUMENT, "cov": COV},
            "sampler": {"method": "gibbs"},
        },
        _draw_two_equations,
        _two_equations_likelihood,
    ),
}


def calibrate(simulator, replicates, folder):
    """The verdict of each replicate; and the ranks, one column a quantity, of all that gave draws."""
    cases = []
    simulated = [simulator.draw(np.random.default_rng([7, number])) for number in range(replicates)]
    for number, (_, data) in enumerate(simulated):
        pd.DataFrame(data).to_parquet(path := folder / f"{number}.parquet")
        cases.append({"name": number, "seed": number, "data.path": str(path)})
    job = simulator.job | {"sensitivity": {"methods": []}, "sweep": {"cases": cases}}
    sweep = distsens.sweep(job, out=folder / "sweep", workers=0)
    verdicts = sweep.cells["verdict"].to_pylist()
    ranks = [
        _ranks(simulator, distsens.load(sweep.path / "cells" / str(number)), *replicate)
        for number, replicate in enumerate(simulated)
        if verdicts[number] != "error"
    ]
    return verdicts, pd.DataFrame(ranks)


def _ranks(simulator, result, truth, data):
    """With the log likelihood's, which a sampler that ignored the data would get wrong."""
    draws = result.draws.to_pandas().set_index(["chain", "draw"])
    if "unit" in data:
        units = pd.read_parquet(result.path / "unit_draws.parquet")
        units["name"] = units["term"] + " of " + units["unit"]
        draws = draws.join(units.pivot(index=["chain", "draw"], columns="name", values="value"))
    draws = draws.iloc[np.linspace(0, len(draws) - 1, RANKED_DRAWS, dtype=int)]
    ranked = [name for name in truth if not (unit := name.split()[-1]).isdigit() or int(unit) % 100 < RANKED_UNITS]
    likelihoods = simulator.log_likelihood({name: draws[[name]].to_numpy() for name in draws}, data)
    ranks = {name: np.sum(draws[name] < truth[name]) for name in ranked}
    return ranks | {"log likelihood": np.sum(likelihoods < simulator.log_likelihood(truth, data))}


def _least_tails(counts):
    """Over the points of a rank histogram's distribution function, the least binomial tail probability."""
    replicates, points = counts.sum(axis=-1).max(), np.arange(RANKED_DRAWS)
    below, law = np.arange(replicates + 1)[:, None], stats.binom(replicates, (points + 1) / (RANKED_DRAWS + 1))
    return np.minimum(law.cdf(below), law.sf(below - 1))[counts.cumsum(axis=-1)[..., :-1], points].min(axis=-1)


@cache
def _uniform_tails(replicates):
    equal = np.full(RANKED_DRAWS + 1, 1 / (RANKED_DRAWS + 1))
    return _least_tails(np.random.default_rng(0).multinomial(replicates, equal, 200_000))


def p_values(ranks):
    """For each quantity, the chance that uniform ranks would leave the narrowest band that holds its own."""
    tails = ranks.apply(lambda column: _least_tails(np.bincount(column, minlength=RANKED_DRAWS + 1)))
    return tails.map(lambda tail: np.mean(_uniform_tails(len(ranks)) <= tail))


def outside_bands(ranks):
    return list(ranks.columns[p_values(ranks) < FALSE_ALARMS / ranks.shape[1]])
