"""When the answer hangs on a default, the words say so, and give a prior that a job accepts."""

import tomllib
from types import SimpleNamespace

import pyarrow as pa
import pytest

from distsens.report import words
from distsens.report.replacements import replacement
from distsens.runs.record import stated_priors
from distsens.sensitivity.inputs import hyperparameter_inputs, hyperparameter_values
from tests.helpers import model_of, panel

FORMULA = "y ~ x + w + (1 + x | unit) + (1 | unit:half)"


def run_of(data, sampler):
    model = model_of(data, FORMULA)
    priors, names = stated_priors(model), hyperparameter_inputs(model).names
    values = dict(zip(names, hyperparameter_values(model), strict=True))
    info = {"job": {"priors": priors}, "default_priors": list(priors), "hyperparameters": values}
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


def test_only_a_default_that_the_answer_hangs_on_is_called_ours(monkeypatch):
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
    monkeypatch.setattr(words, "group_sizes", lambda _: {"unit": 25})
    assert "No fixed effect is among them" in words.what_to_do(run)
    assert "The prior for the random effects of unit is our default" in words.what_to_do(run)


def test_a_half_t_default_is_replaced_by_itself():
    priors = stated_priors(model_of(panel(), "y ~ s(x)"))
    run = SimpleNamespace(info={"job": {"priors": priors}, "diagnostics": {}, "hyperparameters": {}})
    assert tomllib.loads(replacement(run, "sd_s(x)")) == {"sd_s(x)": priors["sd_s(x)"]}
