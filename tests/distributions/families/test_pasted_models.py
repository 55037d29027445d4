"""A spelling of R, brms or glmmTMB is the model that it is there, or is refused with the line to write."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special

import distsens
from distsens import InputError
from distsens.inputs.formulas.parsing.misreadings import check_keys
from distsens.inputs.job.reader import read_job
from distsens.inputs.job.schema import Reading
from distsens.inputs.sources import Source
from distsens.inputs.stored_design import StoredDesign
from distsens.latent.forms.kinds import build_problem
from tests.helpers import by_name, design_of

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RNG.gamma(3, size=60), "x": RNG.normal(size=60), "s": 0.3, "k": RNG.poisson(2, 60)})
DATA["f"], DATA["g"] = np.tile(["a", "b", "c"], 20), np.arange(60) // 6
DATA["dose"], DATA["grade"] = pd.Categorical(np.tile([10, 20, 40], 20)), pd.Categorical(DATA.f, ordered=True)


def accepted(model):
    spec = read_job({"model": {"formula": "y ~ x"} | model}).model
    check_keys(spec)
    return spec


@pytest.mark.parametrize(
    ("model", "family", "link"),
    [
        ({"family": 'Gamma(link = "log")'}, "gamma", "log"),
        ({"family": "Gamma", "link": "log"}, "gamma", "log"),
        *(({"family": name}, "gamma", "inverse") for name in ("Gamma()", "Gamma", "Gamma(inverse)")),
        ({"family": "ziGamma()", "zero": "~ 1"}, "hurdle_gamma", "inverse"),
        ({"family": "t_family()"}, "student", None),
        ({"family": "ordbeta(link = 'logit')"}, "ordered_beta", "logit"),
        ({"family": "lognormal()"}, "lognormal", None),
        ({"family": "lognormal", "link": "log"}, "lognormal", "log"),
        ({"family": "hurdle_lognormal(link = 'identity')", "zero": "hu ~ x"}, "hurdle_lognormal", "identity"),
        ({"family": "poisson", "zero": "hu ~ x"}, "hurdle_poisson", None),
        ({"family": "poisson", "zero": "zi ~ x"}, "zero_inflated_poisson", None),
        ({"family": "poisson", "zero": "~0"}, "poisson", None),
        ({"family": "truncated_nbinom2", "zero": "~ 0"}, "truncated_negbinomial", None),
        ({"family": "negbinomial('log', link_shape = 'log')", "dispersion": "shape ~ x"}, "negbinomial", "log"),
        ({"family": "cumulative('probit', threshold = 'flexible')"}, "ordinal", "probit"),
        ({"family": "Beta()", "dispersion": "phi ~ x"}, "beta", None),
        ({"formula": "y | se(s, sigma = TRUE) ~ 1", "dispersion": "sigma ~ x"}, "gaussian", None),
    ],
)
def test_a_spelling_is_its_model(model, family, link):
    spec = accepted(model)
    assert (spec.family, spec.link) == (family, link)


@pytest.mark.parametrize(
    ("model", "line", "change"),
    [
        ({"family": 'lognormal(link="log")'}, 'family = "lognormal"', {"family": "lognormal"}),
        ({"family": "glmmTMB::lognormal"}, 'family = "lognormal"', {"family": "lognormal"}),
        ({"family": "lognormal()", "zero": "~ x"}, 'family = "lognormal"', {"family": "lognormal"}),
        ({"family": "nbinom1", "dispersion": "~ x"}, 'family = "negbinomial1"', {"family": "negbinomial1"}),
        ({"family": "student_t", "dispersion": "nu ~ x"}, 'dispersion = "~ x"', {"dispersion": "~ x"}),
        ({"family": "gamma", "dispersion": "sigma ~ x"}, 'dispersion = "~ x"', {"dispersion": "~ x"}),
        ({"family": "zero_inflated_poisson", "zero": "hu ~ x"}, '"hurdle_poisson"', {"family": "hurdle_poisson"}),
        ({"family": "hurdle_poisson", "zero": "zi ~ x"}, 'zero = "~ x"', {"zero": "~ x"}),
        ({"family": "zero_inflated_beta", "zero": "zoi ~ x"}, 'zero = "~ x"', {"zero": "~ x"}),
        ({"formula": "y | se(s, sigma = FALSE) ~ 1", "dispersion": "shared"}, "Leave dispersion", {"dispersion": None}),
        ({"formula": "f ~ (1 | g)", "family": "categorical()"}, 'family = "categorical"', {"family": "categorical"}),
        ({"family": "categorical(refcat = 'b')"}, 'relevel(y, ref = "b")', {"family": "categorical"}),
        ({"family": "cumulative(threshold = 'equidistant')"}, "only the link", {"family": "cumulative()"}),
    ],
)
def test_another_model_is_refused_with_the_line_to_write(model, line, change):
    with pytest.raises(InputError, match=re.escape(line)):
        distsens.run({"model": {"formula": "y ~ x"} | model}, data=DATA, workers=0)
    accepted(model | change)


@pytest.mark.parametrize(
    ("terms", "line"),
    [
        ("s(x, by = f)", "f + s(x, by = f)"),
        ("k + s(x, by = factor(k))", "factor(k) + s(x, by = factor(k))"),
        ("grade + s(x, by = grade)", 's(x, by = dummy(grade, "c"))'),
        ("grade + s(x, by = grade)", "factor(grade) + s(x, by = factor(grade))"),
        ("as.numeric(dose)", 'as.numeric(factor(dose, levels = c("10", "20", "40")))'),
        ("as.numeric(dose)", "as.numeric(as.character(dose))"),
    ],
)
def test_a_term_that_r_reads_otherwise_is_refused_but_not_in_a_stored_run(terms, line):
    with pytest.raises(InputError, match=re.escape(line)):
        design_of(DATA, f"y ~ {terms}")
    design_of(DATA, f"y ~ {line}")
    rows = design_of(DATA, "y ~ x + k + f + grade + dose").columns.complete_rows()
    design_of(Source(rows, Reading(), design=StoredDesign(is_from_run=True)), f"y ~ {terms}")


@pytest.mark.parametrize(
    ("model", "parameter"),
    [
        ({"formula": "y ~ x", "family": "student_t", "dispersion": "nu ~ x"}, "dispersion[x]"),
        ({"formula": "k ~ x", "family": "zero_inflated_poisson", "zero": "hu ~ x"}, "zero[x]"),
        ({"formula": "y | se(s, sigma = FALSE) ~ x", "family": "gaussian", "dispersion": "shared"}, "sigma"),
    ],
)
def test_a_stored_job_keeps_its_model(model, parameter):
    job = read_job({"model": model})
    assert job.model.family == model["family"] and parameter in build_problem(job, DATA).model.layout.columns


@pytest.mark.integration
def test_a_weighted_proportion_is_fitted_and_questioned_as_its_counts_are(tmp_path):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=80), "herd": np.arange(80) // 4, "size": rng.integers(5, 30, 80)})
    data["sick"] = rng.binomial(data["size"], special.expit(0.6 * data.x - 1 + rng.normal(0, 0.5, 20)[data.herd]))
    data["prop"], options = data.sick / data["size"], {"family": "binomial", "workers": 0, "draws": 200}
    counts = distsens.fit(data, "sick ~ x + (1 | herd)", trials="size", **options)
    distsens.fit(data, "prop ~ x + (1 | herd)", weights="size", out=tmp_path / "run", **options)
    shares, new = distsens.load(tmp_path / "run"), {"x": [1.0], "herd": [0], "size": [100]}
    assert by_name(shares.summary)["coef[x]"]["mean"] == pytest.approx(by_name(counts.summary)["coef[x]"]["mean"])
    for question in (lambda run: distsens.predict(run, new), lambda run: distsens.effects(run, "x")):
        assert question(shares)["mean"].to_pylist() == pytest.approx(question(counts)["mean"].to_pylist())
    assert len(distsens.compare(counts, shares)) == 2
