"""Data with many units, and the comparison of a fit that used an emulator with one that did not."""

from dataclasses import replace

import numpy as np
import pytest

import distsens
from distsens.latent import sums
from distsens.latent.quadrature import hierarchy
from distsens.models.charts import centred_at

INTERCEPTS = "y ~ x + (1 | unit)"


def many_units(units=250, rows=6, sd=0.8, seed=0):
    """The columns, with the linear predictor as `eta`, and the generator to draw a response with."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(units), rows)
    x = rng.normal(size=len(unit))
    return {"x": x, "unit": unit, "eta": 0.3 + 0.5 * x + rng.normal(0, sd, units)[unit]}, rng


def counts(**sizes):
    data, rng = many_units(**sizes)
    return data | {"y": rng.poisson(np.exp(data["eta"]))}


def fit(data, formula=INTERCEPTS, *, emulate, draws=2000, method="threshold", **options):
    sampler = {"method": method, "draws": draws} | ({} if emulate is None else {"emulate": emulate})
    return distsens.fit(data, formula, sampler=sampler, workers=0, **options)


def emulator_of(result):
    return result.info["diagnostics"].get("threshold", {}).get("emulator")


def assert_same_posterior(result, exact, evidence_within=None):
    """Means, the ends of 90% intervals and the evidence, each within 4.5 Monte Carlo errors."""
    assert result.verdict == exact.verdict == "ok" and not emulator_of(exact)
    one, other = result.summary.to_pandas(), exact.summary.to_pandas()
    assert np.all(np.abs(one["mean"] - other["mean"]) < 4.5 * np.hypot(one["mcse"], other["mcse"]))
    draws = exact.draws.to_pandas()[list(other["parameter"])].to_numpy()
    for end, level in (("q05", 0.05), ("q95", 0.95)):
        error = np.sqrt(level * (1 - level) * (1 / len(draws) + 1 / one["ess"].to_numpy()))
        assert np.all(np.abs(np.mean(draws < one[end].to_numpy(), axis=0) - level) < 4.5 * error), end
    if exact.log_evidence is not None:
        allowed = evidence_within or 4.5 * np.hypot(result.log_evidence_se, exact.log_evidence_se)
        assert abs(result.log_evidence - exact.log_evidence) < allowed


def assert_same_units(result, exact):
    """The exact fit averages over at least 250 draws, and the population makes up under half of a unit's sd."""
    allowed = 4.5 * 0.5 / np.sqrt(250) * exact.units["sd"].to_numpy()
    for column in ("mean", "sd", "total_mean", "total_sd"):
        assert np.all(np.abs(result.units[column].to_numpy() - exact.units[column].to_numpy()) < allowed), column


def assert_gradients_are_right(model, monkeypatch):
    """The compiled sum and its gradient, against NumPy's sums and their differences."""
    monkeypatch.setattr(hierarchy, "WORTH_A_GRADIENT", -np.inf)
    coordinates = centred_at(model, model.starts()[0])
    point = np.full((1, coordinates.size), 0.1)
    steps = 1e-3 * np.eye(coordinates.size)
    here, ahead, behind = (sums.sums_at(model, coordinates, point + move)[:, 0] for move in (0, steps, -steps))
    compiled = replace(model, integrator=replace(model.integrator, on_numpy=False))
    (with_gradient,) = sums.sums_at(compiled, coordinates, point, gradients=True)
    assert with_gradient[0] == pytest.approx(here[0], abs=1e-3)
    assert with_gradient[1:] == pytest.approx((ahead - behind) / 2e-3, rel=2e-3, abs=0.02)
