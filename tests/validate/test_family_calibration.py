"""Calibration by simulation for the ordinal, zero-inflated, smooth and Cox models."""

from collections import Counter
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

from distsens.models.terms.bases import bends, spline_at
from distsens.models.terms.smooths import KNOTS
from tests.calibration import COEF, COV, UNIT, Simulator, calibrate, outside_bands, p_values

pytestmark = pytest.mark.validate
REPLICATES = 200
CUTPOINT, ZERO = {"dist": "normal", "mean": 0, "sd": 1.5}, {"dist": "normal", "mean": -1, "sd": 0.7}
COUNTS = np.arange(500)
GRID = np.linspace(-1.5, 1.5, len(UNIT))[np.random.default_rng(0).permutation(len(UNIT))]


def chances(family, values, data):
    """Of each response that a row could have, on a last axis."""
    effects = np.hstack([values[f"Intercept of {unit}"] for unit in UNIT])
    eta = (values.get("coef[Intercept]", 0) + values["coef[x]"] * data["x"] + effects)[..., None]
    if family == "ordinal":
        cutpoints = np.stack([values[f"cutpoint[{k}]"] for k in (1, 2, 3)], axis=-1)
        return np.diff(special.expit(cutpoints - eta), prepend=0, append=1)
    extra = special.expit(values["zero[Intercept]"])[..., None]
    return (1 - extra) * stats.poisson.pmf(COUNTS, np.exp(eta)) + extra * (COUNTS == 0)


def draw(family, rng):
    """Data that lack a category would be fitted by another model. To pass over some data keeps the ranks uniform."""
    while True:
        variance = stats.invgamma.rvs(COV["df"] / 2, scale=COV["scale"] / 2, random_state=rng)
        truth = {"coef[x]": rng.normal(COEF["mean"], COEF["sd"]), "cov[Intercept,Intercept]": variance}
        truth |= {f"Intercept of {unit}": rng.normal(0, variance**0.5) for unit in np.unique(UNIT)}
        if family == "ordinal":
            truth |= {f"cutpoint[{k}]": c for k, c in enumerate(np.sort(rng.normal(0, CUTPOINT["sd"], 3)), 1)}
        else:
            truth["coef[Intercept]"] = rng.normal(COEF["mean"], COEF["sd"])
            truth["zero[Intercept]"] = rng.normal(ZERO["mean"], ZERO["sd"])
        data = {"x": rng.normal(size=len(UNIT)), "unit": UNIT}
        y = np.sum(chances(family, truth, data).cumsum(axis=-1) < rng.random((len(UNIT), 1)), axis=-1)
        if len(set(y)) >= 4 and y.max() < len(COUNTS):
            return truth, data | {"y": y}


def log_likelihood(family, values, data):
    return np.log(chances(family, values, data)[..., np.arange(len(UNIT)), data["y"]]).sum(axis=-1)


@pytest.mark.parametrize(
    ("family", "priors"), [("ordinal", {"cutpoint": CUTPOINT}), ("zero_inflated_poisson", {"zero": ZERO})]
)
def test_ranks_are_uniform(family, priors, tmp_path):
    job = {
        "model": {"formula": "y ~ x + (1 | unit)", "family": family},
        "priors": {"coef": COEF, "cov": COV} | priors,
        "sampler": {"method": "threshold", "keep_unit_draws": True, "draws": 200},
    }
    assert_calibrated(family, Simulator(job, partial(draw, family), partial(log_likelihood, family)), tmp_path)


def curve_counts(values):
    """The basis is ours. Another test shows that it gives the prior that a smooth should have."""
    knots = np.linspace(GRID.min(), GRID.max(), KNOTS)
    basis = spline_at(GRID, knots, bends(GRID, knots))
    eta = values["coef[Intercept]"] + values["coef[x]"] * GRID
    eta = eta + np.hstack([values[f"Intercept of {unit}"] for unit in UNIT])
    return stats.poisson(np.exp(eta + sum(values[f"bend{k} of all"] * bend for k, bend in enumerate(basis.T, 1))))


def draw_curve(rng):
    variance, sd = stats.invgamma.rvs(COV["df"] / 2, scale=COV["scale"] / 2, random_state=rng), abs(rng.normal(0, 0.7))
    truth = {f"coef[{term}]": rng.normal(COEF["mean"], COEF["sd"]) for term in ("Intercept", "x")}
    truth |= {"cov[Intercept,Intercept]": variance, "sd_s(x)": sd}
    truth |= {f"Intercept of {unit}": rng.normal(0, variance**0.5) for unit in np.unique(UNIT)}
    truth |= {f"bend{k} of all": rng.normal(0, sd) for k in range(1, KNOTS - 1)}
    return truth, {"y": curve_counts(truth).rvs(random_state=rng), "x": GRID, "unit": UNIT}


def test_the_ranks_of_a_smooth_are_uniform(tmp_path):
    job = {
        "model": {"formula": "y ~ s(x) + (1 | unit)", "family": "poisson"},
        "priors": {"coef": COEF, "cov": COV, "sd_s": {"dist": "half_normal", "scale": 0.7}},
        "sampler": {"keep_unit_draws": True, "draws": 200},
    }
    simulator = Simulator(job, draw_curve, lambda values, data: curve_counts(values).logpmf(data["y"]).sum(axis=-1))
    assert_calibrated("smooth", simulator, tmp_path)


LITTER = np.arange(12).repeat(8)


def log_hazard_ratios(values, data):
    return values["coef[x]"] * data["x"] + np.hstack([values[f"Intercept of {unit}"] for unit in LITTER])


def draw_times(rng):
    """The baseline's knots follow the data, so it cannot be drawn from its prior. It is a hump, which no spline is."""
    variance = stats.invgamma.rvs(COV["df"] / 2, scale=COV["scale"] / 2, random_state=rng)
    truth = {"coef[x]": rng.normal(COEF["mean"], COEF["sd"]), "cov[Intercept,Intercept]": variance}
    truth |= {f"Intercept of {unit}": rng.normal(0, variance**0.5) for unit in np.unique(LITTER)}
    data = {"x": rng.normal(size=len(LITTER)), "unit": LITTER}
    totals = rng.exponential(size=len(LITTER)) / np.exp(log_hazard_ratios(truth, data))
    times, ends = np.sqrt(np.expm1(np.minimum(totals, 50))), rng.uniform(1, 4, len(LITTER))
    return truth, data | {"time": np.minimum(times, ends), "lost": times > ends}


def partial_likelihood(values, data):
    eta = log_hazard_ratios(values, data)
    at_risk = np.exp(eta) @ (data["time"][:, None] >= data["time"])
    return (eta - np.log(at_risk))[..., ~data["lost"]].sum(axis=-1)


def test_the_ranks_of_a_frailty_model_are_uniform(tmp_path):
    job = {
        "model": {"formula": "time | cens(lost) ~ x + (1 | unit)", "family": "cox"},
        "priors": {"coef": {"dist": "normal", "mean": {"x": COEF["mean"]}, "sd": {"x": COEF["sd"]}}, "cov": COV},
        "sampler": {"keep_unit_draws": True, "draws": 200},
    }
    assert_calibrated("cox", Simulator(job, draw_times, partial_likelihood), tmp_path)


def assert_calibrated(name, simulator, folder):
    verdicts, ranks = calibrate(simulator, REPLICATES, folder)
    print(f"{name}: {dict(Counter(verdicts))}, least p {p_values(ranks).agg(['idxmin', 'min']).tolist()}")
    assert verdicts.count("ok") >= 0.95 * REPLICATES
    assert not outside_bands(ranks)
