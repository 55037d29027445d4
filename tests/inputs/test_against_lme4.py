"""Formulas against lme4's lFormula, and bases against R's."""

import random
import shutil
import subprocess
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orth

from distsens import InputError
from distsens.inputs.design_builder import build_design
from distsens.inputs.job.schema import ModelSpec
from tests.helpers import design_of

ROWS = 240
NUMBERS = ["x", "z", "w", "log(w)", "I(x^2)", "scale(z)", "I(x * pi)", "round(3 * z)", "ifelse(z > 0, x, w)"]
BASES = ["poly(w, 2)", "ns(z, df = 2)", "bs(x, 3)"]
FACTORS = ["f", "b", "factor(k)", "I(z > 0)", "(w > 1)", 'I(f == "a")', 'relevel(f, ref = "b")', "C(b, sum)", "flag"]
GROUPINGS = ["g", "h", "g:h", "g/h", "h/g/b", "g:b:h"]

# The numbers of population columns, and of columns in each unit term, that lme4 makes.
SHAPES = {
    "I(z > 0)/x + (1 | g)": (4, [1]),
    'x:I(f == "a") + (1 | g)': (3, [1]),
    "0 + I(z > 0) + (1 | g)": (2, [1]),
    "x + (0 + I(z > 0) | g)": (2, [2]),
    "x * I(z > 0) + (I(z > 0) | g)": (4, [2]),
    "I(z > 0):I(x > 0) + (1 | g)": (4, [1]),
    "I(z > 0 & x > 0):w + (1 | g)": (3, [1]),
    "x:ifelse(z > 0, TRUE, FALSE) + (1 | g)": (3, [1]),
    "x:ifelse(z > 0, 1, 0) + (1 | g)": (2, [1]),
    "x:I(flag) + (0 + I(!flag) | g)": (3, [2]),
    "(x - 1) + z + (1 | g)": (2, [1]),
    "(0 + x) + (1 | g)": (1, [1]),
    "0 + (1 | g)": (0, [1]),
    "x + -1 + (1 | g)": (1, [1]),
    "0 + x + 1 + (1 | g)": (2, [1]),
    "x - 1 - 0 + (1 | g)": (2, [1]),
    "0 + x - (z - 1) + (1 | g)": (2, [1]),
    "x + (1 | g) - 1": (1, [1]),
    "(0 + x) * z + (1 | g)": (3, [1]),
    "(1 + x) * z + (1 | g)": (4, [1]),
    "(1 + x):z + (1 | g)": (2, [1]),
    "x + (z > 0) + (1 | g)": (3, [1]),
    "f %in% b + (1 | g)": (6, [1]),
    "b + x %in% b + (1 | g)": (4, [1]),
    "(x + z) %in% (f + b) + (1 | g)": (13, [1]),
    "(x + z)/f + (1 | g)": (6, [1]),
    "f/b/x + (1 | g)": (12, [1]),
    "(x + (1 | g))": (2, [1]),
    "x + pi + (1 | g)": (3, [1]),
    "(x + z + f)^2 - z:x + (1 | g)": (9, [1]),
    "(x + z + w)^5 + (1 | g)": (8, [1]),
    "f * b - f + (1 | g)": (6, [1]),
    "0 + f:b + (0 + f | g)": (6, [3]),
    "f * e + (1 | g)": (5, [1]),
    "0 + f:e + (1 | g)": (5, [1]),
    "x * f * e + (1 | g)": (10, [1]),
    "C(f, sum) * b + (C(f, sum) | g)": (6, [3]),
    "poly(x, 3) * b + (poly(x, 2) | g)": (8, [3]),
    "ns(x, 3) + bs(z, df = 5) + (1 | g)": (9, [1]),
    "x + (x - 1 | g) + (1 | h)": (2, [1, 1]),
    "x + (x | g/h)": (2, [2, 2]),
    "x + (x * z || g)": (2, [1, 1, 1, 1]),
    "x + (0 + x + z || g)": (2, [1, 1]),
    "(x + offset(z)) + offset(z) + (1 | g)": (2, [1]),
}


def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.normal(size=ROWS) for name in ("y", "x", "z", "pi")})
    data["w"], data["flag"] = rng.lognormal(size=ROWS), rng.random(ROWS) < 0.5
    for name, levels in {"f": "abc", "b": "uv", "k": [1, 2, 10], "g": range(5), "h": "pqr", "e": "mn"}.items():
        data[name] = rng.choice(list(levels), ROWS)
    data.loc[data["f"] == "a", "e"] = "n"  # the cell of both baselines is empty
    return data


def random_terms(rng, variables, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(variables)
    sign = rng.choice(["+", "+", "+", "+", "*", "*", ":", ":", "/", "-", "%in%", "^"])
    left, right = (random_terms(rng, variables, depth - 1) for _ in range(2))
    if sign == "^":
        return f"({left} + {right})^2"
    text = f"{left} {sign} {right}"
    return f"({with_intercept(rng, text, 0.15)})" if rng.random() < 0.4 else text


def with_intercept(rng, text, chance):
    forms = ["0 + {}", "{} - 1", "-1 + {}", "1 + {}", "{} + 0", "{} + 1"]
    return rng.choice(forms).format(text) if rng.random() < chance else text


def random_formula(rng):
    numbers = rng.sample(NUMBERS + BASES, 2)
    parts = [with_intercept(rng, random_terms(rng, numbers + rng.sample([*FACTORS, "e"], 2), 2), 0.4)]
    for grouping in rng.sample(GROUPINGS, rng.choice([1, 1, 2])):
        bar = rng.choice(["|", "|", "|", "||"])
        # With a factor, || is a documented difference.
        variables = rng.sample(NUMBERS, 2) + (rng.sample(FACTORS + BASES, 2) if bar == "|" else [])
        terms = with_intercept(rng, random_terms(rng, variables, 1), 0.4) if bar == "||" or rng.random() < 0.6 else "1"
        parts.append(f"({terms} {bar} {grouping})")
    parts += ["offset(log(w))"] * (rng.random() < 0.15)
    rng.shuffle(parts)
    return " + ".join(parts)


def run_r(*arguments):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(lme4)"], capture_output=True).returncode
    ):
        pytest.skip("R with lme4 is not installed")
    return subprocess.run(["Rscript", *arguments], check=True, capture_output=True, text=True).stdout


def lme4_designs(formulas, folder):
    """For each: None if lme4 refuses it; or else the offset, the population columns, those columns without
    contrasts, and the units and columns of each unit term."""
    table().replace({"flag": {True: "TRUE", False: "FALSE"}}).to_csv(folder / "data.csv", index=False)
    (folder / "formulas.txt").write_text("".join(f"y ~ {formula}\n" for formula in formulas))
    run_r(Path(__file__).with_name("lme4_designs.R"), folder)

    def read(path):
        columns = np.fromfile(path).reshape(-1, ROWS).T
        return columns[:, 0], columns[:, 1:]

    for number in range(1, len(formulas) + 1):
        fixed = folder / f"{number}_fixed"
        units = [read(path) for path in folder.glob(f"{number}_unit_*")]
        yield (*read(fixed), read(folder / f"{number}_levels")[1], units) if fixed.exists() else None


def rank(*matrices):
    columns = np.hstack(matrices)
    return orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), 1e-9).shape[1] if columns.size else 0


def same_span(ours, theirs):
    return rank(ours) == rank(theirs) == rank(ours, theirs)


def same_unit_terms(groupings, theirs):
    """In any order, and however the units are numbered."""
    left = list(theirs)
    for grouping in groupings:
        codes = pd.factorize(grouping.units.codes)[0]
        matches = [
            np.array_equal(pd.factorize(units)[0], codes) and same_span(grouping.varying.values, columns)
            for units, columns in left
        ]
        if not any(matches):
            return False
        del left[matches.index(True)]
    return not left


@pytest.mark.parametrize("formula", SHAPES)
def test_shapes_are_those_of_lme4(formula):
    design = design_of(table(), f"y ~ {formula}")
    assert (len(design.fixed.terms), [len(grouping.varying.terms) for grouping in design.groupings]) == SHAPES[formula]
    assert rank(design.fixed.values) == len(design.fixed.terms)


@pytest.mark.validate
def test_the_expected_shapes_are_lme4s(tmp_path):
    for formula, (_, fixed, _, units) in zip(SHAPES, lme4_designs(list(SHAPES), tmp_path), strict=True):
        assert (fixed.shape[1], [columns.shape[1] for _, columns in units]) == SHAPES[formula], formula


@pytest.mark.validate
def test_random_formulas_mean_what_they_do_in_lme4(tmp_path):
    rng, data = random.Random(0), table()
    formulas = [*SHAPES, *(random_formula(rng) for _ in range(600))]
    outcomes, wrong = Counter(), []
    for formula, theirs in zip(formulas, lme4_designs(formulas, tmp_path), strict=True):
        try:
            design = design_of(data, f"y ~ {formula}")
        except InputError:
            outcomes["refused by both" if theirs is None else "refused by us"] += 1
            continue
        if theirs is None:
            outcomes["refused by lme4"] += 1
            continue
        offset, fixed, every_level, units = theirs
        outcome = "same" if same_span(design.fixed.values, fixed) else "different"
        # The documented difference: in x:z + x:f, R leaves out the slope of f's first level.
        if outcome == "different" and same_span(design.fixed.values, every_level) and rank(fixed) < rank(every_level):
            outcome = "R loses a column"
        if not np.allclose(design.offset, offset) or not same_unit_terms(design.groupings, units):
            outcome = "different"
        outcomes[outcome] += 1
        wrong += [formula] * (outcome == "different")
    print(outcomes)
    assert not wrong and outcomes["same"] > 0.95 * len(formulas)


@pytest.mark.validate
def test_bases_are_rs_column_for_column_at_old_and_new_values(tmp_path):
    calls = [
        *["poly(x, 1)", "poly(x, 4)", "poly(x, degree = 3, raw = TRUE)"],
        *["ns(x)", "ns(x, 2)", "ns(x, df = 5)", "ns(x, df = 4, intercept = TRUE)", "splines::ns(x, knots = c(3, 1))"],
        *["ns(x, df = 3, Boundary.knots = c(0.5, 4))", "bs(x)", "bs(x, df = 7)", "bs(x, knots = 2, degree = 1)"],
        *["bs(x, 5, degree = 2, intercept = T)", "bs(x, df = 5, Boundary.knots = c(-1, 20))"],
    ]
    x, new = np.random.default_rng(1).lognormal(0.5, 0.7, 40).round(3), [-2.0, 0.01, 1.5, 30.0]
    script = [f"library(splines); x <- c{tuple(x.tolist())}; new <- c{tuple(new)}"]
    script += [f"b <- {call}; cat(sprintf('%.17g', rbind(b, predict(b, new))), fill = 1e5)" for call in calls]
    (tmp_path / "bases.R").write_text("\n".join(script))
    lines = run_r(tmp_path / "bases.R").splitlines()
    for call, line in zip(calls, lines, strict=True):
        spec = ModelSpec(formula=f"y ~ 0 + {call}")
        fitted = build_design({"y": x, "x": x}, spec)
        ours = np.vstack([fitted.fixed.values, build_design({"x": new}, spec, fitted.columns).fixed.values])
        np.testing.assert_allclose(ours.T.ravel(), np.array(line.split(), float), rtol=1e-8, atol=1e-10, err_msg=call)
