"""What-if against the exact posterior under the changed prior, and against real refits."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import distsens
from distsens import InputError
from distsens.api.cli.commands import app
from distsens.api.cli.options import parse_settings
from distsens.inputs.job.settings import changed
from distsens.numerics.draws import Draws
from distsens.sensitivity.reweight import Weights, weigh
from tests import exact
from tests.helpers import FLAT, MEANS, PROPER, by_name

Y = exact.example_3_1(12)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return distsens.fit(exact.as_table(Y), MEANS, priors=PROPER, draws=4000, workers=0, out=out)


def assert_exact(found, priors):
    for name, (mean, sd) in exact.normal_means(Y, priors, points=200).moments.items():
        row = by_name(found.table)[name]
        assert abs(row["new_mean"] - mean) < 4 * row["new_mcse"] < 0.2 * sd, name


@pytest.mark.parametrize(
    ("changes", "prior", "keys"),
    [
        ({"coef.sd": 1}, "coef", {"sd": 1}),
        ({"coef.mean[Intercept]": -2}, "coef", {"mean": -2}),
        ({"cov.scale": 8, "cov.df": 4}, "cov", {"scale": 8, "df": 4}),
        ({"precision": {"dist": "exponential", "rate": 9}}, "precision", {"shape": 1, "rate": 9}),
    ],
)
def test_a_moderate_change_gives_the_exact_posterior(result, changes, prior, keys):
    found = distsens.whatif(result, changes)
    assert found.method == "reweighted" and found.pareto_k < 0.7
    assert_exact(found, PROPER | {prior: PROPER[prior] | keys})


def test_from_flat_priors_and_to_them(result):
    flat = distsens.fit(exact.as_table(Y), MEANS, priors=FLAT, draws=4000, workers=0)
    assert set(flat.robustness["verdict"].to_pylist()) == {"improper"}
    assert_exact(distsens.whatif(flat, PROPER), PROPER)
    assert_exact(distsens.whatif(result, {"coef": FLAT["coef"]}), PROPER | {"coef": FLAT["coef"]})


def test_a_small_change_is_linear(result):
    row = by_name(distsens.whatif(result, {"coef.sd": 2.02}).table)["coef[Intercept]"]
    assert row["linear_mean"] - row["mean"] == pytest.approx(row["new_mean"] - row["mean"], rel=0.03)


@pytest.mark.integration
def test_reweighting_agrees_with_a_refit_under_other_families(result):
    changes = {"coef": {"dist": "student_t", "df": 3, "scale": 1}, "sigma": {"dist": "half_normal", "scale": 0.7}}
    changes["cov"] = {"dist": "lkj", "sd": {"dist": "half_student_t", "df": 7, "scale": 1}}
    weighted, refit = distsens.whatif(result, changes), distsens.whatif(result, changes, refit=True, workers=0)
    assert (refit.method, refit.refit.verdict, list(refit.refit.info["job"]["priors"])) == (
        "refit",
        "ok",
        ["coef", "cov", "sigma"],
    )
    for one, other in zip(weighted.table.to_pylist(), refit.table.to_pylist(), strict=True):
        assert abs(one["new_mean"] - other["new_mean"]) < 4 * np.hypot(one["new_mcse"], other["new_mcse"])
    assert_exact(
        distsens.whatif(refit.refit, {"precision": PROPER["precision"], "coef": PROPER["coef"], "cov": PROPER["cov"]}),
        PROPER,
    )


def test_an_extreme_change_is_declined_and_can_be_refitted(result, tmp_path):
    with pytest.warns(UserWarning, match="unreliable for this change.*--refit"):
        found = distsens.whatif(result, {"coef.mean": 8, "coef.sd": 0.3})
    assert found.method == "declined" and found.table["new_mean"].null_count == 3
    settings = ["--set", "coef.mean=8", "--set", "coef.sd=0.3"]
    shown = CliRunner().invoke(
        app, ["whatif", str(result.path), *settings, "--refit", "--out", str(tmp_path / "again")]
    )
    assert shown.exit_code == 0 and "By a refit" in shown.output
    row = by_name(distsens.load(tmp_path / "again").summary)["coef[Intercept]"]
    expected = exact.normal_means(Y, PROPER | {"coef": {"dist": "normal", "mean": 8, "sd": 0.3}}).moments
    assert abs(row["mean"] - expected["coef[Intercept]"][0]) < 4 * row["mcse"]


def test_tipping_points_against_the_conjugate_normal():
    """Each posterior is that of a unit normal likelihood and a N(0, 2²) prior."""
    estimates = {"near": 2.2, "inside": 1.3, "far": 9.0}
    draws = {
        name: stats.norm.rvs(0.8 * y, 0.8**0.5, 20_000, random_state=n) for n, (name, y) in enumerate(estimates.items())
    }
    found = distsens.whatif(
        distsens.check(draws, {name: {"dist": "normal", "sd": 2} for name in draws}), width=0.9
    ).tipping.to_pylist()
    rows = {(row["parameter"], row["scope"]): row for row in found}

    def below(y, mean, sd):
        return stats.norm.cdf(0, (y + mean / sd**2) / (1 + sd**-2), (1 + sd**-2) ** -0.5)

    def least_shift(y):
        def shift(sd):
            mean = optimize.brentq(lambda mean: below(y, mean, sd) - 0.05, -200, 200)
            return np.sqrt(4 * np.log((4 + sd**2) / (4 * sd)) + 2 * mean**2 / (4 + sd**2))

        return min(map(shift, np.linspace(0.5, 3, 200)))

    se = np.sqrt(0.05 * 0.95 / 20_000) * 1.5  # the weights add a little
    for name in ("near", "inside"):
        for scope in ("one", "any"):
            row = rows[name, scope]
            prior = {f"{name}.mean": 0, f"{name}.sd": 2} | dict(row["changes"])
            assert len(prior) == 2 and abs(below(estimates[name], *prior.values()) - 0.05) < 4 * se
            assert row["holds_zero"] == (name == "inside") and not row["borderline"]
        # An error of 4 se in the tail moves the answer by about a fifth.
        assert rows[name, "any"]["shift"] == pytest.approx(least_shift(estimates[name]), rel=0.2)
        assert rows[name, "any"]["shift"] <= rows[name, "one"]["shift"] and len(rows[name, "one"]["changes"]) == 1
    assert rows["far", "any"]["changes"] is None


def test_settings_reach_single_entries():
    priors = {
        "coef": {"dist": "normal", "mean": 0, "sd": 2},
        "cov": {"dist": "lkj", "eta": 1, "sd": {"dist": "exponential", "rate": 1}},
    }
    texts = ["coef.mean[I(x==1)]=3", "coef.cov[a, I(x==1)]=0.5", "cov.sd.rate[a] = 4", "cov.eta=2"]
    found = changed(priors, dict.fromkeys(priors, ("a", "I(x==1)")), parse_settings(texts))
    assert found["coef"] == {"dist": "normal", "mean": {"a": 0, "I(x==1)": 3}, "cov": [[4, 0.5], [0.5, 4]]}
    assert found["cov"] == {"dist": "lkj", "eta": 2, "sd": {"dist": "exponential", "rate": {"a": 4, "I(x==1)": 1}}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coef.sdd=1", "Did you mean 'coef.sd'"),
        ("coeff.sd=1", "Did you mean 'coef.sd'"),
        ("coef.sd[x]=1", "names no term"),
        ("coef.sd=-1", "must be above zero"),
        ("coef.sd", "Cannot read --set"),
        ("coef.sd=wide", "Cannot read --set"),
        ("coef=1", "is a whole prior"),
        ("coef={sd=1}", "is a whole prior"),
        ("coef.lower=0", "move the prior's support"),
        ('coef={dist="half_normal",scale=1}', "coef cannot have"),
    ],
)
def test_bad_changes_are_named(result, text, message):
    with pytest.raises(InputError, match=message):
        distsens.whatif(result, parse_settings([text]))


@pytest.mark.parametrize(("mean", "sd", "wider"), [(1, 0.8, 10), (2, 0.8, 2), (0, 0.9, 10)])
def test_a_widened_prior_is_right_or_declined(mean, sd, wider):
    """The draws that would pass a lax gate are those that missed the tail."""
    new_sd = (sd**-2 - 1 + wider**-2) ** -0.5
    wrong = 0
    for seed in range(200):
        values = np.random.default_rng(seed).normal(mean, sd, (4, 1000, 1))
        draws = Draws(values, np.array([4000.0]))
        if not (weights := weigh(values.ravel() ** 2 * (1 - wider**-2) / 2, draws)).fault:
            found = draws.summary(weights=weights)
            gap = abs(found["mean"][0] - mean * (new_sd / sd) ** 2)
            wrong += gap > 4 * found["mcse"][0] or found["sd"][0] < 0.85 * new_sd
    assert wrong <= 2


@pytest.mark.filterwarnings("error")
def test_weights_that_are_equal_or_zero_raise_no_warning():
    shares = np.repeat([0, 1 / 512], [1536, 512])
    assert Weights(shares, 0.1, 512).fault is None


def test_a_flat_prior_on_a_scale_is_declined(result):
    with pytest.warns(UserWarning, match="may give no posterior"):
        assert distsens.whatif(result, {"precision": FLAT["precision"]}).method == "declined"


def test_a_tip_is_found_under_a_very_diffuse_prior():
    draws = {"b": np.random.default_rng(0).normal(0.2, 0.1, 4000)}
    row = distsens.whatif(distsens.check(draws, {"b": {"dist": "normal", "sd": 1e6}}), width=0.9).tipping.to_pylist()[0]
    precision = 100 + dict(row["changes"])["b.sd"] ** -2
    assert abs(stats.norm.cdf(0, 20 / precision, precision**-0.5) - 0.05) < 4 * row["tail_se"] < 0.03


def test_one_chain_of_a_scale_with_no_prior_takes_a_positive_one():
    precision = np.random.default_rng(0).gamma(20, 1 / 20, 4000)
    priors = {"precision": {"dist": "gamma", "shape": 1, "rate": 1}, "draw_": {"dist": "flat"}}
    checked = distsens.check({"precision": precision, "draw": precision[::-1]}, priors)
    assert checked.verdict == "ok" and list(checked.draws["precision"].to_numpy()) == list(precision)
    row = by_name(distsens.whatif(checked, {"draw_": {"dist": "exponential", "rate": 2}}).table)["draw_"]
    assert abs(row["new_mean"] - 20 / 22) < 4 * row["new_mcse"]
    # The sd's exponential prior is exp(-1 / sqrt(p)) p^(-3/2) on the precision.
    row = by_name(distsens.whatif(checked, {"sigma": {"dist": "exponential", "rate": 1}}).table)["precision"]
    grid = np.linspace(0.01, 5, 2000)
    expected = np.average(grid, weights=grid**17.5 * np.exp(-19 * grid - grid**-0.5))
    assert abs(row["new_mean"] - expected) < 4 * row["new_mcse"]


@pytest.mark.parametrize(
    ("column", "flat", "changed", "shape"),
    [
        ("sigma", "sigma", "precision", 6 - 0.5),
        ("sigma", "precision", "precision", 6 + 1),
        ("cov[1,1]", "cov", "cov", 5),
    ],
)
def test_flat_elsewhere_is_uniform_on_what_it_is_stated_on(column, flat, changed, shape):
    """The likelihood is τ⁶ exp(−6τ), and under either new prior τ is gamma with shape 8 and rate 8."""
    power = -0.5 if column == "sigma" else -1
    draws = pa.table({column: np.random.default_rng(0).gamma(shape, 1 / 6, 20_000) ** power})
    result = distsens.check(draws, {flat: {"dist": "flat"}})
    new = {
        "precision": {"dist": "gamma", "shape": 2, "rate": 2},
        "cov": {"dist": "inverse_wishart", "df": 4, "scale": 4},
    }
    (row,) = distsens.whatif(result, {changed: new[changed]}).table.to_pylist()
    assert abs(row["new_mean"] - stats.gamma(8, scale=1 / 8).expect(lambda tau: tau**power)) < 4 * row["new_mcse"]


def test_a_flat_prior_of_unknown_scale_is_refitted_and_never_reweighted(tmp_path):
    (tmp_path / "model.py").write_text(
        "import jax.numpy as jnp\nparameters = {'rate': {'kind': 'positive', 'prior': {'dist': 'flat'}}}\n"
        "def log_density(p):\n    return 6 * jnp.log(p['rate']) - 3 * p['rate']\n"
    )
    result = distsens.run({"model": {"kind": "python", "file": tmp_path / "model.py"}}, workers=0)
    changes = {"rate": {"dist": "gamma", "shape": 2, "rate": 1}}
    with pytest.warns(UserWarning, match="flat on itself or on its log"):
        assert distsens.whatif(result, changes).method == "declined"
    (row,) = distsens.whatif(result, changes, refit=True, workers=0).table.to_pylist()
    assert abs(row["new_mean"] - 2) < 4 * row["new_mcse"]
