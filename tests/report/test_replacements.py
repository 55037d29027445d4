"""When the answer hangs on a default, the words say so, and give a prior that a job accepts."""

import tomllib
from types import SimpleNamespace

import pyarrow as pa
import pytest

from distsens.report import words
from distsens.report.replacements import replacement
from distsens.runs.record import stated_priors
from distsens.runs.results.schemas import StoredBlock
from tests.helpers import model_of, panel

FORMULA = "y ~ x + w + (1 + x | unit) + (1 | unit:half)"


def run_of(data, sampler):
    model = model_of(data, FORMULA)
    priors = stated_priors(model)
    groups = {block.name: term.group.name for term in model.terms for block in term.blocks}
    layout = [
        StoredBlock(
            block.name, type(block).__name__.lower(), block.terms, block.columns, groups.get(block.name)
        )._asdict()
        for block in model.layout.blocks
    ]
    info = {"job": {"priors": priors}, "default_priors": list(priors), "layout": layout}
    return SimpleNamespace(info=info | {"diagnostics": {sampler: {}}}, verdict="ok")


def data_at(origin):
    return panel() | {"x": panel()["x"] + origin, "half": panel()["x"] > 0}


@pytest.mark.parametrize(("sampler", "origin"), [("threshold", 0), ("threshold", 2000), ("gibbs", 0)])
def test_a_replacement_can_be_pasted(sampler, origin):
    run = run_of(data_at(origin), sampler)
    pasted = tomllib.loads("\n".join(replacement(run, name) for name in run.info["default_priors"]))
    assert len(pasted) == 4
    assert model_of(data_at(origin), FORMULA, pasted).conjugate == (sampler == "gibbs")
    assert pasted["cov_unit"]["dist"] == ("lkj" if sampler == "threshold" else "lkj_t")


@pytest.mark.parametrize("origin", [0, 2000, 1.7e6])
def test_a_replacement_has_few_digits_but_enough_for_a_column_far_from_zero(origin):
    run = run_of(data_at(origin), "threshold")
    exact, pasted = run.info["job"]["priors"]["coef"], tomllib.loads(replacement(run, "coef"))["coef"]
    centre = pasted["centring"]["Intercept"]["x"]
    assert abs(centre - exact["centring"]["Intercept"]["x"]) * exact["sd"]["x"] < 1e-3 * exact["sd"]["Intercept"]
    assert len(repr(centre).partition(".")[2]) <= 5


def test_only_a_default_that_the_answer_hangs_on_is_called_ours():
    run = run_of(data_at(0), "threshold")
    run.info["default_priors"].remove("precision")
    figures = {"part_of": None, "worst": 0.8, "se": 0.01, "pareto_k": 0.1, "within_noise": True, "move": None}
    verdicts = {"cov_unit": "hangs", "precision": "hangs", "coef": "informs"}
    run.robustness = pa.Table.from_pylist([figures | {"prior": key, "verdict": v} for key, v in verdicts.items()])
    ranked = words.ranked_priors(run)
    assert ["our default" in headline for _, headline, _ in ranked] == [True, False, False]
    assert ranked[0][2][-1] == replacement(run, "cov_unit")
    run.summary = pa.table({"parameter": ["coef[x]"], "prior_verdict": ["informs"]})
    run.info["job"]["model"] = {"formula": FORMULA}
    assert "No fixed effect is among them" in words.what_to_do(run)
    assert "The prior for the random effects of unit is our default" in words.what_to_do(run)


def test_a_half_t_default_is_replaced_by_itself():
    priors = stated_priors(model_of(panel(), "y ~ s(x)"))
    run = SimpleNamespace(info={"job": {"priors": priors}, "diagnostics": {}, "layout": []})
    assert tomllib.loads(replacement(run, "sd_s(x)")) == {"sd_s(x)": priors["sd_s(x)"]}
