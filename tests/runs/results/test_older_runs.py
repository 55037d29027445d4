"""Stored runs. Version 0.1.0 spelled large labels like 4.0000000001e+10, and kept (x || u) as two terms."""

import json
import logging
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import distsens
from distsens import InputError
from distsens.inputs.design_builder import build_design
from distsens.inputs.job.schema import ModelSpec
from distsens.runs.estimates.spreads import spreads
from distsens.runs.results.layout import layout_of
from distsens.runs.results.migration import marked_data
from distsens.runs.results.result import altered
from distsens.runs.results.stored_rows import stored_rows
from tests.helpers import ROOT

SEVERAL_TERMS = ROOT / "tests/fixtures/format_2_several_terms"  # y ~ x + factor(k) + (x || u) + (1 | v)
SHARDED = ROOT / "tests/fixtures/format_3"  # y ~ scale(x) + (1 | unit), in two shards
# Runs on rows.csv, each with the means and sds that the version that made it predicted for the first eight rows.
# To keep them small, their draws were thinned before that, and their tables of derivatives emptied.
OF_EACH_TERM = ROOT / "tests/fixtures/format_2_terms"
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


@pytest.mark.integration
@pytest.mark.parametrize("name", ["old_defaults", "related", "map", "series", "smooth"])
def test_a_run_with_any_kind_of_term_predicts_as_it_did(name, monkeypatch):
    monkeypatch.chdir(OF_EACH_TERM)
    then = json.loads((OF_EACH_TERM / "predictions.json").read_text())[name]
    now = distsens.predict(name, pd.read_csv("rows.csv")[:8])
    # Effects that are drawn again may be drawn in another way, and then 20 draws on each side have an error.
    error = np.array(then["sd"]) * np.sqrt(2 / 20) * 4 if name == "old_defaults" else 1e-9
    assert np.all(np.abs(now["mean"].to_numpy() - then["mean"]) < error)


def test_the_layout_is_read_from_the_names():
    blocks = layout_of(distsens.load(OF_EACH_TERM / "series"))
    assert [block.kind for block in blocks] == ["vector", "scalar", "correlation", "precision"]
    assert [spread.group for spread in spreads(distsens.load(OF_EACH_TERM / "related"))] == ["gr(u,cov=A)", "residual"]
    assert [spread.group for spread in spreads(distsens.load(SEVERAL_TERMS))] == ["u", "u", "v", "residual"]


@pytest.mark.parametrize(("name", "file"), [("related", "A.csv"), ("map", "map.csv")])
def test_a_file_that_the_run_has_no_copy_of_must_be_as_it_was(name, file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = distsens.load(OF_EACH_TERM / name)
    with pytest.raises(InputError, match=f"{file}, which has gone"):
        distsens.predict(result, result.data)
    (tmp_path / file).write_text((OF_EACH_TERM / file).read_text().replace("0.5", "0.4") + "\n")
    with pytest.raises(InputError, match=f"{file}, which has changed"):
        distsens.predict(result, result.data)


def as_version_0_1_read(formula, columns, new_rows):
    """The designs of the fitted rows and of new ones, had a run of that version stored these columns."""
    run = altered(distsens.load(SEVERAL_TERMS), data=marked_data(pa.table(columns)))
    run.info["job"]["model"]["formula"] = formula
    fitted = build_design(stored_rows(run), spec := ModelSpec(formula=formula))
    return fitted, build_design(new_rows, spec, fitted.columns)


ROWS = {"y": np.sin(np.arange(8)), "x": np.cos(np.arange(8)), "z": [0, 1, 0, 1, 1, 1, 1, 1], "A": list("aaaabbbb")}


@pytest.mark.parametrize(
    ("terms", "fixed", "varying"),
    [
        ("x * I(z > 0)", ("Intercept", "x", "I(z>0)", "x:I(z>0)"), ()),
        ("x:I(z > 0)", ("Intercept", "x:I(z>0)"), ()),
        ("(x - 1) + z", ("Intercept", "x", "z"), ()),
        ("x - 1 + ((0 + x) | A)", ("x",), ("Intercept", "x")),
        ("A * z", ("Intercept", "A[T.b]", "z", "A[T.b]:z"), ()),
    ],
)
def test_a_run_of_version_0_1_keeps_its_columns(terms, fixed, varying):
    for design in as_version_0_1_read(f"y ~ {terms}", ROWS, ROWS):
        assert (design.fixed.terms, design.varying.terms) == (fixed, varying)


def test_a_new_fit_to_its_data_reads_the_formula_as_any_other():
    assert build_design(marked_data(pa.table(ROWS)), ModelSpec(formula="y ~ (x - 1) + z")).fixed.terms == ("x", "z")


def test_a_run_of_version_0_1_keeps_its_labels():
    """It took 01 for a number, NA for a category, and 7 and 7.0 for two units. Its draws are of that model."""
    old = {"y": [1, 2, 4, 3], "month": ["01", "02", "03", "01"], "id": ["7", "7.0", "8", "8"], "k": [1e10, 2e10] * 2}
    old["f"] = pa.array(["a", "NA", "a", "a"]).dictionary_encode()
    new = {"month": [2], "id": [8.0], "k": [20000000000], "f": ["a"]}
    fitted, predicted = as_version_0_1_read("y ~ month + factor(k) + (1 | id) + (1 | f)", old, new)
    assert fitted.fixed.terms == ("Intercept", "month", "factor(k)[T.2e+10]")
    assert fitted.units.levels == ("7", "7.0", "8")
    assert (predicted.fixed.values.tolist(), predicted.units.levels) == ([[1, 2, 1]], ("8",))
