"""Redundant columns are dropped and named, and new rows that would need them have gaps."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

from distsens import InputError
from distsens.inputs.design_builder import build_design
from distsens.inputs.estimable import estimable, like_fitted
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.runs.record import stated_priors
from tests.helpers import PROPER, shared
from tests.runs.shards.folders import awkward, in_folder
from tests.runs.shards.test_model import in_shards, job_on


def table(rows=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=rows), "x": rng.normal(size=rows), "g": np.arange(rows) % 8})
    data = data.assign(drug=rng.choice(list("ABCDE"), rows), z=rng.choice(["no", "so"], rows), wave=data.index // 30)
    data = data.assign(route=np.where(data.drug < "C", "inj", "oral"), f=rng.choice(["a", "b"], rows), tenth=0.1)
    data = data.assign(time=2000 + data.wave**2, count=rng.poisson(1, rows), grade=rng.integers(1, 4, rows))
    return data.assign(weight=1 * (data.drug != "E"), u=rng.normal(size=rows))


DATA = table()


def problem_of(formula, priors=None, **keys):
    return build_problem(read_job({"model": {"formula": formula, **keys}, "priors": priors or {}}), DATA)


@pytest.mark.parametrize(
    ("formula", "keys", "dropped"),
    [
        ("y ~ route + drug + (1 | g)", {}, ["coef[drug[T.E]]"]),
        ("y ~ factor(wave) + z + z:time + (1 | g)", {}, ["coef[z[so]:time]"]),
        ("y ~ x + u + I(x - 2*u) + I(0*x)", {}, ["coef[I(x-2*u)]", "coef[I(0*x)]"]),
        ("y | weights(weight) ~ drug", {}, ["coef[drug[T.E]]"]),
        ("y ~ x", {"dispersion": "~ route + drug"}, ["dispersion[drug[T.E]]"]),
        ("count ~ x", {"family": "zero_inflated_poisson", "zero": "~ wave + I(2*wave)"}, ["zero[I(2*wave)]"]),
        ("grade ~ x + tenth + I(1 - x)", {"family": "ordinal"}, ["coef[tenth]", "coef[I(1-x)]"]),
        ("grade ~ x + I(1 - x)", {"family": "categorical"}, ["coef[2:I(1-x)]", "coef[3:I(1-x)]"]),
        ("y ~ x", {"kind": "iv", "first_stage": "x ~ route + drug"}, ["first_stage[drug[T.E]]"]),
        ("y ~ x + tenth", {"kind": "state_space"}, ["coef[tenth]"]),
    ],
)
def test_the_later_column_is_dropped_and_named(formula, keys, dropped):
    problem = problem_of(formula, **keys)
    assert list(problem.dropped) == dropped and not set(dropped) & set(problem.model.layout.columns)
    assert all(name.partition("[")[2][:-1] in " ".join(problem.notes) for name in dropped)


def test_a_smooth_for_each_cell_keeps_an_intercept_and_a_slope_for_each():
    fixed = problem_of("y ~ z*f + s(x, by = interaction(z, f))").fitted.design.fixed.values
    assert fixed.shape[1] == np.linalg.matrix_rank(fixed) == 8


def test_a_prior_of_the_users_own_keeps_the_columns_unless_a_run_recorded_them_as_dropped():
    priors = {"coef": PROPER["coef"]}
    assert problem_of("y ~ route + drug", priors).dropped == ()
    assert problem_of("y ~ route + drug", priors, dropped=["coef[drug[T.E]]"]).dropped == ("coef[drug[T.E]]",)


@pytest.mark.parametrize(("formula", "family"), [("y ~ x + I(1 - u)", "gaussian"), ("grade ~ x + I(1 - u)", "ordinal")])
def test_a_new_row_is_estimable_if_it_keeps_the_relation_of_the_fitted_rows(formula, family):
    job = read_job({"model": {"formula": formula, "family": family}})
    problem = build_problem(job, DATA.assign(u=DATA.x / 3))
    rows = {"x": [3e6, 0.0, 3.0], "u": [1e6, 0.0, 1.000001]}
    new = like_fitted(build_design(rows, job.model, problem.data), problem.fitted.design)
    assert new.fixed.terms == problem.fitted.design.fixed.terms
    assert new.fixed.gaps.any(axis=1).tolist() == [False, False, True]
    with pytest.raises(InputError, match=r"row 3, the prediction is not estimable"):
        estimable(new)


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "y ~ x + w + I(x - w + 1) + dummy + (1 | unit)"},
        pytest.param(
            {"formula": "grade ~ w + I(1 - w) + x + (1 | unit)", "family": "ordinal"}, marks=pytest.mark.integration
        ),
        pytest.param(
            {"formula": "y ~ x + (1 | unit)", "dispersion": "~ w + I(2*w) + half"}, marks=pytest.mark.integration
        ),
    ],
)
def test_shards_drop_what_the_whole_drops(model, tmp_path):
    job = job_on(in_folder(awkward(), tmp_path / "data"), model, shards=3)
    sharded, whole = in_shards(job, tmp_path / "scratch"), build_problem(job, awkward())
    assert len(whole.dropped) == 1 and sharded.dropped == whole.dropped
    assert sharded.model.layout.columns == whole.model.layout.columns
    if len(model) == 1:  # other families' rough responses differ a little from shard to shard
        ours, theirs = (
            [leaf for leaf in jax.tree.leaves(stated_priors(problem.model)) if not isinstance(leaf, str)]
            for problem in (sharded, whole)
        )
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)


@pytest.mark.integration
def test_the_textbooks_models_have_as_many_coefficients_as_in_r():
    for model in json.loads(shared("textbook/models.json").read_text()):
        job = read_job({"model": {"formula": model["formula"], "family": model["family"]}})
        problem = build_problem(job, shared(f"textbook/{model['data']}"))
        assert len(problem.fitted.design.fixed.terms) == len(model["terms"]), model["data"]
