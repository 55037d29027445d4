"""Responses, empty cells, new rows, and what is said of a model before it is sampled."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm

from distsens import InputError
from distsens.inputs.design_builder import build_design
from distsens.inputs.formulas.columns.lacking import LACKING
from distsens.inputs.formulas.formula import parse_formula
from distsens.inputs.job.schema import ModelSpec
from tests.helpers import design_of, model_of, panel


def table(rows=120):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"y": rng.normal(size=rows), "x": rng.normal(size=rows), "obs": range(rows)})
    data["A"], data["B"] = rng.choice(["a1", "a2"], rows), rng.choice(["b1", "b2", "b3"], rows)
    data["g"], data["year"], data["n"] = data.obs % 10, 2011 + data.obs // 10, rng.integers(5, 30, rows)
    data["s"], data["z"] = rng.binomial(data.n, 0.4), rng.integers(0, 2, rows)
    return data


DATA = table()


def notes(formula, data=DATA, **keys):
    return " ".join(design_of(data, formula, **keys).columns.notes)


def on_new_rows(formula, data, rows, **keys):
    spec = ModelSpec(formula=formula, **keys)
    return build_design(rows, spec, build_design(data, spec).columns)


@pytest.mark.parametrize("terms", ["0 + A:B", "A * B", "A/B", "B:A", "C(A, sum) * B"])
@pytest.mark.parametrize("cell", [("a1", "b1"), ("a2", "b1"), ("a2", "b3")])
def test_an_empty_cell_loses_a_column_and_the_others_keep_their_means(terms, cell):
    data, formula = DATA[(cell[0] != DATA.A) | (cell[1] != DATA.B)], f"y ~ {terms}"
    design, means = design_of(data, formula), data.groupby(["A", "B"], as_index=False).y.mean()
    assert len(design.fixed.terms) == 5
    assert all(f"is '{level}'" in design.columns.notes[0] for level in cell)
    coef = np.linalg.lstsq(design.fixed.values, design.response)[0]
    np.testing.assert_allclose(on_new_rows(formula, data, means).fixed.values @ coef, means.y)
    new = on_new_rows(formula, data, {"A": ["a1", cell[0]], "B": ["b2", cell[1]]})
    assert new.fixed.gaps.any(axis=1).tolist() == [False, True]


def test_empty_cells_of_dummies_comparisons_and_unit_terms():
    data = DATA[(DATA.A == "a1") | (DATA.z == 1)]
    assert design_of(data, "y ~ A * z").fixed.terms == ("Intercept", "A[T.a2]", "z")
    assert "'I(z>0)' is 'FALSE'" in notes("y ~ A * I(z > 0)", data)
    assert design_of(data, "y ~ (0 + A:factor(z) | g)").varying.values.shape[1] == 3
    assert len(design_of(data, "y ~ (0 + A:factor(z) || g)").groupings) == 3
    assert model_of(data, "y ~ A * z + (1 | g)").layout.columns[:3] == ["coef[Intercept]", "coef[A[T.a2]]", "coef[z]"]
    assert on_new_rows("y ~ A * z", data, {"A": ["a2"], "z": [0.5]}).fixed.gaps.any()


@pytest.mark.parametrize(
    ("left", "keys"),
    [
        ("s", {"trials": "n"}),
        ("s | trials(n)", {}),
        ("s | trials(s + f)", {}),
        ("cbind(s, f)", {}),
        ("p", {"trials": "n"}),
        ("rounded", {"trials": "n"}),
        ("single | trials(n)", {}),
        ("s / n", {"trials": "n"}),
        ("I(p * n)", {"trials": "n"}),
        ("cbind(p * n, (1 - p) * n)", {}),
    ],
)
def test_one_binomial_response_written_many_ways(left, keys):
    p = DATA.s / DATA.n
    data = DATA.assign(f=DATA.n - DATA.s, p=p, rounded=p.round(2), single=p.astype("float32"))
    design = design_of(data, f"{left} ~ x", family="binomial", **keys)
    assert (design.response.tolist(), design.trials.tolist()) == (DATA.s.tolist(), DATA.n.tolist())


def test_trials_in_the_formula_serve_new_rows_and_may_be_a_number():
    assert on_new_rows("s | trials(n) ~ x", DATA, {"x": [0], "n": [7]}, family="binomial").trials == [7]
    assert set(design_of(DATA, "s | trials(40) ~ x", family="binomial").trials) == {40}
    assert on_new_rows("s | trials(40) ~ 1", DATA, {"x": [0, None]}, family="binomial").trials.tolist() == [40, 40]
    assert "read as a count" in notes("z | trials(n) ~ x", family="binomial")


@pytest.mark.parametrize("family", ["bernoulli", "binomial"])
@pytest.mark.parametrize(
    ("labels", "ordered"),
    [
        (["alive", "dead"], False),
        (["well", "ill"], True),
        (["nein", "ja"], False),
        (["f", "n"], False),
        ([False, True], False),
        (["1", "2"], True),
    ],
)
def test_two_labels_are_a_response_and_the_success_is_named(family, labels, ordered):
    column = pd.Categorical.from_codes(DATA.z, labels) if ordered else np.take(labels, DATA.z)
    design = design_of(DATA.assign(r=column), "r ~ x", family=family)
    assert design.response.tolist() == DATA.z.tolist() and set(design.trials) == {1}
    assert f"chance that 'r' is '{labels[1]}', and not '{labels[0]}'".lower() in design.columns.notes[-1].lower()


def test_zero_and_one_mean_themselves():
    assert design_of(DATA, "z ~ x", family="binomial").response.tolist() == DATA.z.tolist()
    backwards = DATA.assign(r=pd.Categorical(DATA.z, [1, 0]))
    assert design_of(backwards, "r ~ x", family="binomial").response.tolist() == DATA.z.tolist()
    assert "is '2', and not '1'" in notes("factor(z + 1) ~ x", family="binomial")
    assert "is '2', and not '1'" in notes("I(z + 1) ~ x", family="bernoulli")


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("s ~ x", {}, "needs its trials"),
        ("B ~ x", {}, r"needs two outcomes.*I\(B == 'b3'\)"),
        ("I(s / (n + 0.5)) ~ x", {"trials": "n"}, "row 1, .* successes and not a whole number"),
        ("s | trials(n) ~ x", {"trials": "n"}, "takes the place of"),
        ("z ~ x + (1 | obs)", {}, "one 0/1 row a unit cannot tell the variance"),
        ("cbind(z, 1 - z) ~ x + (1 | g) + (x | g:year)", {}, "Each unit of 'g:year' has one row"),
    ],
)
def test_binomial_models_that_are_refused(formula, keys, message):
    with pytest.raises(InputError, match=message):
        design_of(DATA, formula, family="binomial", **keys)


def test_one_row_a_unit_will_do_for_counts_and_new_rows():
    assert not notes("s | trials(n) ~ x + (1 | obs)", family="binomial")
    assert not notes("z ~ x + (1 | obs)", family="poisson")
    assert on_new_rows("z ~ (1 | g)", DATA, {"g": [1, 2]}, family="bernoulli").units.levels == ("1", "2")
    assert "Only 1 of the 119 units" in notes("z ~ (1 | pmax(obs, 1))", family="bernoulli")


@pytest.mark.parametrize(
    ("terms", "noted"),
    [
        ("(year || g)", True),
        ("diag(year | g)", True),
        ("(1 | g) + (0 + year | g)", True),
        ("(1 | g:A) + (0 + year | A:g)", True),
        ("(0 + A | g) + (0 + A:year | g)", True),
        ("(center(year) || g)", False),
        ("(I(year - 2011) || g)", False),
        ("(year | g)", False),
        ("(year | g) + (0 + x | g)", False),
        ("(1 | A) + (year | g)", False),
        ("(x || g)", False),
    ],
)
def test_uncorrelated_effects_far_from_zero_are_noted(terms, noted):
    assert ("Centre it, with center(year)" in notes(f"y ~ year + {terms}")) == noted


def test_double_bars_split_a_factor_and_say_so():
    design = design_of(DATA, "y ~ (1 + B || g)")
    assert [grouping.varying.terms for grouping in design.groupings] == [("Intercept",), ("B[T.b2]",), ("B[T.b3]",)]
    assert "In lme4 they stay correlated" in design.columns.notes[0] and not notes("y ~ (x || g)")


@pytest.mark.parametrize("form", [dict, pd.DataFrame, pa.table])
def test_a_column_called_pi_hides_the_constant(form):
    columns = {"y": [1.0, 2, 4], "x": [1.0, 2, 3]}
    for name, factor in {"pi": 2, "PI": np.pi, "other": np.pi}.items():
        data, rows = form(columns | {name: [2.0] * 3}), form({"x": [1.0], "pi": [2.0]})
        np.testing.assert_allclose(design_of(data, "y ~ I(x * pi)").fixed.values[:, 1], factor * np.arange(1, 4))
        assert on_new_rows("y ~ I(x * pi)", data, rows).fixed.values[0, 1] == factor


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "iv", "first_stage": "x ~ w + I(unit * pi)"},
        {"kind": "state_space"},
        {"kind": "disease_map", "area": "unit", "effects": ["unstructured"]},
    ],
)
def test_every_kind_of_model_reads_a_column_called_pi(keys):
    data = panel(8) | {"pi": np.cos(panel(8)["y"]), "y": np.round(panel(8)["y"] ** 2)}
    assert "coef[pi]" in model_of(data, "y ~ x + pi", **keys).layout.columns


@pytest.mark.parametrize(
    "terms",
    [
        "poly(x, 3) * A",
        "ns(x, df = 4) + bs(year, 5)",
        "x:I(B == 'b2') + relevel(B, ref = 'b3')",
        "C(B, sum) + factor(A, levels = c('a2', 'a1'))",
        "0 + ifelse(x > 0, 'up', A) + scale(x)",
        "interaction(A, B) + I(g %in% c(1, 2))",
    ],
)
def test_one_new_row_gets_the_columns_that_it_had_in_the_fit(terms):
    fitted, new = design_of(DATA, f"y ~ {terms}").fixed, on_new_rows(f"y ~ {terms}", DATA, DATA[7:8]).fixed
    assert new.terms == fitted.terms
    np.testing.assert_allclose(new.values, fitted.values[7:8], atol=1e-12)


def test_bases_are_orthonormal_or_natural():
    columns = design_of(DATA, "y ~ 0 + poly(year, 3)").fixed.values
    np.testing.assert_allclose(columns.T @ columns, np.eye(3), atol=1e-12)
    assert sm.OLS((DATA.year - 2000.0) ** 3, sm.add_constant(columns)).fit().ssr < 1e-12
    beyond = on_new_rows("y ~ ns(x, 4)", DATA, {"x": DATA.x.max() + np.arange(4)}).fixed.values
    np.testing.assert_allclose(np.diff(beyond, 2, axis=0), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        *((f"y ~ x + {name}(x, k = list(a$b))", f"{name}()") for name in LACKING),
        ("y | mi() ~ x", "mi()"),
        ("y ~ (1 | gr(g, by = A))", "gr(by = )"),
        ("y ~ exp(0 + A | g)", "exp(x | unit)"),
    ],
)
def test_what_brms_and_glmmtmb_have_and_we_lack_is_named(formula, named):
    with pytest.raises(InputError, match="which distsens does not have") as refusal:
        parse_formula(formula)
    assert str(refusal.value).startswith(f"{named} is ")


def test_the_additions_of_brms_are_parsed():
    additions = parse_formula("y | trials(n) + weights(w) + se(sqrt(v)) + cens(1 - c, upper) ~ s").additions
    assert [variable.name for variable in additions.variables] == ["n", "w", "sqrt(v)", "1-c", "upper"]
    assert additions.se.columns == ("v",) and additions.censored_upper.name == "upper"
