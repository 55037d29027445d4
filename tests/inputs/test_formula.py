import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distsens import InputError
from tests.helpers import design_of

X, Z = np.array([1.0, 2, 3, 4, 5, 7]), np.array([0.5, -1, 2, 0, 1, 3])
DATA = {
    "y": X**1.5,
    "x": X,
    "z": Z,
    "f": list("babcac"),
    "g": [10, 2, 10, 2, 1, 1],
    "my col": -X,
    "a.b": Z,
    "lambda": Z,
}
B, C = (np.array(DATA["f"]) == level for level in "bc")


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("x*z", {"Intercept": 1, "x": X, "z": Z, "x:z": X * Z}),
        ("(x + z)^2 - z", {"Intercept": 1, "x": X, "x:z": X * Z}),
        ("f", {"Intercept": 1, "f[T.b]": B, "f[T.c]": C}),
        ("0 + f", {"f[a]": ~(B | C), "f[b]": B, "f[c]": C}),
        ("-1 + x + x:f", {"x": X, "x:f[T.b]": X * B, "x:f[T.c]": X * C}),
        ("factor(g)", {"Intercept": 1, "factor(g)[T.2]": [0, 1, 0, 1, 0, 0], "factor(g)[T.10]": [1, 0, 1, 0, 0, 0]}),
        ("I((x + z)^2) + I(-x^2) - 1", {"I((x+z)^2)": (X + Z) ** 2, "I(-x^2)": -(X**2)}),
        ("0 + log(x / 2) + scale(x)", {"log(x/2)": np.log(X / 2), "scale(x)": (X - X.mean()) / X.std(ddof=1)}),
        ("I(x > 3) + I(f == 'b')", {"Intercept": 1, "I(x>3)": X > 3, "I(f=='b')": B}),
        ("0 + I(x > 3)", {"I(x>3)[FALSE]": X <= 3, "I(x>3)[TRUE]": X > 3}),
        ("0 + I(x > 3) + f", {"I(x>3)": X > 3, "f[a]": ~(B | C), "f[b]": B, "f[c]": C}),
        ("x * (z > 0)", {"Intercept": 1, "x": X, "z>0": Z > 0, "x:z>0": X * (Z > 0)}),
        ("0 + x:I(f == 'b')", {"x:I(f=='b')[FALSE]": X * ~B, "x:I(f=='b')[TRUE]": X * B}),
        ("0 + x:as.numeric(z > 0)", {"x:as.numeric(z>0)": X * (Z > 0)}),
        ("C(f, sum)", {"Intercept": 1, "C(f,sum)[S.a]": 1.0 * ~(B | C) - C, "C(f,sum)[S.b]": 1.0 * B - C}),
        ("relevel(f, 'c')", {"Intercept": 1, "relevel(f,'c')[T.a]": ~(B | C), "relevel(f,'c')[T.b]": B}),
        ("relevel(f, 2)", {"Intercept": 1, "relevel(f,2)[T.a]": ~(B | C), "relevel(f,2)[T.c]": C}),
        ("ifelse(z > 0, 'up', 'down')", {"Intercept": 1, "ifelse(z>0,'up','down')[T.up]": Z > 0}),
        ("0 + ifelse(z > 0, log(z), 0)", {"ifelse(z>0,log(z),0)": np.log(np.where(Z > 0, Z, 1))}),
        ("0 + round(x / 2)", {"round(x/2)": [0, 1, 2, 2, 2, 4]}),
        ("0 + round(x / 20, digits = 1)", {"round(x/20,digits=1)": [0, 0.1, 0.1, 0.2, 0.2, 0.3]}),
        ("0 + scale(x, scale = F) + log(x, 2)", {"scale(x,scale=F)": X - X.mean(), "log(x,2)": np.log2(X)}),
        ("I(f %in% c('b', 'c') & !x > 4)", {"Intercept": 1, "I(f%in%c('b','c')&!x>4)": (B | C) & (X <= 4)}),
        ("0 + `my col` + a.b + lambda", {"my col": -X, "a.b": Z, "lambda": Z}),
        ("(1 | g)", {"Intercept": 1}),
    ],
)
def test_columns_are_those_of_r(terms, columns):
    fixed = design_of(DATA, f"y ~ {terms}").fixed
    assert fixed.terms == tuple(columns)
    np.testing.assert_allclose(fixed.values.T, [np.broadcast_to(column, 6) for column in columns.values()])


def test_unit_term_and_offsets():
    design = design_of(DATA, "log(y) ~ (z | g) + offset(log(x)) + x + offset(z)")
    assert (design.fixed.terms, design.varying.terms) == (("Intercept", "x"), ("Intercept", "z"))
    assert [design.units.levels[code] for code in design.units.codes] == ["10", "2", "10", "2", "1", "1"]
    np.testing.assert_allclose(design.offset, np.log(X) + Z)
    np.testing.assert_allclose(design.response, 1.5 * np.log(X))
    assert design_of(DATA, "y ~ (0 + z | g)").varying.terms == ("z",)
    assert design_of(DATA, "y ~ (1 | g:f)").units.levels == ("1:a", "1:c", "2:a", "2:c", "10:b")


@pytest.mark.parametrize(
    ("terms", "groupings"),
    [
        ("(x | g/f)", [("g", ("Intercept", "x")), ("g:f", ("Intercept", "x"))]),
        ("(1 | g) + (0 + z | f)", [("g", ("Intercept",)), ("f", ("z",))]),
        ("(x || g)", [("g", ("Intercept",)), ("g", ("x",))]),
    ],
)
def test_nested_crossed_and_uncorrelated_terms(terms, groupings):
    assert [(found.name, found.varying.terms) for found in design_of(DATA, f"y ~ {terms}").groupings] == groupings


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ mycol", "Did you mean 'my col'"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ log(x)^2", r"I\(x\^2\)"),
        ("y ~ 2*x", "inside I"),
        ("y ~ x +", "no term after it"),
        ("y ~ (x", "brackets"),
        ("x + z", "needs a response"),
        ("y ~ x | g", "in brackets"),
        ("y ~ x + 1 | g", "in brackets"),
        ("y ~ .", "Name each of them"),
        ("y ~ x * (1 | g)", "added on its own"),
        ("y ~ x - offset(z)", "offset must be added"),
        ("y ~ (1 + offset(z) | g)", "outside unit terms"),
        ("y ~ x + z > 0", "inside I"),
        ("y ~ round(x, places = 1)", "round takes 'x', and may have 'digits'"),
        ("y ~ scale(x, center = c(1, 2))", "or one number"),
        ("y ~ C(f, wedge)", r"Write C\(f, sum\)"),
        ("y ~ relevel(f, 'B')", "never 'B'. Did you mean 'b'"),
        ("y ~ relevel(factor(g + 1), ref = 2)", "level number 2, which is '3'"),
        ("y ~ factor(f, levels = c('b', 'a'))", "lack 'c'"),
        ("y ~ I(log(z) > 0)", "is nan"),
        ("y ~ poly(x, 6)", "below the number of distinct values, 6"),
        ("y ~ poly(x, z)", "a number in place of 'z'"),
        ("y ~ I(2 * poly(x, 2))", "cannot be part of a calculation"),
        ("y ~ bs(x, df = 2)", "df as a whole number from 3"),
        ("y ~ ns(x, knots = 9)", "strictly between 1 and 7"),
        ("y | x ~ z", "after the response"),
        ("y | trials(x) ~ z", "binomial"),
        ("cbind(x, y) ~ z", "binomial"),
        ("y ~ y", "both sides"),
        ("y ~ 0", "no population term"),
        ("y ~ (0 | g)", "Nothing varies"),
        ("y ~ log(z)", "'log\\(z\\)' is nan in the data, row 2 and in 1 more"),
        ("y ~ log(f)", "row 1, column 'f' holds 'b'"),
        ("y ~ I(f == 'q')", "is never 'q'"),
        ("y ~ (1 | I(x > 0))", "only one unit"),
    ],
)
def test_bad_formulas_are_explained(formula, message):
    with pytest.raises(InputError, match=message):
        design_of(DATA, formula)


@pytest.mark.parametrize(
    "term",
    [
        "open('{path}', 'w')",
        "I(open('{path}'))",
        "I(__import__('os').mkdir('{path}'))",
        "{{open('{path}', 'w')}}",
        "x.tofile('{path}')",
        "I(x).tofile('{path}')",
        "I([open('{path}', 'w') for z in x])",
        "I((lambda: open('{path}', 'w'))())",
        "`open('{path}', 'w')`",
        "offset(eval(\"open('{path}', 'w')\"))",
        "(1 | open('{path}', 'w'))",
    ],
)
def test_a_formula_cannot_run_code(tmp_path, term):
    with pytest.raises(InputError):
        design_of(DATA, "y ~ " + term.format(path=tmp_path / "made"))
    assert not (tmp_path / "made").exists()


def test_a_yes_or_no_column_inside_i_keeps_its_plain_name():
    assert design_of(DATA | {"flag": X > 3}, "y ~ I(flag)").fixed.terms == ("Intercept", "I(flag)")


def test_names_and_levels_that_look_like_code_stay_text():
    design = design_of(DATA | {"1/0": ["v0", "[T.1]"] * 3}, "y ~ `1/0`")
    assert design.fixed.terms == ("Intercept", "1/0[T.v0]")


PIECES = [
    "x",
    "z",
    "f",
    "g",
    "1",
    "0",
    "2",
    "log(",
    "I(",
    "offset(",
    "factor(",
    "'a'",
    *["poly(", "ns(", "relevel(", "ifelse(", "C(", "c(", "round(", "scale(", "%in%", "==", "df=", "x,", "f,", "2)"],
    *"()+-*:/^|~<&!,",
    "(1|g)",
    "(x+z)",
]


@settings(derandomize=True, database=None, max_examples=1000, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=7))
def test_any_formula_gives_a_design_or_our_own_error(pieces):
    with contextlib.suppress(InputError):
        design = design_of(DATA, "y ~ " + " ".join(pieces))
        assert design.fixed.values.shape == (6, len(design.fixed.terms))
        assert np.isfinite(design.fixed.values).all()
