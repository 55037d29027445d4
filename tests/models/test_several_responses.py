"""Several responses, and effects that are correlated across formulas, against SciPy's densities and separate fits."""

import numpy as np
import pytest
from scipy import stats

import distsens
from distsens.errors import InputError
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.latent.forms.rowwise import rowwise
from tests.helpers import by_name, model_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(hangs on|Pareto k)")
UNIT = np.repeat(np.arange(14), 3 + np.arange(14) % 5)
BOTH = "mvbind(y1, y2) ~ x + (1 | p | unit)"


def simulated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=len(UNIT))
    effects = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], UNIT.max() + 1)[UNIT].T
    errors = rng.multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]], len(UNIT)).T
    y1, y2 = np.array([1 + x, 2 - x]) + effects + errors
    count = rng.poisson(np.exp(0.5 + effects[1] / 2))
    return {
        "y1": y1,
        "y2": 100 * y2,
        "y3": np.exp(y1 - x + rng.normal(size=len(x))),
        "count": count,
        "x": x,
        "unit": UNIT,
    }


DATA = simulated()


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    folder = tmp_path_factory.mktemp("several") / "run"
    distsens.fit(DATA, BOTH, workers=0, draws=1000, out=folder)
    return distsens.load(folder)


def test_the_likelihood_of_mixed_families_is_scipys():
    formulas = ["y1 ~ x + (x | p | unit)", "count ~ (1 | unit)", "y2 ~ (1 | p | unit)", "log(y3) ~ 1", "y3 ~ x"]
    families = ["gaussian", "negbinomial", "gaussian", "gaussian", "gamma"]
    problem = build_problem(read_job({"model": {"formula": formulas, "family": families}}), DATA)
    model = rowwise(problem.model, problem.fitted)
    assert model.groups[0].terms == ("y1[Intercept]", "y1[x]", "y2[Intercept]", "count[Intercept]")
    errors = np.array([[1, -50, 0.3], [-50, 1e4, 10], [0.3, 10, 2]])
    values = model.starts()[0] | {"residual_cov": errors}
    effects = np.random.default_rng(1).normal(size=(UNIT.max() + 1, 4))
    of_rows = effects[UNIT].T
    x = DATA["x"]
    means = (
        values["y1"][0] + of_rows[0] + (values["y1"][1] + of_rows[1]) * x,
        values["y2"] + of_rows[2],
        values["log_y3"] + 0 * x,
    )
    expected = stats.multivariate_normal(cov=errors).logpdf(
        (np.array([DATA["y1"], DATA["y2"], np.log(DATA["y3"])]) - means).T
    )
    shape = values["count_shape"]
    expected += stats.nbinom(shape, shape / (shape + np.exp(values["count"] + of_rows[3]))).logpmf(DATA["count"])
    shape = values["y3_shape"]
    expected += stats.gamma(shape, scale=np.exp(values["y3"][0] + values["y3"][1] * x) / shape).logpdf(DATA["y3"])
    ours = (
        model.regression.log_likelihood(
            model.rows, model.regression.distribution(values, model.rows, [of_rows[:, None]])
        )
        + model.constant
    )
    assert float(ours) == pytest.approx(expected.sum(), rel=1e-10)


def log_likelihood_at(formula, point, **keys):
    """At a point that has the same numbers under any prefix to the names of its parameters and terms."""
    problem = build_problem(read_job({"model": {"formula": formula, **keys}}), DATA)
    model = rowwise(problem.model, problem.fitted)
    values = {name: point(np.shape(guess)) for name, guess in model.starts()[0].items()}
    effects = [
        point((len(group.terms), 1, 1)) * np.cos(codes) for group, codes in zip(model.groups, model.codes, strict=True)
    ]
    distribution = model.regression.distribution(values, model.rows, effects)
    return model.regression.log_likelihood(model.rows, distribution) + model.constant, model.layout.columns


def test_each_response_has_the_weights_smooths_zeros_and_dispersion_that_it_would_have_alone():
    def point(shape):
        return np.arange(1, 1 + np.prod(shape)).reshape(shape) / 10

    formulas = {
        "y1 ~ s(x, k = 5)": "student",
        "count ~ gp(x, k = 7) + (1 | unit)": "hurdle_poisson",
        "y3 ~ s(x)": "gamma",
    }
    further = {"zero": "~ s(x, k = 4)", "dispersion": "~ x"}
    alone = [
        log_likelihood_at(formula, point, family=family, weights="unit", **{key: further[key]})[0]
        for (formula, family), key in zip(formulas.items(), ("dispersion", "zero", "dispersion"), strict=True)
    ]
    together, names = log_likelihood_at(
        list(formulas), point, family=list(formulas.values()), weights="unit", **further
    )
    assert together == pytest.approx(sum(alone), rel=1e-12)
    assert {"sd_y1_s(x)", "lscale_count_gp(x)", "sd_count_zero_s(x)", "count_zero[x]", "y3_dispersion[x]"} < set(names)


def test_a_smooth_of_one_response_is_the_one_that_it_has_alone():
    priors = {"dist": "half_normal", "scale": 1}
    joint = distsens.fit(
        DATA, ["y2 ~ x", "y1 ~ s(x) + (1 | unit)"], rescor=False, priors={"y1_sigma": priors}, workers=0, draws=1000
    )
    alone = distsens.fit(DATA, "y1 ~ s(x) + (1 | unit)", priors={"sigma": priors}, workers=0, draws=1000)
    assert (joint.method, joint.verdict) == ("threshold", "ok"), joint.reasons
    grid = {"x": [-2, 0, 1.0]}
    ours = distsens.means(joint, at=grid, units="typical", response="y1").to_pandas()
    theirs = distsens.means(alone, at=grid, units="typical").to_pandas()
    assert np.all(np.abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"]))
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=4 / np.sqrt(1000))
    ours, theirs = by_name(joint.summary)["sd_y1_s(x)"], by_name(alone.summary)["sd_s(x)"]
    assert abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])


@pytest.mark.integration
def test_responses_that_share_nothing_have_the_priors_and_posteriors_of_separate_fits():
    formula = "bf(y2 ~ x + (1 | unit)) + bf(count ~ x + (1 | unit))"
    joint = distsens.fit(DATA, formula, family=["gaussian", "poisson"], workers=0, draws=1000)
    ours = by_name(joint.summary)
    log_evidence = 0
    variance = joint.log_evidence_se**2
    for name, family in (("y2", "gaussian"), ("count", "poisson")):
        alone = distsens.fit(DATA, f"{name} ~ x + (1 | unit)", family=family, workers=0, draws=1000)
        log_evidence += alone.log_evidence
        variance += alone.log_evidence_se**2
        for parameter, theirs in by_name(alone.summary).items():
            row = ours[parameter.replace("coef", name) if "coef" in parameter else f"{name}_{parameter}"]
            assert abs(row["mean"] - theirs["mean"]) < 4 * np.hypot(row["mcse"], theirs["mcse"]), parameter
        for package, priors in alone.info["alternative_priors"].items():
            for key, prior in priors.items():
                assert joint.info["alternative_priors"][package][name if key == "coef" else f"{name}_{key}"] == prior
    assert abs(joint.log_evidence - log_evidence) < 4 * np.sqrt(variance) + 0.003  # the quadrature's stated error


def test_a_label_in_the_formula_for_zeros_joins_its_effects_to_the_means():
    keys = {"family": "zero_inflated_poisson", "zero": "~ (1 | p | unit)"}
    model = model_of(DATA, "count ~ x + (1 | p | unit) + (0 + x | unit)", **keys)
    assert model.groups[0].terms == ("Intercept", "zero[Intercept]", "x")
    assert [block.terms for block in model.terms[0].blocks] == [("Intercept", "zero[Intercept]"), ("x",)]


def test_questions_have_rows_for_each_response(both):
    assert both.verdict == "ok", both.reasons
    table = distsens.effects(both, "x", draws=True)
    assert table["response"].to_pylist() == ["y1", "y2"]
    np.testing.assert_allclose(table["draws"].to_pylist(), [both.draws["y1[x]"], both.draws["y2[x]"]], rtol=1e-6)
    assert distsens.effects(both, "x", response="y2")["mean"][0] == table["mean"][1]
    shares = by_name(distsens.variation(both, draws=True), "quantity")
    between, within = (
        both.draws[name].to_numpy() for name in ("cov_p[y2[Intercept],y2[Intercept]]", "residual_cov[y2,y2]")
    )
    np.testing.assert_allclose(shares["y2_icc[unit]"]["draws"], between / (between + within))
    assert shares["residual_cor[y1,y2]"]["upper"] < 0
    assert set(distsens.residuals(both).table["response"].to_pylist()) == {"y1", "y2"}
    with pytest.raises(InputError, match="no response 'y3'"):
        distsens.means(both, response="y3")


@pytest.mark.parametrize("units", ["typical", "new"])
def test_new_outcomes_are_drawn_jointly(both, units):
    table = distsens.predict(both, {"x": np.zeros(30)}, units=units, draws=True)
    outcomes, means = (np.reshape(table[name].to_pylist(), (2, 30, -1)) for name in ("outcome_draws", "draws"))
    expected = both.draws["residual_cov[y1,y2]"].to_numpy()
    if units == "new":
        expected = expected + both.draws["cov_p[y1[Intercept],y2[Intercept]]"].to_numpy()
    gaps = np.prod(outcomes - means, axis=0) - expected
    assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(gaps.size)


def test_leaving_out_a_unit_integrates_both_of_its_effects(both):
    rows = np.flatnonzero(UNIT == 4)
    layout = model_of(DATA, BOTH).layout
    values = layout.read(np.column_stack([both.draws[name] for name in layout.columns]))
    log_likelihoods = []
    for first, second, cov, errors in zip(
        *(values[name] for name in ("y1", "y2", "cov_p", "residual_cov")), strict=True
    ):
        mean = np.concatenate([coef[0] + coef[1] * DATA["x"][rows] for coef in (first, second)])
        whole = np.kron(cov, np.ones((len(rows), len(rows)))) + np.kron(errors, np.eye(len(rows)))
        log_likelihoods.append(
            stats.multivariate_normal(mean, whole).logpdf(np.append(DATA["y1"][rows], DATA["y2"][rows]))
        )
    weights = np.exp(-np.array(log_likelihoods))
    ours = distsens.loo(both, "unit").pointwise[4]
    assert abs(ours + np.log(weights.mean())) < 4 * weights.std() / weights.mean() / np.sqrt(len(weights))


@pytest.mark.integration
def test_the_report_has_a_part_for_each_response(both):
    page = distsens.write_report(both).read_text()
    assert "the expected y1" in page and "the expected y2" in page
    assert "Does the model suit the data? (y2)" in page


MIXED = {"family": ["gaussian", "hurdle_poisson"], "zero": "~ x", "weights": "w"}
CURVED = {"nonlinear": {"a": "~ s(x, k = 5) + (1 | unit)", "b": "~ 1"}}
NAMED_PREDICTORS = {
    "responses": ({"formula": ["y1 ~ s(x, k = 5) + (1 | unit)", "count ~ x"]} | MIXED, {}),
    "curve": ({"formula": "y1 ~ a + exp(b * w)"} | CURVED, {name: {"dist": "normal", "sd": 2} for name in "ab"}),
    "dispersion": ({"formula": "y1 ~ x", "dispersion": "~ gp(x, k = 9)"}, {}),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.validate) for name in NAMED_PREDICTORS])
def test_a_smooth_in_a_named_predictor_takes_every_question(name, tmp_path):
    model, priors = NAMED_PREDICTORS[name]
    job, data = {"model": model, "priors": priors, "sampler": {"draws": 400}}, DATA | {"w": 1 + UNIT % 2}
    distsens.run(job, data=data, workers=0, out=tmp_path / "run")
    result = distsens.load(tmp_path / "run")
    assert result.verdict == "ok", result.reasons
    assert all(result.summary["prior_verdict"].to_pylist())
    assert np.isfinite(distsens.alternatives(result)["mean"]).all()
    predicted = distsens.predict(result, data).to_pandas()[: len(UNIT)]
    assert abs(np.mean(predicted["mean"] - DATA["y1"])) < 2 * stats.sem(DATA["y1"])
    slope = distsens.effects(result, "x", units="typical").to_pylist()[0]
    assert abs(slope["mean"] - 1) < 3.5 * slope["sd"]
    assert np.isfinite(distsens.loo(result).elpd)
    assert not np.isnan(distsens.prior_predictive(job, data=data, draws=50).replicates).any()
    assert "y1" in distsens.table(result) and "y1" in distsens.methods_text(result)
    assert "the expected y1" in distsens.write_report(result).read_text()


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("mvbind(y1) ~ x", {}, "from 2 to 12 different responses"),
        ("mvbind(y1, y1) ~ x", {}, "from 2 to 12 different responses"),
        (BOTH, {"family": ["gaussian"] * 3}, "2 responses and 3 families"),
        (BOTH, {"family": ["gaussian", "poison"]}, "Did you mean 'poisson'"),
        (BOTH, {"family": ["gaussian", "poisson"]}, "'y2' has the value"),
        (BOTH, {"family": "ordinal"}, "cannot be one of several responses"),
        (BOTH, {"se": "x"}, "does not go with several responses"),
        (BOTH, {"dispersion": "~ x"}, "Remove dispersion, or add rescor = false"),
        (BOTH, {"zero": "~ x", "family": ["gaussian", "student"]}, "no response's family takes zero"),
        (["y1 | weights(count) ~ x", "y2 ~ x"], {}, "have different weights"),
        ("mvbind(y1, y2) ~ ar(gr = unit)", {}, "The formula for y1 .* Remove 'ar.unit.'"),
        ("mvbind(y1, count) ~ x", {"family": ["gaussian", "poisson"], "rescor": True}, "needs two Gaussian responses"),
        ("y1 ~ x", {"rescor": False}, "is for several responses"),
        ("bf(y1 ~ x) + poisson()", {}, "their families as a list"),
        (["y1 ~ x", "y2 ~ y1"], {}, "for a mediation, give rescor = false"),
        (["y1 ~ y2", "y2 ~ y1"], {"rescor": False}, "Put its formula first"),
        (["y1 ~ (1 | p | unit)", "y2 ~ (1 | p | count)"], {}, "Give each grouping a label of its own"),
        ("mvbind(y1, y2) ~ (x | p || unit)", {}, "between single bars"),
    ],
)
def test_bad_responses_are_refused_with_the_cause_and_the_fix(formula, keys, message):
    with pytest.raises(InputError, match=message):
        model_of(DATA, formula, **keys)
