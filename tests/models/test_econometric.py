"""Student-t, Tobit and two-equation models: their densities against SciPy, real data, and bad input."""

import jax
import numpy as np
import pytest
from scipy import stats

import distsens
from distsens import InputError
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.models.protocols import log_prior
from tests.catalogue import CASES
from tests.helpers import ROOT, assert_matches_reference, by_name, model_of, panel, shared

pytestmark = pytest.mark.filterwarnings("ignore:.*instruments are weak")


def tobit_likelihood(y, eta, sd):
    tails = np.where(y <= -1, stats.norm.logcdf(y, eta, sd), stats.norm.logsf(y, eta, sd))
    return np.where((y <= -1) | (y >= 1.5), tails, stats.norm.logpdf(y, eta, sd))


def likelihood(name, p, data):
    eta = p["coef"][0] + p["coef"][1] * data["s" if name == "iv" else "x"]
    if name == "iv":
        errors = [data["y"] - eta, data["s"] - p["first_stage"][0] - p["first_stage"][1] * data["z"]]
        return stats.multivariate_normal.logpdf(np.transpose(errors), cov=p["cov"])
    if name == "student_t":
        return stats.t.logpdf(data["y"], 3, eta, p["precision"] ** -0.5)
    return tobit_likelihood(data["y"], eta, p["precision"] ** -0.5)


def drawn(name, rows=40):
    rng = np.random.default_rng(0)
    values = CASES[name].from_prior(rng)
    return values, CASES[name].data(values, rows, rng)


@pytest.mark.parametrize("name", ["student_t", "tobit both", "iv"])
def test_log_density_keeps_every_constant(name):
    values, data = drawn(name)
    model = build_problem(read_job(CASES[name].job), data).model
    found = jax.jit(model.joint)(values, np.zeros(0)) - log_prior(model, values)
    assert float(found) == pytest.approx(likelihood(name, values, data).sum(), rel=1e-11)


def test_both_equations_are_integrated_out_exactly():
    values, data = drawn("iv")
    model = build_problem(read_job(CASES["iv"].job), data).model
    normals = np.vstack([np.zeros(4), np.eye(4)])
    collapsed, completed = jax.jit(jax.vmap(model.collapsed, (None, 0)))(values, normals)
    coefs = np.hstack([completed["coef"], completed["first_stage"]])
    conditional = stats.multivariate_normal(coefs[0], (coefs[1:] - coefs[0]).T @ (coefs[1:] - coefs[0]))
    expected = collapsed[0] + conditional.logpdf(np.append(values["coef"], values["first_stage"]))
    assert float(jax.jit(model.joint)(values, np.zeros(0))) == pytest.approx(float(expected), rel=1e-10)


@pytest.mark.integration
@pytest.mark.parametrize("name", ["mroz_tobit", "card_iv"])
def test_real_data_match_the_references(name):
    job = read_job(ROOT / f"jobs/{name}.toml").model_dump(exclude_none=True) | {"sensitivity": {}}
    result = distsens.run(job, data=shared(f"data/{name.partition('_')[0]}.csv"), workers=0)
    assert (result.verdict, result.method) == ("ok", "threshold")
    assert_matches_reference(result.summary, name)


@pytest.mark.validate
def test_a_weak_instrument_shows_in_the_burn_in_and_the_verdict():
    job = read_job(ROOT / "jobs/card_iv.toml").model_dump(exclude_none=True) | {"sensitivity": {"methods": []}}
    with pytest.warns(UserWarning, match="move with the starting values for .* and 500 were discarded"):
        result = distsens.run(job | {"sampler": {"method": "gibbs", "warmup": 500}}, workers=0)
    slowest = by_name(result.summary)["coef[educ]"]
    # An inefficiency factor has about the relative error of an effective size, a tenth here.
    assert result.verdict == "doubtful" and slowest["inefficiency"] == pytest.approx(650, rel=0.4)
    assert result.info["diagnostics"]["gibbs"]["burn_in"] > 2 * 650
    assert_matches_reference(result.summary, "card_iv")


def test_an_outlier_sets_no_default_of_a_student_t():
    data = panel()
    wild = data | {"y": np.append(1e6, data["y"][1:])}
    clean, spoiled = (model_of(table, "y ~ x", family="student_t").priors["precision"].rate for table in (data, wild))
    assert spoiled == pytest.approx(clean, rel=0.2)


def test_a_tobit_predicts_the_censored_response():
    _, data = drawn("tobit both")
    job = CASES["tobit both"].job | {"sensitivity": {"predict": [{"x": 2}]}}
    result = distsens.run(job, data=data, workers=0)
    eta = result.draws["coef[Intercept]"].to_numpy() + 2 * result.draws["coef[x]"].to_numpy()
    nodes = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    expected = np.clip(eta + nodes * result.draws["sigma"].to_numpy(), -1, 1.5).mean()
    predicted = distsens.predict(result, {"x": [2]}).to_pylist()[0]
    assert predicted["mean"] == pytest.approx(expected, abs=1e-5)
    assert abs(result.derived["mean"][0].as_py() - expected) < 4 * predicted["sd"] / np.sqrt(4000)
    assert -1 <= predicted["outcome_q05"] < predicted["outcome_q95"] <= 1.5


def test_the_equations_share_a_prior_whose_table_names_terms_of_either():
    priors = {"coef": {"dist": "normal", "sd": {"Intercept": 1, "s": 2, "z": 3}}}
    model = build_problem(read_job({"model": CASES["iv"].model, "priors": priors}), drawn("iv")[1]).model
    assert [model.priors[name].sd.tolist() for name in ("coef", "first_stage")] == [[1, 2], [1, 3]]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"kind": "iv", "formula": "y ~ s + z", "first_stage": "s ~ z"}, "has no excluded instrument"),
        ({"kind": "iv", "formula": "y ~ s + z:x", "first_stage": "s ~ I(2*x*z)"}, "has no excluded instrument"),
        ({"kind": "iv", "formula": "y ~ s", "first_stage": "s ~ z + y"}, "first_stage uses 'y'"),
        ({"kind": "iv", "formula": "y ~ s", "first_stage": "y ~ z"}, "Both equations explain 'y'"),
        ({"kind": "iv", "formula": "y ~ s + (1 | t)", "first_stage": "s ~ z"}, "no unit term"),
        ({"kind": "iv", "formula": "y ~ s"}, "first_stage is missing"),
        ({"formula": "y ~ x", "family": "tobit", "lower": 50}, "within its limits, lower = 50"),
        ({"formula": "I(0*y) ~ x", "family": "tobit"}, "is at a limit"),
        ({"formula": "y ~ x", "family": "tobit", "lower": 1, "upper": 0}, "Put lower below upper"),
        ({"formula": "y ~ x", "df": 3}, 'df does not go with family = "gaussian"'),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        distsens.run({"model": model}, data=drawn("iv")[1])


@pytest.mark.validate
def test_heavy_censoring_does_not_narrow_the_default_priors():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    data = {"x": x, "y": np.maximum(-2.3 + 0.5 * x + rng.normal(size=1000), 0)}
    wide = {"coef": {"dist": "normal", "sd": 100}, "precision": {"dist": "gamma", "shape": 0.01, "rate": 0.01}}
    default, vague = (distsens.fit(data, "y ~ x", family="tobit", priors=priors, workers=0) for priors in (None, wide))
    assert np.all(
        np.abs(np.subtract(default.summary["mean"], vague.summary["mean"])) < 0.3 * vague.summary["sd"].to_numpy()
    )


@pytest.mark.integration
def test_pathwise_derivatives_across_two_modes_are_not_called_ok():
    data = {"y": np.repeat([-2.0, 2.0], 5) + np.random.default_rng(0).normal(0, 0.2, 10)}
    priors = {"coef": {"dist": "normal", "sd": 3}, "precision": {"dist": "gamma", "shape": 6, "rate": 3}}
    with pytest.warns(UserWarning, match="between modes"):
        distsens.fit(
            data, "y ~ 1", family="student_t", df=1, priors=priors, sensitivity={"methods": ["pathwise"]}, workers=0
        )
