"""Where the verdict says that the data dominate, refits under the other priors agree; and it does not always warn."""

import json

import numpy as np
import pytest

import distsens
from distsens.runs.estimates.quantities import estimates_of
from tests.helpers import shared

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore")]
MOST_ROWS = 1000  # of a model that is not Gaussian, whose thirty fits' worth of draws would take hours


def hard_models():
    for seed in range(100, 103):
        rng = np.random.default_rng(seed)
        for units in (3, 5, 8):
            unit, x = np.repeat(np.arange(units), 48 // units), rng.normal(size=48 // units * units)
            y = x / 2 + rng.normal(0, rng.choice([0.2, 1, 2]), units)[unit] + rng.normal(size=len(x))
            yield {"y": y, "x": x, "unit": unit}, "y ~ x + (1 | unit)", "gaussian"
        unit, (x, z) = np.repeat(np.arange(30), 8), rng.normal(size=(2, 240))
        yield {"y": x + rng.normal(size=30)[unit] + z, "x": x, "unit": unit}, "y ~ x + (x | unit)", "gaussian"
        yield {"y": 1 * (x[:60] > 0), "x": x[:60], "z": z[:60]}, "y ~ x + z", "bernoulli"
        is_rare = np.arange(240) < 3 + 10 * (seed - 100)
        yield (
            {"y": 1 * (rng.logistic(size=240) < x - 1) * ~is_rare, "x": x, "rare": is_rare},
            "y ~ rare + x",
            "bernoulli",
        )
        yield {"y": rng.gamma(1e4, np.exp(x[:60] / 10) / 1e4), "x": x[:60]}, "y ~ x", "gamma"


def published_models():
    for model in json.loads(shared("textbook/models.json").read_text()):
        if model["family"] == "gaussian" or model["rows"] < MOST_ROWS:
            yield shared("textbook") / model["data"], model["formula"], model["family"]


def verdicts_and_moves(data, formula, family):
    """The moves are between long refits, so that little of them is Monte Carlo error."""
    result = distsens.fit(data, formula, family=family, workers=0)
    verdicts = [
        *result.summary["prior_verdict"].to_pylist(),
        *(row["prior_verdict"] for row in result.info["prior_verdicts"].values()),
    ]
    options = {"family": family, "workers": 0, "draws": 4000, "seed": 2, "sensitivity": {"methods": []}}
    refits = {
        name: estimates_of(distsens.fit(data, formula, priors=priors, **options)).values
        for name, priors in result.info["alternative_priors"].items()
    }
    quantiles = np.array([np.quantile(values, [0.05, 0.5, 0.95], axis=0) for values in refits.values()])
    moves = np.abs(quantiles - quantiles[0]).max(axis=(0, 1)) / refits["default"].std(axis=0)
    is_dominated = np.array(verdicts) == "data_dominate"
    print(
        formula,
        is_dominated.sum(),
        "of",
        len(moves),
        "dominated; largest move of those",
        moves[is_dominated].max(initial=0).round(2),
        flush=True,
    )
    return is_dominated, moves


def test_the_verdict_survives_refits():
    outcomes = [verdicts_and_moves(*model) for model in [*hard_models(), *published_models()]]
    is_dominated, moves = map(np.concatenate, zip(*outcomes, strict=True))
    print(f"{len(outcomes)} models, {len(moves)} quantities.")
    print(f"Of {is_dominated.sum()} that were dominated, {np.sum(moves[is_dominated] > 0.5)} moved by over a half.")
    print(f"Of {np.sum(moves < 0.1)} that moved under a tenth, {is_dominated[moves < 0.1].sum()} were dominated.")
    assert np.mean(moves[is_dominated] <= 0.5) >= 0.99
    assert np.mean(is_dominated[moves < 0.1]) >= 0.9
