"""The default priors: what they ignore, and what a job may state beside them."""

import numpy as np
import pytest
from scipy import stats

import distsens
from distsens.distributions.priors.covariances.matrix_f import MatrixF
from distsens.inputs.job.reader import read_job
from distsens.inputs.job.settings import changed
from distsens.latent.forms.kinds import build_problem
from distsens.models.protocols import log_prior
from distsens.numerics.checks.chains import mean_ess
from distsens.numerics.streams import Stream
from distsens.runs.record import stated_priors
from distsens.samplers.gibbs import kernel as gibbs
from distsens.samplers.stretches import Stretch
from tests.helpers import SLOPES, by_name, derivatives, model_of, panel


def table(rows=120):
    rng = np.random.default_rng(0)
    x, z, at = *rng.normal(size=(2, rows)), np.arange(rows)
    y = 1 + x + rng.normal(size=rows)
    responses = {"y": y, "k": rng.poisson(np.exp(y / 2)), "b": 1 * (y > 1), "t": np.exp(y), "c": 1 * (at % 3 == 0)}
    labels = {"f": rng.choice(list("abc"), rows), "h": rng.choice(list("uv"), rows), "g": at // 12, "task": at // 3}
    return responses | labels | {"x": x, "z": z + x / 2}


def prior_of_predictor(data, formula, priors=None, **keys):
    """The prior mean and covariance of the rows' fixed part, and the scale of the effects' part. The evidence depends
    on the columns through these alone."""
    problem = build_problem(read_job({"model": {"formula": formula, **keys}, "priors": priors or {}}), data)
    design, prior = problem.fitted.design, problem.model.priors["coef"]
    loadings = np.linalg.solve(np.asarray(prior.whiten(np.eye(len(prior.mean)))).T, design.fixed.values.T)
    found = [design.fixed.values @ prior.mean, loadings.T @ loadings]
    if design.groupings:
        cov = problem.model.priors["cov"]
        root = np.sqrt(cov.scale) if isinstance(cov, MatrixF) else np.linalg.inv(cov.centring) * np.sqrt(cov.scales)
        loadings = design.varying.values @ root
        found.append(loadings @ loadings.T)
    return found


def assert_ignores_origin_and_units(formula, priors=None, **keys):
    data = table()
    moved = data | {"x": 2000 + 40 * data["x"], "z": data["z"] / 50 - 3}
    for before, after in zip(*(prior_of_predictor(one, formula, priors, **keys) for one in (data, moved)), strict=True):
        np.testing.assert_allclose(after, before, atol=1e-6 * np.abs(before).max())


@pytest.mark.parametrize(
    "terms",
    [
        "x + z + (1 + x + z | g)",
        "x * z * f",
        "f / x + z",
        "0 + f + h + x + h:z",
        "z * (I(x^2) + x) + I(x^3)",
        "poly(x, 2, raw = TRUE) * z",
    ],
)
def test_no_default_depends_on_the_origin_or_the_units_of_a_column(terms):
    assert_ignores_origin_and_units("y ~ " + terms)


@pytest.mark.parametrize(
    ("response", "keys"),
    [
        ("b", {"family": "bernoulli"}),
        ("k", {"family": "poisson"}),
        ("k", {"family": "negbinomial"}),
        ("t", {"family": "gamma"}),
        ("t", {"family": "lognormal"}),
        ("y", {"family": "student_t"}),
        ("k", {"family": "tobit"}),
        ("c", {"family": "choice", "task": "task"}),
    ],
)
def test_nor_does_it_in_another_family(response, keys):
    assert_ignores_origin_and_units(f"{response} ~ x * z + (1 + x | g)", **keys)


def test_nor_do_those_of_categories_or_of_further_formulas():
    data = table() | {"o": np.digitize(table()["y"], [0, 1, 2])}
    moved = data | {"x": 2000 + 40 * data["x"]}
    assert_ignores_origin_and_units("f ~ x * z + (1 + x | g)", family="categorical")
    # With x's zero moved, these values describe the same model, and only the Jacobian of the slope's units differs.
    ordinal = {"coef": np.array([0.7]), "cutpoint": np.array([-1, 0.2, 3])}
    zeros = {"coef": np.array([0.3]), "zero": np.array([-1, 0.7])}
    for formula, keys, values, same in [
        ("o ~ x", {"family": "ordinal"}, ordinal, {"coef": ordinal["coef"] / 40, "cutpoint": ordinal["cutpoint"] + 35}),
        ("k ~ 1", {"family": "zero_inflated_poisson", "zero": "~ x"}, zeros, {"zero": np.array([-36, 0.7 / 40])}),
    ]:
        before, after = (model_of(one, formula, **keys) for one in (data, moved))
        gap = log_prior(after, values | same) + after.constant - log_prior(before, values) - before.constant
        assert gap == pytest.approx(np.log(40))
        assert stated_priors(model_of(moved, formula, stated_priors(after), **keys)) == stated_priors(after)


def test_a_job_that_asks_for_a_set_of_defaults_is_told_what_to_do():
    with pytest.raises(distsens.InputError, match="the key defaults is gone"):
        read_job({"model": {"formula": "y ~ x"}, "priors": {"defaults": "inverse_wishart"}})


def test_the_intercept_is_that_at_the_means_and_a_slope_is_as_written():
    data = table() | {"x": table()["x"] + 2000}
    prior = stated_priors(model_of(data, "y ~ x + z"))["coef"]
    left = np.sqrt(1 - np.corrcoef(data["x"], data["z"])[0, 1] ** 2)  # the share of a column's sd that the other leaves
    slopes = {name: 5 * data["y"].std() / (left * data[name].std()) for name in "xz"}
    assert prior["centring"] == {"Intercept": pytest.approx({"x": data["x"].mean(), "z": data["z"].mean()})}
    assert prior["sd"] == pytest.approx(slopes | {"Intercept": 5 * data["y"].std()})
    assert prior["mean"] == pytest.approx({"Intercept": data["y"].mean(), "x": 0, "z": 0})


def test_what_a_job_states_is_of_the_coefficients_as_written():
    data = table() | {"z": table()["z"] + 9}
    default = stated_priors(model_of(data, "y ~ x * z"))["coef"]

    def described(**keys):
        return stated_priors(model_of(data, "y ~ x * z", {"coef": {"dist": "normal", **keys}}))["coef"]

    assert described(sd=2) == {"dist": "normal", "mean": 0, "sd": 2}
    some = described(sd={"x": 2})
    assert some["sd"] == default["sd"] | {"x": 2}
    assert some["centring"] == {term: default["centring"][term] for term in ("Intercept", "z")}
    # An intercept that is no longer at the means must be wide enough to reach the origin.
    moved = described(mean={"Intercept": 3})
    assert "Intercept" not in moved["centring"] and moved["sd"]["Intercept"] > 5 * default["sd"]["Intercept"]
    assert described(**{key: value for key, value in default.items() if key != "dist"}) == default


def test_their_hyperparameters_can_be_set_by_name():
    terms = {"coef": ("Intercept", "x", "w"), "cov": ("Intercept", "x")}
    before = stated_priors(model_of(panel(), SLOPES))
    settings = {"coef.sd[x]": 1, "coef.mean[x]": 2, "cov.df": 6, "cov.scale": 2, "cov.scale[x,x]": 0.5}
    after = stated_priors(model_of(panel(), SLOPES, changed(before, terms, settings)))
    assert after["cov"] == before["cov"] | {"dist": "lkj_t", "df": 6, "scale": [[2, 0], [0, 0.5]]}
    assert (after["coef"]["mean"]["x"], after["coef"]["sd"]["x"]) == (2, 1)
    assert after["coef"]["centring"] == before["coef"]["centring"]
    with pytest.raises(distsens.InputError, match="not a hyperparameter"):
        changed(before, terms, {"coef.centring": 1})


@pytest.mark.parametrize(
    ("centring", "message"),
    [({"x": {"x": 1}}, "circular"), ({"x": {"w": 1}, "w": {"x": 2}}, "circular"), ({"x": {"q": 1}}, "names 'q'")],
)
def test_a_centring_that_makes_no_sense_is_refused(centring, message):
    with pytest.raises(distsens.InputError, match=message):
        model_of(panel(), SLOPES, {"coef": {"dist": "normal", "sd": 1, "centring": centring}})


def test_one_sd_is_half_t():
    prior, sds = MatrixF(4.0, np.array([[9.0]])), np.array([1e-4, 0.3, 20])
    densities = prior.log_densities(prior.hyperparameters()[None], sds[:, None, None] ** 2)[0] + np.log(2 * sds)
    np.testing.assert_allclose(densities, stats.t.logpdf(sds, 4, scale=1.5) + np.log(2))


@pytest.mark.parametrize(("df", "scale"), [(4.01, 1.01), (4, 1.05), (4.1, 0.95), (5, 0.7), (4, 30), (40, 1), (2, 0.05)])
def test_matrix_f_distances_match_quadrature(df, scale):
    logs = np.linspace(-40, 25, 20_001)
    ours, theirs = (
        stats.t.logpdf(np.exp(logs), d, scale=np.sqrt(s / d)) + np.log(2) + logs for d, s in [(4, 1), (df, scale)]
    )
    prior, rows = MatrixF(4.0, np.eye(1)), np.array([[df, scale]])
    affinity = np.trapezoid(np.exp((ours + theirs) / 2), logs)
    divergence = np.trapezoid(np.exp(ours) * (ours - theirs), logs)
    tolerance = 1e-3 if divergence < 0.05**2 / 2 else 0.03
    assert prior.log_affinities(rows)[0] == pytest.approx(np.log(affinity), rel=tolerance)
    assert prior.divergences(rows)[0] == pytest.approx(divergence, rel=tolerance)


@pytest.mark.integration
@pytest.mark.parametrize("bar", ["|", pytest.param("||", marks=pytest.mark.validate)])
def test_the_sweep_mixes_where_a_variance_is_zero_and_agrees_with_the_density(bar):
    rng, unit = np.random.default_rng(0), np.arange(1000) // 10
    x = rng.normal(size=len(unit))
    data = {"x": x, "unit": unit, "y": x + rng.normal(size=100)[unit] + rng.normal(size=len(unit))}
    model = model_of(data, formula := f"y ~ x + (1 + x {bar} unit)")
    with_slopes = model_of(data | {"y": data["y"] + x * (unit % 3)}, formula)
    assert model.integrator.interweaves and not with_slopes.integrator.interweaves
    chain = gibbs.run(model, model.layout.report(model.starts()[0]), Stretch(Stream(0), 0, 12_000))[500:]
    exact = distsens.fit(data, formula, workers=0, draws=4000, sensitivity={"methods": []}).summary
    ess = mean_ess(chain[None])
    assert ess.min() > len(chain) / 50
    gaps = (chain.mean(axis=0) - exact["mean"]) / np.hypot(chain.std(axis=0) / np.sqrt(ess), exact["mcse"])
    assert np.abs(gaps).max() < 4


@pytest.mark.integration
def test_gibbs_pathwise_and_bump_run_with_the_defaults_and_agree_with_the_score():
    options = {"sampler": {"method": "gibbs"}, "sensitivity": {"methods": ["score", "pathwise", "bump"]}}
    result = distsens.fit(panel(), SLOPES, workers=0, **options)
    assert (result.method, result.verdict) == ("gibbs", "ok")
    pathwise, bump, score = (derivatives(result, method) for method in ("pathwise", "bump", "score"))
    assert {"coef.mean[x]", "coef.sd[x]", "cov.df", "cov.scale[x,x]"} <= {name for _, name in score}
    for key, row in score.items():
        found = pathwise[key]
        assert bump[key]["derivative"] == pytest.approx(found["derivative"], rel=1e-4, abs=1e-9), key
        assert abs(row["derivative"] - found["derivative"]) < 4.5 * np.hypot(row["se"], found["se"]), key


@pytest.mark.integration
def test_slopes_that_do_not_vary_get_an_sd_near_zero_and_a_shift_moves_no_evidence():
    rng, unit = np.random.default_rng(0), np.arange(3000) // 10
    x = rng.normal(size=len(unit))
    data = {"x": x, "unit": unit, "y": x + rng.normal(size=300)[unit] + rng.normal(size=len(unit))}
    plain, moved = (
        distsens.fit(data | {"x": column}, "y ~ x + (1 + x | unit)", workers=0, seed=seed)
        for seed, column in enumerate([x, 2000 + 7 * x])
    )
    variance = by_name(plain.summary)["cov[x,x]"]
    assert plain.verdict == moved.verdict == "ok" and variance["q05"] < 0.002
    assert {"coef.sd[x]", "coef.mean[x]", "cov.df", "cov.scale[x,x]"} <= set(moved.info["hyperparameters"])
    assert {"coef", "coef[x]", "coef[Intercept]", "cov"} <= set(moved.robustness["prior"].to_pylist())
    for changes in ({"coef.sd": 1}, {"cov.df": 6, "cov.scale": 2}):
        found = distsens.whatif(plain, changes, refit=True, workers=0)
        assert not found.notes and not found.table["reweighted_mean"].null_count
    assert abs(plain.log_evidence - moved.log_evidence) < 4 * np.hypot(plain.log_evidence_se, moved.log_evidence_se)


@pytest.mark.integration
def test_a_shift_moves_neither_the_evidence_of_an_ordinal_model_nor_what_its_priors_do():
    data = table() | {"o": 1 + np.digitize(table()["y"], [0, 1, 2])}
    plain, moved = (
        distsens.fit(data | {"x": data["x"] + shift}, "o ~ x", family="ordinal", workers=0) for shift in (0, 2000)
    )
    assert plain.verdict == moved.verdict == "ok"
    assert abs(plain.log_evidence - moved.log_evidence) < 4 * np.hypot(plain.log_evidence_se, moved.log_evidence_se)
    assert by_name(moved.robustness, "prior")["cutpoint"]["verdict"] == "data_dominate"
    one, other = (by_name(distsens.whatif(run, {"cutpoint.sd": 2}).table)["coef[x]"] for run in (plain, moved))
    assert abs(one["new_mean"] - other["new_mean"]) < 4 * np.hypot(one["new_mcse"], other["new_mcse"])
