"""Non-linear formulas, against closed forms and sums over a grid."""

import numpy as np
import pytest
from scipy import special, stats

import distsens
from distsens.distributions.families.wrappers.curved import evaluate
from distsens.errors import InputError
from distsens.inputs.formulas.known_curves import KNOWN_CURVES
from tests.helpers import assert_matches_exact, by_name, design_of, model_of, quick_for

pytestmark = pytest.mark.filterwarnings("ignore:.*(hangs on|verdict|doubtful|Pareto k)")
X = np.linspace(0.1, 3, 40)
NOISE = 0.3 * np.random.default_rng(0).normal(size=len(X))
PRECISION = {"dist": "gamma", "shape": 1, "rate": 0.05}
LOGISTIC = "y ~ SSlogis(age, Asym, xmid, scal)"
PARAMETERS = {"Asym": "~ 1 + (1 | tree)", "xmid + scal": "~ 1"}
# As R's manual defines them, with values that are plain on times from 0 to 10.
DEFINITIONS = {
    "SSlogis": (lambda x, Asym, xmid, scal: Asym / (1 + np.exp((xmid - x) / scal)), (8, 4, -1.5)),
    "SSfpl": (lambda x, A, B, xmid, scal: A + (B - A) / (1 + np.exp((xmid - x) / scal)), (9, 2, 5, 1)),
    "SSasymp": (lambda x, Asym, R0, lrc: Asym + (R0 - Asym) * np.exp(-np.exp(lrc) * x), (1, 7, -1)),
    "SSasympOff": (lambda x, Asym, lrc, c0: Asym * (1 - np.exp(-np.exp(lrc) * (x - c0))), (5, -1, 1)),
    "SSasympOrig": (lambda x, Asym, lrc: Asym * (1 - np.exp(-np.exp(lrc) * x)), (-5, -1)),
    "SSmicmen": (lambda x, Vm, K: Vm * x / (K + x), (6, 2)),
    "SSbiexp": (lambda x, A1, a, A2, b: A1 * np.exp(-np.exp(a) * x) + A2 * np.exp(-np.exp(b) * x), (6, 0.7, 3, -1.7)),
    "SSfol": (
        lambda x, e, a, c: (
            4 * np.exp(e + a - c) * (np.exp(-np.exp(e) * x) - np.exp(-np.exp(a) * x)) / (np.e**a - np.e**e)
        ),
        (-1.5, 0.5, -2),
    ),
}


def normal(mean, sd):
    return {"dist": "normal", "mean": mean, "sd": sd}


def logistic(age, Asym, xmid, scal):
    return Asym * special.expit((age - xmid) / scal)


def trees(count=8):
    rng = np.random.default_rng(1)
    tree = np.repeat(np.arange(count), 4 + np.arange(count) % 4)
    age = rng.uniform(0, 20, len(tree))
    return {
        "y": logistic(age, rng.normal(100, 15, count)[tree], 9, 3) + rng.normal(0, 3, len(tree)),
        "age": age,
        "tree": tree,
    }


@pytest.fixture(scope="module")
def growth(tmp_path_factory):
    folder = tmp_path_factory.mktemp("curve") / "run"
    distsens.fit(trees(), LOGISTIC, nonlinear=PARAMETERS, workers=0, draws=1000, out=folder)
    return distsens.load(folder)


def draws_of(result, *names):
    return [result.draws[name].to_numpy()[:, None] for name in names]


@pytest.mark.parametrize("name", KNOWN_CURVES)
def test_a_known_curve_is_rs_and_finds_its_own_start(name):
    curve, truth = DEFINITIONS[name]
    known = KNOWN_CURVES[name]
    x = np.linspace(0, 10, 200)
    data = {"input": x, "Dose": 4 + 0 * x, "y": curve(x, *truth) + 0.01 * np.random.default_rng(0).normal(size=len(x))}
    names = known.parameters.split()
    formula = f"y ~ {name}({', '.join(known.inputs.split() + names)})"
    nonlinear = dict.fromkeys(names, "~ 1")
    design = design_of(data, formula, nonlinear=nonlinear)
    np.testing.assert_allclose(
        evaluate(design.curve.tree, design.inputs | dict(zip(names, truth, strict=True))), curve(x, *truth), atol=1e-12
    )
    start = model_of(data, formula, nonlinear=nonlinear).starts()[0]
    np.testing.assert_allclose([start[one][0] for one in names], truth, rtol=0.02)


def test_columns_in_a_curve_are_read_as_in_any_formula():
    data = {"y": X, "x": X, "group": np.resize(["a", "b"], len(X))}
    formula = 'y ~ ifelse(group == "b", -a, a) * scale(x)^2 / (1 + pmax(x - b, 0))^-1 + inv_logit(log(b, 2)) * pi'
    design = design_of(data, formula, nonlinear={"a + b": "~ 1"})
    expected = np.where(data["group"] == "b", -3, 3) * stats.zscore(X, ddof=1) ** 2 * (1 + np.maximum(X - 2, 0))
    np.testing.assert_allclose(
        evaluate(design.curve.tree, design.inputs | {"a": 3, "b": 2}), expected + special.expit(1) * np.pi
    )


# The curve as a formula and in NumPy, the true response, the two priors, and the grid's ends.
HARD = {
    "two signs": ("a + b^2 * x", lambda a, b, x: a + b**2 * x, 1 + 2 * X, (0, 3), (0.5, 2), (2.5, 2)),
    "many modes": ("a * sin(b * x)", lambda a, b, x: a * np.sin(b * x), np.sin(7 * X), (0.5, 2), (2, 6), (2, 9)),
    "weak": (
        "a * exp(-exp(b) * x)",
        lambda a, b, x: a * np.exp(-np.exp(b) * x),
        0.3 * np.exp(-X),
        (0, 2),
        (0, 2),
        (9, 10),
    ),
    "a bend": (
        "a * pmax(x - b, 0)",
        lambda a, b, x: a * np.maximum(x - b, 0),
        2 * np.maximum(X - 1.5, 0),
        (0, 3),
        (1, 1),
        (4, 3),
    ),
}


@pytest.mark.parametrize("case", HARD)
def test_a_hard_curve_has_the_posterior_that_a_grid_gives(case):
    formula, curve, mean, first, second, (a_end, b_end) = HARD[case]
    y = mean + NOISE
    a = np.linspace(-a_end, a_end, 300)[:, None]
    b = np.linspace(-b_end, b_end, 900)[None]
    squares = sum((value - curve(a, b, x)) ** 2 for x, value in zip(X, y, strict=True))
    log_density = stats.norm(*first).logpdf(a) + stats.norm(*second).logpdf(b)
    weights = special.softmax(log_density - (len(X) / 2 + PRECISION["shape"]) * np.log(squares / 2 + PRECISION["rate"]))
    exact = {
        f"{name}[Intercept]": (centre := np.sum(weights * grid), np.sqrt(np.sum(weights * (grid - centre) ** 2)))
        for name, grid in (("a", a), ("b", b))
    }
    priors = {"a": normal(*first), "b": normal(*second), "precision": PRECISION}
    result = distsens.fit({"x": X, "y": y}, f"y ~ {formula}", nonlinear={"a + b": "~ 1"}, priors=priors, workers=0)
    assert result.verdict == "ok", result.reasons
    assert_matches_exact(result, exact)


@pytest.mark.parametrize(
    ("response", "keys"),
    [
        ("size", {"family": "student_t", "dispersion": "~ x"}),
        ("size", {"family": "lognormal", "dispersion": "~ 1"}),
        ("size", {"family": "gaussian", "link": "log"}),
        ("size | cens(side)", {"family": "weibull"}),
        ("size | trunc(lb = 0.01) + weights(x)", {"family": "gamma"}),
        ("size | se(x)", {}),
        ("count", {"family": "zero_inflated_negbinomial", "zero": "~ x"}),
        ("I(size * side)", {"family": "tweedie"}),
        ("count | trials(20)", {"family": "binomial", "link": "probit"}),
    ],
)
def test_a_straight_curve_has_the_lines_likelihood_in_any_family(response, keys):
    rng = np.random.default_rng(0)
    data = {"x": X, "size": rng.gamma(4, X / 4), "count": rng.poisson(X), "side": 1 * (NOISE > 0.2)}
    priors = {"a": normal(0, 2), "b": normal(0, 2)}
    line = model_of(data, f"{response} ~ x", **keys)
    curve = model_of(data, f"{response} ~ a + b * x", priors, nonlinear={"a + b": "~ 1"}, **keys)
    values = line.starts()[0]
    in_curve = values | {"coef": np.zeros(0), "a": values["coef"][:1], "b": values["coef"][1:]}
    results = []
    for model, point in ((line, values), (curve, in_curve)):
        distribution = model.regression.distribution(point, model.rows, ())
        log_likelihood = model.regression.log_likelihood(model.rows, distribution) + model.constant
        results.append(np.append(model.regression.family.mean(*distribution), log_likelihood))
    np.testing.assert_allclose(*results, rtol=1e-10)


def test_both_branches_of_a_product_are_among_the_starts():
    priors = {"a": normal(1, 2), "b": normal(1, 2)}
    model = model_of({"x": X, "y": 2 * X + NOISE}, "y ~ a * b * x", priors, nonlinear={"a + b": "~ 1"})
    assert {np.sign(start["a"][0]) for start in model.starts()} == {-1, 1}


def test_parameters_that_the_data_cannot_tell_apart_are_flagged():
    priors = {"a": normal(1, 2), "b": normal(0, 1), "c": normal(0, 1)}
    data = {"x": X, "y": 2 * X + NOISE}
    result = distsens.fit(data, "y ~ (a + b) * x + c", nonlinear={"a + b + c": "~ 1"}, priors=priors, workers=0)
    assert result.verdict == "doubtful"
    assert "cannot settle 'a[Intercept]', 'b[Intercept]':" in result.reasons[0]


@pytest.mark.integration
@pytest.mark.parametrize("method", quick_for(["threshold"], ["threshold", "whitened"]))
def test_a_straight_curve_is_the_linear_mixed_model(method):
    """The linear model is integrated exactly, by other code. The label gives the curve its correlation."""
    data = trees(12)
    cov = {"dist": "inverse_wishart", "df": 6, "scale": [[100, 0], [0, 3]]}
    shared = {"cov": cov, "precision": PRECISION}
    linear = distsens.fit(data, "y ~ age + (age | tree)", priors=shared | {"coef": normal(0, 10)}, workers=0)
    curved = distsens.fit(
        data,
        "y ~ a + b * age",
        nonlinear={"a + b": "~ 1 + (1 | p | tree)"},
        priors=shared | {"a": normal(0, 10), "b": normal(0, 10)},
        sampler={"method": method},
        workers=0,
    )
    assert curved.verdict == "ok", curved.reasons
    for ours, theirs in zip(curved.summary.to_pylist(), linear.summary.to_pylist(), strict=True):
        assert abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"]), ours["parameter"]
    if method == "threshold":
        assert abs(curved.log_evidence - linear.log_evidence) < 4 * np.hypot(
            curved.log_evidence_se, linear.log_evidence_se
        )
    for by in (None, "tree"):
        ours, theirs = (distsens.loo(result, by).table.to_pandas() for result in (curved, linear))
        is_reliable = ours.reliable & theirs.reliable
        gaps = (ours.elpd - theirs.elpd) / np.hypot(ours.mcse, theirs.mcse)
        assert is_reliable.mean() > 0.7 and np.abs(gaps[is_reliable]).max() < 4.5


def test_a_stored_curve_has_its_names_and_its_priors_verdicts(growth):
    assert growth.verdict == "ok", growth.reasons
    names = ["Asym[Intercept]", "xmid[Intercept]", "scal[Intercept]", "Asym_cov[Intercept,Intercept]", "sigma"]
    assert growth.summary["parameter"].to_pylist() == names
    assert by_name(growth.summary)["xmid[Intercept]"]["prior_verdict"] == "data_dominate"
    assert "Asym: Intercept" in distsens.table(growth)


@pytest.mark.parametrize("units", ["typical", "new"])
@pytest.mark.parametrize("scale", ["response", "link"])
def test_means_follow_the_curve(growth, units, scale):
    """The curve is linear in the one effect, so the average tree is the typical one."""
    expected = logistic(np.array([2, 11]), *draws_of(growth, "Asym[Intercept]", "xmid[Intercept]", "scal[Intercept]"))
    table = distsens.means(growth, at={"age": [2, 11]}, units=units, scale=scale, draws=True)
    np.testing.assert_allclose(np.array(table["draws"].to_pylist()).T, expected, rtol=1e-6)


@pytest.mark.integration
def test_the_average_over_new_units_uses_the_correlation_of_their_effects():
    """For normal effects u and v, the mean of (a + u)(b + v) is ab plus their covariance."""
    rng = np.random.default_rng(2)
    unit = np.repeat(np.arange(10), 6)
    x = rng.uniform(-2, 2, len(unit))
    a, b = rng.multivariate_normal([3, 1], [[0.3, 0.15], [0.15, 0.1]], 10)[unit].T
    data = {"y": a * (b + x) + rng.normal(0, 0.1, len(x)), "x": x, "unit": unit}
    priors = {"a": normal(3, 1), "b": normal(1, 1)}
    result = distsens.fit(
        data, "y ~ a * (b + x)", nonlinear={"a + b": "~ (1 | p | unit)"}, priors=priors, draws=400, workers=0
    )
    a, b, covariance = draws_of(result, "a[Intercept]", "b[Intercept]", "cov_p[a[Intercept],b[Intercept]]")
    table = distsens.predict(result, {"x": [0.0]}, units="new", draws=True)
    np.testing.assert_allclose(table["draws"][0].as_py(), (a * b + covariance)[:, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "nonlinear", "keys", "message"),
    [
        (LOGISTIC, None, {}, "each of its parameters needs a formula"),
        (LOGISTIC, {"Asym + scal": "~ 1"}, {}, """'xmid'.* give it a formula under nonlinear: xmid = "~ 1\""""),
        (LOGISTIC.replace("age", "agee"), PARAMETERS, {}, "'agee'.* Did you mean 'age'"),
        (LOGISTIC, PARAMETERS | {"k": "~ 1"}, {}, "'k', which is not in the curve"),
        (LOGISTIC, PARAMETERS | {"Asym": "1"}, {}, "Write a formula"),
        (LOGISTIC, PARAMETERS | {"Asym": "~ ar(age)"}, {}, r"smooths and plain unit terms. Remove 'ar\(age"),
        (LOGISTIC + " + (1 | tree)", PARAMETERS, {}, "Put a unit term in a parameter's formula"),
        (LOGISTIC, PARAMETERS, {"family": "ordinal"}, "whose response has categories"),
        ("y ~ SSlogis(age, Asym, xmid)", PARAMETERS, {}, r"Write it as SSlogis\(input, Asym, xmid, scal\)"),
        ("y ~ a * exp(-k * age)", {"a + k": "~ 1"}, {}, "needs a prior for 'a', 'k'"),
        ("y ~ a * (age > k)", {"a + k": "~ 1"}, {}, r"For a bend at k, write pmax\(x - k, 0\)"),
        ("y ~ a * system(age)", {"a": "~ 1"}, {}, "cannot call 'system'"),
        ("y ~ a * y", {"a": "~ 1"}, {}, "on both sides"),
        ("y ~ sigma * age", {"sigma": "~ 1"}, {}, "name of something else"),
        ("y ~ log(-1 - a^2)", {"a": "~ 1"}, {"priors": {"a": normal(0, 1)}}, "not a finite number"),
        ("y ~ a * age", {"a": "~ 1"}, {"priors": {"a": {"dist": "exponential", "rate": 1}}}, r"write exp\(log_a\)"),
    ],
)
def test_a_bad_curve_is_refused_with_its_cause_and_its_fix(formula, nonlinear, keys, message):
    with pytest.raises(InputError, match=message):
        model_of(trees(), formula, nonlinear=nonlinear, **keys)
