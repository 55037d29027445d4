"""Series from ../shared/cases, whose answers are known from glmmTMB or from an exact computation."""

import numpy as np
import pandas as pd
import pytest

import distsens
from tests.helpers import by_name, shared

pytestmark = pytest.mark.filterwarnings("ignore:The answer hangs")

BY_SITE = "y ~ year + ar1(year + 0 | site)"


def assert_near(row, expected, rounding):
    assert abs(row["mean"] - expected) < rounding + 4 * row["mcse"]


def test_one_long_series_has_one_mode():
    result = distsens.fit(shared("cases/one_series.csv"), "y ~ x + ar1(t + 0 | g)", workers=0)
    sigma = by_name(result.summary)["sigma"]
    assert result.verdict == "ok"
    assert abs(sigma["mean"] - 0.44) < sigma["sd"] / 2  # glmmTMB gives a mode and not a mean


def test_a_typical_series_has_no_effects_and_they_are_not_fixed_variation():
    data = pd.read_csv(shared("cases/one_series.csv")).query("t < 30")
    result = distsens.fit(data, "y ~ x + ar1(t + 0 | g)", workers=0)
    typical = distsens.predict(result, data.assign(x=0), units="typical")
    intercept = np.mean(result.draws["coef[Intercept]"])
    np.testing.assert_allclose(typical["mean"], intercept, atol=4 * by_name(result.summary)["coef[Intercept]"]["mcse"])
    assert by_name(distsens.variation(result), "term")["marginal"]["q95"] < 0.1


def test_series_with_one_row_a_time_have_the_exact_posterior():
    priors = {"sigma": {"dist": "half_normal", "scale": 3}}
    result = distsens.fit(shared("cases/series_by_site.csv"), BY_SITE, priors=priors, workers=0)
    summary = by_name(result.summary)
    assert result.verdict == "ok"
    assert_near(summary["sigma"], 0.159, 0.0005)
    assert_near(next(row for name, row in summary.items() if name.startswith("ar1_cor")), 0.746, 0.0005)


def test_a_year_has_a_slope_and_a_forecast():
    result = distsens.fit(shared("cases/series_by_site.csv"), BY_SITE, workers=0)
    (slope,) = distsens.effects(result, "year").to_pylist()
    (forecast,) = distsens.predict(result, {"year": [2022]}, units="typical").to_pylist()
    assert_near(slope, 0.0084, 0.00005)
    assert_near(forecast | {"mcse": forecast["sd"] / np.sqrt(len(result.draws))}, 2.155, 0.0005)
