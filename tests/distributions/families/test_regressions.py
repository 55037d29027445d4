"""The wider families as regressions: their names, their messages, and their densities against SciPy."""

import jax
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import special, stats

import distsens
from distsens.distributions.families import FAMILIES, PREFIXES, family_named
from distsens.distributions.families.base import Noise
from distsens.distributions.parameters import sigma_name
from distsens.distributions.priors.multivariate_normal import MultivariateNormal
from distsens.distributions.priors.normal import Normal
from distsens.distributions.priors.ordering import log_chance_of_order
from distsens.distributions.priors.student_t import Cauchy
from distsens.errors import InputError
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.latent.forms.rowwise import rowwise
from distsens.models.charts import OrderedChart
from distsens.models.protocols import effect_count, log_prior
from distsens.numerics.backend.compiled import kernel
from distsens.posterior.observations import completed
from tests.helpers import ROOT, design_of, model_of, quick_for


def table():
    rng, unit = np.random.default_rng(0), np.arange(6).repeat([3, 4, 5, 6, 8, 10])
    count, x = len(unit), rng.normal(size=len(unit))
    columns = {"unit": unit, "x": x, "y": rng.normal(x), "w": np.resize([2, 1, 3, 0, 2], count), "n": 6}
    columns |= {"time": rng.gamma(2, size=count), "share": rng.beta(2, 3, count), "s": rng.uniform(0.5, 1, count)}
    columns |= {"count": rng.integers(0, 5, count), "side": np.resize([0, 0, 1, -1, 0, 2, 0], count)}
    frame = pd.DataFrame(columns | {"label": np.resize(["low", "high", "mid", "low"], count)})
    return frame.assign(end=(2 * frame["time"]).where(frame["side"] == 2), other=np.arange(count) % 5)


DATA = table()


def problem_of(data, formula, **keys):
    return build_problem(read_job({"model": {"formula": formula, **keys}}), data)


@pytest.mark.parametrize(
    ("keys", "family", "link"),
    [
        ({"family": "nbinom2"}, "negbinomial", None),
        ({"family": "nbinom1", "zero": "~ x"}, "zero_inflated_negbinomial1", None),
        ({"family": "truncated_nbinom2", "zero": "~1"}, "hurdle_negbinomial", None),
        ({"family": 'cumulative("probit")'}, "ordinal", "probit"),
        ({"family": "binomial(link = cloglog)"}, "binomial", "cloglog"),
        ({"family": "glmmTMB::beta_family()"}, "beta", None),
        ({"family": "ziGamma(link='log')", "zero": "~ 1"}, "hurdle_gamma", "log"),
        ({"family": "student", "df": 4}, "student_t", None),
    ],
)
def test_the_names_of_brms_and_glmmtmb(keys, family, link):
    spec = read_job({"model": {"formula": "y ~ x", **keys}}).model
    assert (spec.family, spec.link) == (family, link)


def changed(column, value):
    return DATA.assign(**{column: DATA[column].where(DATA.index != 5, value)})


@pytest.mark.parametrize(
    ("data", "formula", "keys", "message"),
    [
        (changed("share", 0), "share ~ x", {"family": "beta"}, "row 6.*zero_inflated_beta"),
        (changed("share", 1), "share ~ x", {"family": "beta"}, "row 6.*ordered_beta"),
        (changed("time", 0), "time ~ x", {"family": "gamma"}, "row 6.*hurdle_"),
        (DATA, "label ~ x", {"family": "ordinal"}, r"row 1.*no order.*factor\(label, levels"),
        (DATA.astype({"label": "category"}), "label ~ x", {"family": "ordinal"}, "no order"),
        (changed("w", -1), "y | weights(w) ~ x", {}, "row 6.*cannot be negative"),
        (DATA.assign(w=0), "y ~ x", {"weights": "w"}, "Every weight"),
        (changed("s", 0), "y ~ x", {"se": "s"}, "row 6.*above zero"),
        (changed("end", 1e-3), "time | cens(side, end) ~ x", {"family": "weibull"}, "row 6.*swap"),
        (changed("end", np.nan), "time | cens(side, end) ~ x", {"family": "weibull"}, "row 6.*is missing"),
        (DATA, "time | cens(side) ~ x", {"family": "weibull"}, "row 6.*censored_upper"),
        (changed("side", 3), "time | cens(side) ~ x", {}, "row 6.*left, none, right"),
        (DATA.assign(side=1), "time | cens(side) ~ x", {}, "same side"),
        (DATA, "count | cens(side) ~ x", {"family": "poisson"}, "continuous"),
        (DATA, "y | weights(w) ~ x", {"weights": "w"}, "Keep one"),
        (DATA, "y ~ x", {"family": "compois"}, "glmmTMB that distsens does not have.*negbinomial"),
        (changed("y", -9), "y | trunc(lb = -8) ~ x", {}, r"row 6.*is -9.*below lb = -8.*Correct the bound.*cens\(\)"),
        (changed("count", 9), "count | trunc(ub = n) ~ x", {"family": "poisson"}, "row 6.*is 9.*above ub = n"),
        (DATA.assign(y=1), "y | trunc(1, 1) ~ x", {}, "must be above lb"),
        (DATA, "y | trunc() ~ x", {}, "Cannot read the arguments"),
        (DATA, "count | trunc(lb = 0) ~ x", {"family": "hurdle_poisson"}, "plain counts"),
        (DATA, "time | trunc(ub = 99) ~ x", {"family": "cox"}, "takes only lb"),
        (DATA, "Surv(time, w) ~ x", {"family": "cox"}, "row 1.*is 2.*Name the event"),
        (DATA, "Surv(time, end, type = 'interval2') ~ x", {"family": "cox"}, r"cens\(side, upper\)"),
        (DATA, "count ~ x", {"family": "tweedie"}, "small counts.*negbinomial"),
        (DATA, "time ~ 0 + x", {"family": "cox"}, "level of the baseline"),
        (DATA, "time ~ x", {"family": "cox", "df": 2.5}, "whole number from 1 to 15"),
        (DATA.assign(side=DATA.index > 0), "time | cens(side) ~ x", {"family": "cox"}, "events at two different times"),
        (changed("time", -1), "time ~ x", {"family": "tweedie"}, "row 6.*zero or above"),
        (changed("share", 2), "share ~ x", {"family": "ordered_beta"}, "row 6.*from 0 to 1"),
        (DATA, "y ~ x", {"family": "hurdle_poison"}, "Did you mean.*hurdle_poisson"),
        (DATA, "y ~ x", {"zero": "~ 1"}, "cannot have extra zeros"),
        (DATA, "y ~ x", {"dispersion": "x"}, "a formula"),
        (DATA, "y ~ x + (1 | unit)", {"dispersion": "unit"}, r"1 \| unit"),
        (DATA, "y ~ x", {"dispersion": "~ x +"}, "In the formula for dispersion"),
        (DATA, "count ~ x", {"family": "poisson", "dispersion": "~ x"}, "does not go with"),
        (DATA.assign(count=0), "count ~ x", {"family": "hurdle_poisson"}, "Every .* is zero"),
        (DATA, "label ~ x + offset(s)", {"family": "categorical"}, "offset"),
    ],
)
def test_bad_input_is_named_with_its_fix(data, formula, keys, message):
    with pytest.raises(InputError, match=message):
        model_of(data, formula, **keys)


@pytest.mark.parametrize("order", [["low", "mid", "high"], ["high", "low", "mid"]])
def test_an_order_comes_from_the_formula_or_the_type_and_survives_storage(order, tmp_path):
    typed = DATA.assign(label=pd.Categorical(DATA["label"], order, ordered=True))
    pq.write_table(design_of(typed, "label ~ x", family="ordinal").columns.complete_rows(), tmp_path / "data.parquet")
    listed = "factor(label, levels = c({})) ~ 0 + x".format(", ".join(map(repr, order)))
    for data, formula in [
        (typed, "label ~ x"),
        (pq.read_table(tmp_path / "data.parquet"), "label ~ x"),
        (DATA, listed),
    ]:
        design = design_of(data, formula, family="ordinal")
        assert (design.categories, design.fixed.terms) == (tuple(order), ("x",))
        np.testing.assert_array_equal(design.response, typed["label"].cat.codes + 1)


@pytest.mark.parametrize("event", ["died", "I(died + 1)", "died == 1", "flag"])
def test_surv_marks_events_as_r_does(event):
    data = DATA.assign(died=np.arange(len(DATA)) % 2, flag=np.arange(len(DATA)) % 2 == 1, start=DATA["time"] / 2)
    added = design_of(data, f"Surv(start, time, {event}) ~ x", family="cox").added
    np.testing.assert_array_equal([added.side, added.lowest], [1 - data["died"], data["start"]])


def test_an_interval_from_zero_is_left_censored():
    design = problem_of(changed("time", 0), "time | cens(side, end) ~ x", family="weibull").fitted.design
    assert (design.added.side[5], design.response[5]) == (-1, DATA["end"][5])


def test_a_predictive_check_completes_censored_rows():
    data = {"y": [2.0] * 5, "side": [0, -1, 1, 2, 2], "end": [None, None, None, 3, 2.1]}
    design = design_of(data, "y | cens(side, end) ~ 1")
    found = completed(design, np.arange(5), np.tile([4, 1, 2.5], (5, 1)))
    np.testing.assert_array_equal(found, [2, 1, 4, 2.5, 2])


def test_the_chart_and_the_prior_of_cutpoints():
    chart, point = OrderedChart(np.array([0.3, -1, 0.2, 0]), 2), np.array([1, 0.5, -2, 0.1])
    value, log_jacobian = kernel(OrderedChart.constrain)(chart, point)
    np.testing.assert_allclose(chart.locate(np.asarray(value)), point)
    slopes = kernel(jax.jacfwd(lambda point: chart.constrain(point)[0]))(point)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1])
    for prior in (Normal(np.zeros(6), np.full(6, 5.0)), Cauchy(np.ones(6), np.ones(6))):
        assert log_chance_of_order(prior) == pytest.approx(-np.log(720), abs=1e-4)
    for prior in (
        Normal(np.array([0.0, 2]), np.array([3.0, 4])),
        MultivariateNormal(np.array([0, 2]), np.diag([9.0, 16])),
    ):
        assert log_chance_of_order(prior) == pytest.approx(stats.norm.logcdf(2 / 5), abs=1e-4)


def somewhere(model):
    """Values and effects at which nothing is zero."""
    values = {name: value * 1.1 + 0.05 for name, value in model.starts()[0].items()}
    return values, 0.4 * np.sin(1 + np.arange(effect_count(model)))


def joint(model, values, effects):
    return float(kernel(type(model).joint)(model, values, effects))


LEFT_SIDES = {"student_t": "y", "tobit": "pmax(y, 0)", "beta": "share", "bernoulli": "I(y > 0)", "categorical": "label"}
LEFT_SIDES |= dict.fromkeys(["lognormal", "gamma", "weibull"], "time | cens(side, end)") | {"gaussian": "y"}
LEFT_SIDES |= dict.fromkeys(["binomial", "beta_binomial"], "count | trials(n)")
WEIGHTED = [*(name for name in FAMILIES if name != "choice"), "zero_inflated_negbinomial", "hurdle_poisson"]


@pytest.mark.parametrize("family", quick_for(["gaussian", "ordinal", "categorical", "hurdle_poisson"], WEIGHTED))
def test_weights_equal_repeated_rows_and_so_do_the_default_priors(family):
    formula = f"{LEFT_SIDES.get(family, 'count')} ~ x + (1 | unit)"
    weighted = problem_of(DATA, formula, family=family, weights="w")
    repeated = model_of(DATA.loc[DATA.index.repeat(DATA["w"])], formula, family=family)
    assert type(weighted.model) is type(repeated)
    for name, prior in repeated.priors.items():
        found = weighted.model.priors[name].hyperparameters()
        # A Student-t's rough fit takes a quantile of the rows, whatever their weights.
        np.testing.assert_allclose(
            found, prior.hyperparameters(), rtol=0.5 if family == "student_t" else 1e-5, atol=1e-9
        )
    at = somewhere(repeated)
    for model in (weighted.model, rowwise(weighted.model, weighted.fitted)):
        assert joint(model.with_priors(repeated.priors), *at) == pytest.approx(joint(repeated, *at), rel=1e-11)


def test_further_predictors_with_unit_terms_against_scipy():
    keys = {"family": "hurdle_lognormal", "zero": "~ x + (1 | unit)", "dispersion": "~ offset(s) + (0 + x | unit)"}
    data = DATA.assign(time=DATA["time"] * (DATA["count"] > 1))
    problem = problem_of(data, "time | weights(w) ~ x + (1 | unit)", **keys)
    values, effects = somewhere(model := problem.model)
    assert model.groups[0].terms == ("Intercept", "zero[Intercept]", "dispersion[x]")
    level, of_zero, of_sigma = effects.reshape(6, 3)[data["unit"]].T
    zero = special.expit(np.polyval(values["zero"][::-1], data["x"]) + of_zero)
    sigma = np.exp(values["dispersion"][0] + data["s"] + of_sigma * data["x"])
    density = stats.lognorm.pdf(data["time"], sigma, scale=np.exp(np.polyval(values["coef"][::-1], data["x"]) + level))
    sds = np.sqrt([values[name].item() for name in ("cov", "zero_cov", "dispersion_cov")])
    expected = data["w"] @ np.log(np.where(data["time"] > 0, (1 - zero) * density, zero))
    expected += stats.norm.logpdf(effects.reshape(6, 3), 0, sds).sum() + float(kernel(log_prior)(model, values))
    for form in (model, rowwise(model, problem.fitted)):
        assert joint(form, values, effects) == pytest.approx(expected, rel=1e-11)
    np.testing.assert_allclose(model.centres(values)[0], [values["coef"][0], values["zero"][0], 0])


@pytest.mark.parametrize("keys", [{"weights": "w"}, {"se": "s"}, {"dispersion": "~ x"}, {"censored": "cut"}])
def test_no_form_ignores_what_makes_rows_other_than_plain(keys):
    data = DATA.assign(cut=DATA["count"] == 0)
    for formula, family in [("y ~ x + (1 | unit) + (1 | other)", "gaussian"), ("y ~ x", "student_t")]:
        assert type(model_of(data, formula, family=family, **keys)).__name__ == "RowwiseRegression"


def test_the_manuals_table_follows_the_declarations():
    text = (ROOT / "docs/families.md").read_text().partition("| `family` |")[2].partition("\n\n")[0]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()[2:]]
    assert [row[0].strip("`") for row in rows] == list(FAMILIES)
    for name, _, links, parameter, prior, keys, prefixes in rows:
        family = family_named(name.strip("`"))
        spec = read_job({"model": {"formula": "y ~ 1"}}).model
        declared = [key for key in (*family.needs, *family.options, *family.keys) if key in vars(spec)]
        assert links.split("`")[1::2] == [*family.links, *family.other_links]
        assert set(keys.split("`")[1::2]) == set(declared) - {"link", "censored_upper"}
        assert prefixes.split("`")[1::2] == [prefix for prefix in PREFIXES if takes(prefix + name.strip("`"))]
        columns = [sigma_name(parameter.block.name) for parameter in family.parameters]
        assert parameter.split("`")[1::2] == columns + ["cutpoint"] * family.has_cutpoints
        for one, text in zip(family.parameters, prior.split("; "), strict=False):
            counts = np.inf if not family.discrete else 1.0
            assert text.startswith(one.default_prior(Noise(1.0, 1.0, 1.0, counts))["dist"])


def takes(name):
    try:
        return bool(family_named(name))
    except ValueError:
        return False


@pytest.mark.integration
def test_categories_from_a_fit_to_its_predictions_and_comparisons(tmp_path):
    """With two categories the three families are one model, but for their priors."""
    data, normal = DATA.assign(pair=np.where(DATA["y"] > 0, "up", "down")), {"dist": "normal", "mean": 0, "sd": 2}
    runs = [
        distsens.fit(data, formula, family=family, priors=priors, workers=0, out=tmp_path / family)
        for family, formula, priors in [
            ("bernoulli", "pair ~ x", {"coef": normal}),
            ("categorical", "pair ~ x", {"coef": normal}),
            ("ordinal", 'factor(pair, levels = c("down", "up")) ~ x', {"coef": normal, "cutpoint": normal}),
        ]
    ]
    compared = distsens.compare(*runs).to_pandas()
    assert np.all(np.abs(compared["log_bayes_factor"]) <= 4 * compared["se"])
    new = {"x": [-1.0, 0.5]}
    binary = distsens.predict(runs[0], new).to_pandas()
    for run in runs[1:]:
        found = distsens.predict(run.path, new).to_pandas()
        assert found[["row", "category"]].values.tolist() == [[1, "down"], [1, "up"], [2, "down"], [2, "up"]]
        assert np.all(np.abs(found["mean"][1::2].values - binary["mean"]) < 4.5 * binary["sd"] * np.sqrt(2 / 700))
        np.testing.assert_allclose(found.groupby("row")["mean"].sum(), 1)
        assert "<svg" in (page := distsens.write_report(run).read_text()) or "<img" in page
    with pytest.raises(InputError, match="weighted by w"):
        distsens.compare(runs[0], distsens.fit(data, "pair | weights(w) ~ x", family="bernoulli", workers=0))


def test_padding_does_not_make_a_weibull_density_depend_on_the_units_of_the_response():
    """The units differ in size, so some are padded, and 1e8 to the power 50 overflows."""
    densities = []
    for unit in (1.0, 1e8):
        data = DATA.assign(time=unit * DATA["time"] ** 0.02)
        model = problem_of(data, "time ~ 1 + (1 | unit)", family="weibull").model
        values = {"coef": np.log([unit]), "cov": np.array([[1e-3]]), "shape": np.array(50.0)}
        density = kernel(type(model).collapsed)(model, values, np.zeros(0))[0]
        densities.append(float(density) + len(data) * np.log(unit))
    assert densities[1] == pytest.approx(densities[0], abs=1e-6)


def test_a_tobit_with_only_an_upper_limit_speaks_of_a_heap_of_zeros():
    formula = "pmin(pmax(y, 0), 1) ~ x"
    assert "give lower = 0 too" in " ".join(problem_of(DATA, formula, family="tobit", upper=1).notes)
    assert not problem_of(DATA, formula, family="tobit", lower=0, upper=1).notes
    assert not problem_of(DATA, "pmin(y, 1) ~ x", family="tobit", upper=1).notes
