"""A run holds its design, so no question parses its formula again or reads another file."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import distsens
from distsens import InputError
from distsens.inputs import needs
from distsens.inputs.design_builder import build_design
from distsens.inputs.formulas.formula import parse_formula
from distsens.inputs.formulas.parsing.as_json import formula_from_json, formula_to_json
from distsens.inputs.job.reader import read_job
from distsens.inputs.job.schema import ModelSpec, Reading
from distsens.inputs.sources import Source
from distsens.inputs.stored_design import StoredDesign
from distsens.latent.forms.kinds import build_problem
from distsens.runs.record import default_priors
from distsens.runs.results.stored_rows import stored_rows
from tests.helpers import ROOT

FILES = ROOT / "tests/fixtures/format_2_terms"
STORED = ROOT / "tests/fixtures/format_4"  # of MODEL on rows.csv; its files are not where its job says
MODEL = {
    "formula": "y ~ scale(x) + ns(z, df = 2) + f + (1 | gr(u, cov = A))",
    "matrices": {"A": "A.csv"},
    "area": "u",
    "graph": "map.csv",
}
ROWS = pd.read_csv(FILES / "rows.csv")
pytestmark = pytest.mark.filterwarnings("ignore:The .*verdict")


def as_stored(design, spec, rows=slice(None)):
    table = needs.design_with_formulas(spec, design.columns).to_table()
    return Source(design.columns.complete_rows()[rows], Reading(), design=StoredDesign.from_table(table))


@pytest.mark.parametrize(
    "text",
    [
        "cbind(k, 9 - k) | weights(w) ~ 0 + f * I(x > pi & !z) + offset(log(t)) + (1 + x || u/t)",
        'y | cens(c) + se(w, sigma = TRUE) ~ s(x, by = f, k = 4) + poly(z, 2)[,1] + I(f %in% c("a", "b"))',
        "y ~ factor(t, levels = c(-1, 2)) + ar1(t + 0 | u) + (x | gr(u, cov = A))",
    ],
)
def test_a_formula_comes_back_whole(text):
    stored = formula_to_json(formula := parse_formula(text))
    again = formula_from_json(stored)
    assert formula_to_json(again) == stored
    assert [(v.name, v.columns) for v in again.predictors] == [(v.name, v.columns) for v in formula.predictors]


def test_a_stored_formula_can_name_nothing_but_a_formula():
    with pytest.raises(InputError, match="damaged"):
        formula_from_json(json.dumps({"Import": {"names": []}}))


def test_fewer_rows_get_the_columns_of_the_whole_fit():
    terms = "scale(x) + poly(z, 2) + bs(w, 4) + cut(x, 3) + I(z > quantile(z, 0.3)) + f:factor(t > 4)"
    whole = build_design(ROWS, spec := ModelSpec(formula=f"y ~ {terms}"))
    fewer = build_design(as_stored(whole, spec, slice(4, 40)), spec)
    assert fewer.fixed.terms == whole.fixed.terms
    np.testing.assert_allclose(fewer.fixed.values, whole.fixed.values[4:40], atol=1e-12)


def test_the_stored_model_needs_no_parser_and_no_file(monkeypatch):
    monkeypatch.setattr(needs, "parse_formula", None)
    run = distsens.load(STORED)
    held = build_problem(read_job(run.info["job"]), stored_rows(run))
    monkeypatch.undo()
    monkeypatch.chdir(FILES)
    afresh = build_problem(read_job({"model": MODEL}), ROWS)
    assert held.model.layout.columns == run.draws.column_names[2:]
    assert held.unit_labels == afresh.unit_labels and "s6" in held.unit_labels[0]
    np.testing.assert_allclose(held.fitted.design.fixed.values, afresh.fitted.design.fixed.values, atol=1e-12)
    assert default_priors(afresh) == run.info["default_priors"] == list(run.info["job"]["priors"])
    matrix = next(row for row in run.design.to_pylist() if row["part"] == "matrix")
    np.testing.assert_array_equal(matrix["numbers"], pd.read_csv("A.csv", index_col=0).to_numpy().ravel())
    groups = {block["name"]: block["group"] for block in run.info["layout"]}
    assert (groups["coef"], groups["cov_u_A"], groups["spatial_precision"]) == (None, "gr(u,cov=A)", "map(u)")


@pytest.mark.integration
def test_questions_and_refits_outlive_the_files(tmp_path):
    shutil.copy(FILES / "A.csv", file := tmp_path / "A.csv")
    job = {"model": {"formula": "y ~ x + (1 | gr(u, cov = A))", "matrices": {"A": file}}}
    job["sampler"] = {"chains": 2, "warmup": 30}
    run = distsens.run(job, data=ROWS, out=tmp_path / "run", workers=0, draws=20)
    before = distsens.predict(run, new := {"x": [0], "u": ["s6"]})
    file.write_text("not a matrix")
    assert distsens.predict(tmp_path / "run", new).equals(before)
    refit = distsens.whatif(run, {"coef.sd": 0.01}, refit=True, workers=0).refit
    assert refit.design.equals(run.design)
    file.unlink()
    assert distsens.resume(tmp_path / "run", draws=24, workers=0).design.equals(run.design)
