"""R's functions and idioms in a formula, against their definitions, on fitted rows and on new ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from distsens import InputError
from distsens.inputs.design_builder import build_design, build_response
from distsens.inputs.job.schema import ModelSpec
from distsens.posterior.questions.predictors import Predictors
from tests.helpers import design_of

X, ROW = np.array([1.0, 2, 3, 4, 5, 7, 8, 12]), np.arange(8)
DATA = pd.DataFrame({"y": X**1.5, "x": X, "f": list("abcdabcd"), "g": [7, 7, 7, 8, 8, 8, 9, 9], "k": ROW % 2})
LEVEL = ROW % 4
POLYNOMIALS = np.transpose([[-3, -1, 1, 3] / np.sqrt(20), [0.5, -0.5, -0.5, 0.5], [-1, 3, -3, 1] / np.sqrt(20)])
LINEAR = (X - X.mean()) / X.std(ddof=1)
QUADRATIC = stats.zscore(X**2 - np.polyval(np.polyfit(X, X**2, 1), X), ddof=1)


def on_new_rows(formula, data, rows, **keys):
    spec = ModelSpec(formula=formula, **keys)
    return build_design(rows, spec, build_design(data, spec).columns)


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("ave(x, g)", [2, 2, 2, 16 / 3, 16 / 3, 16 / 3, 10, 10]),
        ("I(x - ave(x, g, FUN = median))", [-1, 0, 1, -1, 0, 2, -2, 2]),
        ("ave(x, g, k, FUN = length)", [2, 1, 2, 2, 1, 2, 1, 1]),
        ("I((x - mean(x, na.rm = TRUE)) / sd(x))", LINEAR),
        ("I(x > quantile(x, 0.75))", X > 7.25),
        ("I(x - min(x))", X - 1),
        ("scale(poly(x, 2))", np.transpose([LINEAR, QUADRATIC])),
        ("poly(x, 2L)[, 2]", QUADRATIC / np.sqrt(7)),
        ("scale(x)[,1]", LINEAR),
        ("c(scale(x))", LINEAR),
        ("as.vector(scale(x))", LINEAR),
        ("scale(x, center = 3, scale = 2 * sd(x))", (X - 3) / 2 / X.std(ddof=1)),
        ("scale(x, center = FALSE)", X / np.sqrt(X @ X / 7)),
        ("asin(sqrt(x / 20))", np.arcsin(np.sqrt(X / 20))),
        ("qlogis(x / 20)", np.log(X / (20 - X))),
        ("I(2 * x %% 3 + (2 * x) %/% 3)", 2 * (X % 3) + (2 * X) // 3),
        ("I(x %in% 2:4)", (X >= 2) & (X <= 4)),
        ("C(f, contr.poly)", POLYNOMIALS[LEVEL]),
        ("ordered(f)", POLYNOMIALS[LEVEL]),
        ("factor(f, levels = c('d', 'c', 'b', 'a'), ordered = TRUE)", POLYNOMIALS[3 - LEVEL]),
        ("C(f, contr.helmert(4))", np.array([[-1, -1, -1], [1, -1, -1], [0, 2, -1], [0, 0, 3]])[LEVEL]),
        ("C(f, MASS::contr.sdif)", np.array([[-3, -2, -1], [1, -2, -1], [1, 2, -1], [1, 2, 3]])[LEVEL] / 4),
        ("C(f, contr.SAS)", np.eye(4)[LEVEL, :3]),
        ("C(f, contr.treatment(4, base = 2))", np.eye(4)[LEVEL][:, [0, 2, 3]]),
        ("C(f, base = 2)", np.eye(4)[LEVEL][:, [0, 2, 3]]),
        ("dummy(f)", np.eye(4)[LEVEL, 1:]),
        ("dummy(f, 'c')", LEVEL == 2),
        ("factor(g, levels = 9:6, labels = c('u', 'v', 'u', 'w'))", DATA.g == 8),
        ("as.numeric(factor(g))", DATA.g - 6),
        ("as.numeric(factor(f, levels = c('d', 'none', 'c', 'b', 'a')))", np.array([5, 4, 3, 1])[LEVEL]),
        ("cut(x, c(-Inf, 3, 3.5, 7, Inf))", np.transpose([(X > 3) & (X <= 7), X > 7])),
        ("cut(x, c(0, 3, 20), right = FALSE, labels = c('low', 'high'))", X >= 3),
        ("cut(x, 2)", X > 6.5),
        ("cut(x, quantile(x, seq(0, 1, by = 0.5)), include.lowest = TRUE)", X > 4.5),
    ],
)
def test_a_term_has_the_columns_of_r_in_fitted_and_new_rows(term, columns):
    fitted, new = design_of(DATA, f"y ~ {term}").fixed, on_new_rows(f"y ~ {term}", DATA, DATA[5:6]).fixed
    np.testing.assert_allclose(fitted.values[:, 1:], np.array(columns, float).reshape(8, -1), atol=1e-12)
    np.testing.assert_allclose(new.values, fitted.values[5:6], atol=1e-12)
    assert new.terms == fitted.terms


def test_levels_are_named_as_in_r():
    assert design_of(DATA, "y ~ ordered(g)").fixed.terms[1:] == ("ordered(g)[.L]", "ordered(g)[.Q]")
    terms = design_of(DATA, "y ~ 0 + cut(x, 2)").fixed.terms
    assert terms == ("cut(x,2)[(0.989,6.5]]", "cut(x,2)[(6.5,12]]")


def test_a_known_group_keeps_its_mean_and_a_new_one_has_its_own():
    new = on_new_rows("y ~ ave(x, g)", DATA, {"x": [100, 10, 20], "g": [7, 1, 1]})
    assert new.fixed.values[:, 1].tolist() == [2, 15, 15]
    spec = ModelSpec(formula="y ~ ave(x, g)")
    predictors = Predictors(spec, build_design(DATA, spec).columns)
    assert predictors.explanatory == ["x"] and predictors.column("g").is_factor


def test_means_count_the_rows_that_are_dropped_also_in_a_stored_run():
    data, formula = DATA.assign(y=DATA.y.where(ROW > 0)), "y ~ 0 + ave(x, g) + I(x - mean(x))"
    design = design_of(data, formula)
    expected = np.transpose([DATA.groupby("g").x.transform("mean"), X - X.mean()])[1:]
    stored = design.columns.complete_rows()
    for rebuilt in (design, design_of(stored, formula), on_new_rows(formula, stored, DATA[1:])):
        np.testing.assert_allclose(rebuilt.fixed.values, expected)


@pytest.mark.parametrize("terms", ["0 + Intercept + f", "intercept + f - 1"])
def test_brms_names_the_intercept(terms):
    design = design_of(DATA, f"y ~ {terms} + (0 + Intercept + x | g)")
    assert design.fixed.terms == ("Intercept", "f[T.b]", "f[T.c]", "f[T.d]") and design.fixed.values[:, 0].all()
    assert design.varying.terms == ("Intercept", "x")


def test_a_column_called_intercept_is_a_column():
    assert design_of(DATA.assign(Intercept=X), "y ~ 0 + Intercept").fixed.values[:, 0].tolist() == X.tolist()


@pytest.mark.parametrize(
    ("zero", "terms", "units"),
    [("~ .", ("Intercept", "x"), ["g"]), ("~ . - x + k - (1 | g)", ("Intercept", "k"), [])],
)
def test_a_dot_is_the_main_formula_without_its_offset(zero, terms, units):
    design = design_of(DATA, "k * 2 ~ x + offset(log(y)) + (1 | g)", family="poisson", zero=zero).further["zero"]
    assert (design.fixed.terms, [grouping.name for grouping in design.groupings]) == (terms, units)
    assert not design.offset.any()


@pytest.mark.parametrize(
    ("left", "keys"), [("p", {"weights": "n"}), ("p | weights(n)", {}), ("s / n", {"weights": "n"})]
)
@pytest.mark.parametrize("family", ["binomial", "betabinomial", "zero_inflated_binomial"])
def test_the_weights_of_a_proportion_are_its_trials(left, keys, family):
    data, keys = DATA.assign(s=ROW, n=ROW + 3, p=ROW / (ROW + 3)), keys | {"family": family}
    design = design_of(data, f"{left} ~ x", **keys)
    assert (design.response.tolist(), design.trials.tolist(), design.weights) == (list(ROW), list(ROW + 3), None)
    assert on_new_rows(f"{left} ~ x", data, {"x": [0], "n": [50]}, **keys).trials == [50]
    assert build_response(data, ModelSpec(formula=f"{left} ~ x", **keys))[0].trials.tolist() == list(ROW + 3)


def test_the_weights_of_zeros_and_ones_stay_weights():
    design = design_of(DATA, "k ~ x", family="binomial", weights="y")
    assert design.weights.tolist() == DATA.y.tolist() and set(design.trials) == {1}


@pytest.mark.parametrize("left", ["y | cens(c, end)", "y | cens(c, y2 = end)", "log(exp(y)) | cens(c, log(exp(end)))"])
def test_an_interval_with_an_infinite_end_is_censored_on_that_side(left, tmp_path):
    (path := tmp_path / "data.csv").write_text("y,end,c\n1,Inf,interval\n-Inf,2,interval\n3,4,interval\n5,Inf,none\n")
    design = design_of(path, f"{left} ~ 1")
    assert design.added.side.tolist() == [1, -1, 2, 0]
    np.testing.assert_allclose([design.response, design.added.upper], [[1, 2, 3, 5], [1, 2, 4, 5]])


def test_the_options_of_brms():
    np.testing.assert_allclose(design_of(DATA, "y | weights(x, scale = TRUE) ~ 1").weights, X / X.mean())
    assert len(design_of(DATA, "y ~ (x | gr(g, cor = FALSE))").groupings) == 2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ cut(x, c(1, 5, 12))", "row 1, 1 is in no interval.*include.lowest"),
        ("y ~ ave(x, g, FUN = cumsum)", "FUN must be one of"),
        ("y ~ factor(g, labels = c('a', 'b'))", "3 levels and 2 labels"),
        ("y ~ C(f, sum, base = 2)", "base goes with contr.treatment"),
        ("y ~ contr.sum(f)", r"C\(f, contr.sum\)"),
        ("y ~ poly(x, 2)[, 3]", "Cannot read"),
        ("log(k) | cens(2, x / 0) ~ 1", "row 1, .* only at one end"),
        ("y | weights(x, scale = 2) ~ 1", "after the response"),
    ],
)
def test_what_cannot_be_read_is_explained(formula, message):
    with pytest.raises(InputError, match=message):
        design_of(DATA, formula)
