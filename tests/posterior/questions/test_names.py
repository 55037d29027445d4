"""What results call things."""

from types import SimpleNamespace

import pyarrow as pa
import pytest

import distsens
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.runs.estimates.quantities import from_table, marked
from distsens.runs.estimates.spreads import spreads
from distsens.runs.record import default_priors
from tests.helpers import ROOT, panel

STORED = ROOT / "tests/fixtures/format_2"


@pytest.mark.parametrize(
    ("block", "group", "term"),
    [("cov_tree_A", "gr(tree,cov=A)", "Intercept"), ("zero_cov", "week", "zero[Intercept]"), ("cov_day_2", "day", "x")],
)
def test_an_sd_is_given_to_its_own_grouping(block, group, term):
    units = pa.table({"group": ["site", group], "term": ["Intercept", term]})
    run = SimpleNamespace(
        units=units,
        draws=pa.table({"chain": [0], "draw": [0], f"{block}[x,x]": [1.0]}),
        info={"job": {"model": {"formula": "~"}, "priors": {}}},
    )
    assert [spread.group for spread in spreads(run)] == [group]


def test_a_prior_that_further_terms_share_is_no_default():
    keys = {"family": "zero_inflated_poisson", "zero": "~ (1 | unit) + (1 | side)"}
    data = panel() | {"count": 1 * (panel()["y"] > 1), "side": panel()["x"] > 0}
    priors = {"zero_cov": {"dist": "inverse_wishart", "df": 4, "scale": 1}}
    job = read_job({"model": {"formula": "count ~ x", **keys}, "priors": priors})
    assert default_priors(build_problem(job, data)) == ["coef", "zero"]


def test_the_predictions_of_one_row_are_told_apart_by_category():
    run, table = distsens.load(STORED), pa.table({"row": [1, 1], "category": ["low", "high"], "draws": [[0.3], [0.7]]})
    assert from_table(run, marked(table, run, [0])).names == ["prediction[1, low]", "prediction[1, high]"]


def test_the_public_class_is_that_of_results():
    assert type(distsens.load(STORED)) is distsens.Result and distsens.Result.to_arviz
