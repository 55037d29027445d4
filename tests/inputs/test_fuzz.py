"""Any text is parsed or refused with our own message. `FUZZ_CASES` and `FUZZ_SEED` give a longer or another run."""

import contextlib
import os
import random
import re
import time

import numpy as np
import pytest

from distsens.errors import InputError
from distsens.inputs.formulas.columns.lacking import LACKING
from distsens.inputs.formulas.functions import SIGNATURES
from distsens.inputs.formulas.known_curves import KNOWN_CURVES
from distsens.inputs.formulas.parsing.as_json import formula_from_json, formula_to_json
from distsens.inputs.formulas.structured import READERS
from distsens.inputs.job.reader import read_job
from distsens.inputs.needs import model_formula
from distsens.runs.derived import parse_expression
from tests.helpers import design_of

CASES = int(os.environ.get("FUZZ_CASES", 250))
SEED = int(os.environ.get("FUZZ_SEED", 0))
ROWS = np.arange(24)
DATA = {"y": ROWS % 5 + 1.0, "w": ROWS % 2, "x": ROWS / 7 + 1, "z": np.cos(ROWS), "g": ROWS % 4, "f": [*"abc"] * 8}
FORMULAS = [
    "y ~ x * f + (1 + x | g) + offset(log(x)) - 1",
    "y | weights(x) + se(x, sigma = TRUE) + cens(w, x) ~ (x + z + f)^2 + (x || g/f) + z %in% f",
    "y | trunc(lb = 0, ub = 9) ~ poly(x, 2)[, 1] + ns(z, df = 3) + C(f, contr.sum) + cut(x, c(0, 2, Inf))",
    'y ~ ifelse(f == "a" & x > 2, 1, 0) + I(x^2 %% 3) + ave(x, g, FUN = mean) + factor(g, levels = 0:3)',
    'y ~ s(x, by = f, k = 4) + s(z, bs = "cc", knots = c(-1, 1)) + gp(x, z, c = 5/4) + ar1(x + 0 | g) + ar(x, g)',
    "cbind(y, w) ~ (1 | gr(g, cov = A)) + (1 | mm(g, w, weights = cbind(x, y))) + diag(x | f)",
    "Surv(x, w) ~ scale(z, center = 1) + relevel(f, 'b') + bs(x, knots = quantile(x, seq(0.3, 0.7, by = 0.2)))",
    "mvbind(y, log(x)) | se(y) ~ z + (1 | p | g)",
    "bf(y ~ x + (z | p | g)) + bf(z ~ y + (1 | p | g)) + set_rescor(FALSE)",
    "bf(y | weights(x) ~ s(x, k = 4) + (1 | g)) + bf(z | weights(x) ~ f + gp(x, by = f))",
]
CURVES = [
    "y ~ SSlogis(x, a, b, 2) + SSasymp(input = log(x), a, -b, 1)",
    'y | se(x) ~ ifelse(f == "a", a, -a) * x^b / (exp(b)^2 + pmax(x - a, 0)) + pi',
]
FURTHER = ["~ . - (1 | g) + (z | p | g)", "~ f + s(x, by = f, k = 4) + offset(w)"]
EXPRESSIONS = ["exp(coef[x]) / (1 + sigma^2) - 3e1", "sqrt(cov[x,x]) * -log(abs(coef[f[T.b]])) ** 2"]
NAMES = ["coef[x]", "coef[f[T.b]]", "sigma", "cov[x,x]"]
WORD = re.compile(r"%\w*%|==|\|\||\*\*|\w+\[\S+?\]+|[\w.]+|\"[^\"]*\"|\S")
CALLS = [f"{name}(" for name in (*SIGNATURES, *KNOWN_CURVES, *READERS, *list(LACKING)[:5], "c", "seq", "mvbind", "bf")]
ODD = [
    "1e999",
    "0",
    "-1",
    "9" * 400,
    "1e-320",
    "0.5",
    "Inf",
    "NA",
    "''",
    "`",
    "\0",
    "é",
    "٣",
    "²",
    "\n",
    ".",
    "::",
    "\ud800",
]
WORDS = sorted({word for text in FORMULAS + CURVES + EXPRESSIONS for word in WORD.findall(text)}) + ODD


def mutated(text, rng):
    """A few words are swapped, dropped, added, wrapped in a call or repeated, so most texts are nearly right."""
    words = WORD.findall(text)
    for _ in range(rng.choice([1, 1, 1, 2, 2, 3, 8])):
        start = rng.randrange(len(words) + 1)
        stop = start + rng.choice([0, 1, 1, 1, 2, 3, 6])
        some = words[start:stop]
        times = rng.choice([2, 2, 3, 15, 300])
        words[start:stop] = rng.choice(
            [
                [],
                [rng.choice(WORDS)],
                [rng.choice(ODD)],
                [rng.choice(CALLS), *some, ")"],
                some * times,
                ["(", *some, ")"],
            ]
        )
    return " ".join(words)


def read_formula(text, **keys):
    formula = model_formula(read_job({"model": {"formula": text, **keys}}).model, DATA)
    assert formula_to_json(formula_from_json(formula_to_json(formula))) == formula_to_json(formula)
    design_of(DATA, text, **keys)


READINGS = {
    "formula": (FORMULAS, read_formula),
    "curve": (CURVES, lambda text: read_formula(text, nonlinear={"a": "~ 1", "b": "~ f"})),
    "further": (FURTHER, lambda text: read_formula("y ~ x + (1 | g)", dispersion=text)),
    "of several": (FURTHER[1:], lambda text: read_formula("mvbind(y, z) ~ x", rescor=False, dispersion=text)),
    "expression": (EXPRESSIONS, lambda text: parse_expression(text, NAMES)),
}


@pytest.mark.parametrize("kind", READINGS)
def test_any_text_is_parsed_or_refused_within_a_second(kind):
    """The second is of the processor's time, and is far more than any text needs: it only catches a blow-up."""
    examples, read = READINGS[kind]
    rng = random.Random(f"{kind} {SEED}")
    faults = {}
    accepted = 0
    for _ in range(CASES * (4 if kind == "formula" else 1)):
        text = mutated(rng.choice(examples), rng)
        start = time.process_time()
        try:
            with contextlib.suppress(InputError):
                read(text)
                accepted += 1
        except Exception as error:
            faults.setdefault(repr(error)[:60], text[:300])
        if time.process_time() - start > 1 and accepted > 1:  # the first readings import libraries
            faults.setdefault("slow", text[:300])
    assert not faults
    assert accepted > CASES / 50


@pytest.mark.parametrize(
    ("text", "message"), [("y ~ (x || g" + "/g" * 300 + ")", "at most 11"), ("y ~ s(x, by = (f))", "the same mean")]
)
def test_rare_texts_are_refused_too(text, message):
    with pytest.raises(InputError, match=message):
        read_formula(text)
