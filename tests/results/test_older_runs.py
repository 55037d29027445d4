"""Stored runs. Version 0.1.0 spelled large labels like 4.0000000001e+10, and kept (x || u) as two terms."""

import logging
import shutil

import numpy as np
import pytest

import distsens
from distsens import InputError
from tests.helpers import ROOT

SEVERAL_TERMS = ROOT / "tests/fixtures/format_2_several_terms"  # y ~ x + factor(k) + (x || u) + (1 | v)
SHARDED = ROOT / "tests/fixtures/format_3"  # y ~ scale(x) + (1 | unit), in two shards
pytestmark = pytest.mark.filterwarnings("ignore:The .*verdict")


def test_prediction_finds_each_stored_effect_and_level():
    result = distsens.load(SEVERAL_TERMS)
    labels = [tuple(row.values()) for row in result.units.select(["group", "unit", "term"]).to_pylist()]
    effects = dict(zip(labels, np.mean(result.effects["values"].to_pylist(), axis=0), strict=True))
    coef = np.column_stack(result.draws.take(result.effects["row"]).columns[2:5]).mean(axis=0)
    unit = "4.0000000003e+10"
    expected = coef @ [1, 2, 1] + effects["u", unit, "Intercept"] + 2 * effects["u", unit, "x"]
    found = distsens.predict(result, {"x": [2], "k": [40000000002], "u": [40000000003], "v": [1]}).to_pylist()[0]
    assert found["known_unit"] and found["mean"] == pytest.approx(expected + effects["v", "1", "Intercept"])


def test_a_run_whose_model_is_now_read_another_way_says_so():
    result = distsens.load(SEVERAL_TERMS)
    result.info["job"]["model"]["formula"] = "y ~ x + I(x^2) + factor(k) + (x || u) + (1 | v)"
    with pytest.raises(InputError, match="Fit it again"):
        distsens.predict(result, result.data)


def test_an_unfinished_run_starts_again_and_says_so(tmp_path, caplog):
    shutil.copytree(ROOT / "tests/fixtures/format_2_unfinished", tmp_path, dirs_exist_ok=True)
    with caplog.at_level(logging.INFO, "distsens"):
        result = distsens.resume(tmp_path, workers=0)
    assert "begun by distsens 0.1.0, so it starts again" in caplog.text
    assert (result.verdict, len(result.draws), len(result.data)) == ("ok", 40, 60)
    assert result.info["input"]["version"] == result.info["versions"]["distsens"] != "0.1.0"


def test_a_sharded_run_opens_and_finds_its_units_in_its_files():
    result = distsens.load(SHARDED / "run")
    assert (result.info["format_version"], len(result.data), len(result.units)) == (3, 0, 12)
    with pytest.raises(InputError, match="no copy of its data"):
        distsens.predict(result, {"x": [0], "unit": [3]})
    result.info["job"]["data"]["path"] = str(SHARDED / "data")
    found, fitted = distsens.predict(result, {"x": [0], "unit": [3]}).to_pylist()[0], result.units.to_pylist()[3]
    assert (
        found["known_unit"] and abs(found["mean"] - fitted["total_mean"]) < 4 * fitted["sd"] / len(result.draws) ** 0.5
    )
